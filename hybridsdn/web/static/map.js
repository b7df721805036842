// The map. Each half of a cable has the colour of the traffic that leaves by its end.

import { CAPACITY_SOURCES, byId, percent, rate, show, svg } from "./dom.js";
import { layout } from "./layout.js";

const SCALE = [[0, [148, 163, 184]], [0.25, [56, 150, 220]], [0.55, [40, 180, 130]], [0.8, [240, 170, 30]], [1, [220, 38, 38]]];
const MARGIN = 30;
const LABEL_LETTERS = 14;
const LETTER_WIDTH = 6.5;

let shape = "", arranged;

function colour(share) {
  const upper = Math.max(SCALE.findIndex(([at]) => at >= Math.min(share, 1)), 1);
  const [[from, low], [to, high]] = [SCALE[upper - 1], SCALE[upper]];
  const along = (Math.min(share, 1) - from) / (to - from);
  return `rgb(${low.map((value, n) => Math.round(value + along * (high[n] - value)))})`;
}

byId("scale").querySelector("i").style.background =
  `linear-gradient(to right, ${SCALE.map(([at]) => `${colour(at)} ${percent(at)}`)})`;

// The half of a curve from `a` toward `b`. Both halves of a cable bend to the same side.
function half(a, b, bend) {
  const side = a[0] < b[0] || (a[0] === b[0] && a[1] < b[1]) ? 1 : -1;
  const length = Math.hypot(b[0] - a[0], b[1] - a[1]) || 1;
  const out = [(b[1] - a[1]) / length, (a[0] - b[0]) / length].map((value) => value * side * bend);
  const at = (share) => [0, 1].map((axis) => (a[axis] + share * (b[axis] - a[axis]) + out[axis]).toFixed(1));
  return `M${a.map((value) => value.toFixed(1))}Q${at(0.25)} ${at(0.5)}`;
}

class Drawing {
  constructor(topology, width, height) {
    const places = [...arranged.places].map(([name, [x, y]]) =>
      [name, [MARGIN * 1.5 + x * (width - 3 * MARGIN), MARGIN + y * (height - 2 * MARGIN)]]);
    this.places = new Map(places);
    this.topology = topology;
    this.crowded = topology.links.length > 200;
    const nearest = places.map(([, a]) => Math.min(...places.map(([, b]) => Math.hypot(a[0] - b[0], a[1] - b[1]) || Infinity)));
    this.room = new Map(places.map(([name], n) => [name, nearest[n]]));
    this.spacing = Math.min(...nearest);
    this.radius = Math.max(3.5, Math.min(10, nearest.sort((a, b) => a - b)[nearest.length >> 1] / 4));
  }

  // On a grid a straight line would hide the shorter ones, and pass through switches that it does not meet.
  bend(source, target, parallel = 0) {
    const [a, b] = [this.places.get(source), this.places.get(target)];
    const length = Math.hypot(a[0] - b[0], a[1] - b[1]);
    return 9 * parallel + (arranged.kind === "grid" ? Math.min(0.06 * length, 0.45 * this.spacing * (length / (length + this.spacing))) : 0);
  }

  links() {
    const seen = new Map();
    const drawn = this.topology.links.map((link) => {
      const { source, target, state, utilization } = link, pair = JSON.stringify([source, target]);
      seen.set(pair, (seen.get(pair) ?? -1) + 1);
      const d = half(this.places.get(source), this.places.get(target), this.bend(source, target, seen.get(pair)));
      const share = Math.min(utilization, 1), width = this.crowded ? 0.6 + 2.4 * share : 1.5 + 3.5 * share;
      const style = { stroke: colour(share), "stroke-width": width.toFixed(1), opacity: share < 0.02 && this.crowded ? 0.4 : 1 };
      const words = `${source} to ${target}: ${state === "up" ? "" : `${state}, `}${percent(utilization)} of ${rate(link.capacity)}, ${CAPACITY_SOURCES[link.capacity_source]}`;
      return [state === "down" ? 2 : share, svg("path", { d, class: state, ...(state === "down" ? {} : style) }, svg("title", {}, words))];
    });
    return drawn.sort((a, b) => a[0] - b[0]).map(([, path]) => path);
  }

  route(names, kind) {
    const hops = names.slice(1).map((name, n) => [names[n], name]).filter((hop) => hop.every((name) => this.places.has(name)));
    const halves = hops.flatMap(([a, b]) => [[a, b], [b, a]].map(([from, to]) =>
      half(this.places.get(from), this.places.get(to), this.bend(a, b))));
    return svg("path", { d: halves.join(""), class: `route ${kind}` });
  }

  switches(onPath, holders) {
    return this.topology.switches.map((each) => {
      const { name, state } = each, [x, y] = this.places.get(name), r = this.radius;
      const label = [...name].length > LABEL_LETTERS ? `${[...name].slice(0, LABEL_LETTERS - 1).join("")}…` : name;
      const quiet = this.topology.switches.length > 30 && this.room.get(name) < LETTER_WIDTH * label.length;
      const classes = { switch: true, [state]: true, edge: each.edge, quiet, "on-path": onPath.has(name), holder: holders.has(name) };
      const body = state === "legacy" ? svg("rect", { x: -r, y: -r, width: 2 * r, height: 2 * r }) : svg("circle", { r });
      const vlans = each.vlans.length ? ` (VLAN ${each.vlans.slice(0, 12).join(", ")}${each.vlans.length > 12 ? "…" : ""})` : "";
      const words = state === "legacy" ? "a legacy router" : `${state}, ${each.hosts} hosts${vlans}, ${each.rules} rules`;
      const attributes = { class: Object.keys(classes).filter((key) => classes[key]).join(" "), transform: `translate(${x} ${y})` };
      const above = arranged.kind === "tiers" && y === MARGIN;
      return svg("g", attributes, body, svg("text", { y: above ? -r - 5 : r + 12 }, label), svg("title", {}, `${name}: ${words}`));
    });
  }
}

export function drawMap(topology, flow) {
  const map = byId("map"), { switches, links } = topology;
  byId("map-empty").textContent = switches.length ? "" : "No switch is connected. Point one at the controller's OpenFlow port.";
  byId("key").hidden = !flow;
  byId("key-path").textContent = flow?.advised_path ? "advised path" : "path now";
  map.classList.toggle("focused", Boolean(flow));
  if (!switches.length) return map.replaceChildren();
  const now = JSON.stringify([switches.map((s) => [s.name, s.edge, s.position]), links.map((l) => [l.source, l.target])]);
  if (now !== shape) [shape, arranged] = [now, layout(topology)];
  map.dataset.layout = arranged.kind;

  const { width, height } = map.getBoundingClientRect(), drawing = new Drawing(topology, width, height);
  const chosen = flow?.advised_path ?? flow?.path ?? [], usual = flow?.default_path ?? [];
  if (!map.children.length) map.append(svg("g", { class: "links" }), svg("g"), svg("g"));
  show(map.children[0], drawing.links());
  show(map.children[1], flow ? [drawing.route(chosen, "chosen"), drawing.route(usual, "default")] : []);
  show(map.children[2], drawing.switches(new Set([...chosen, ...usual]), new Set(flow?.rules_at)));
}
