// Everything on the page but the map.

import { CAPACITY_SOURCES, byId, clock, html, percent, rate, show, svg } from "./dom.js";

const EVENTS_SHOWN = 200;
const TABLES_SHOWN = 100;
const LEAST_SECONDS = 30;

export function drawHealth(words, kind, notices) {
  Object.assign(byId("health"), { textContent: words, className: kind });
  show(byId("notices"), notices.map(([text, level]) => html("li", { class: level }, text)));
}

export function drawStatus(status, links) {
  const faults = [...status.problems, ...status.sources.filter((s) => !s.healthy).map((s) => `Source ${s.name}: ${s.detail}`)];
  if (status.absent_switches) faults.push(`Switches with no connection: ${status.absent_switches}`);
  const down = links.filter((link) => link.state === "down" && link.source < link.target);
  if (down.length) faults.push(`Links down: ${down.map((link) => `${link.source} – ${link.target}`).join(", ")}`);
  const notes = [];
  if (status.paused) notes.push("The optimizer is paused: no flow is moved.");
  if (status.drained_links) notes.push(`Drained links, drawn dashed: ${status.drained_links / 2}`);
  if (status.advisory) {
    const gain = ` Moving ${status.advised_moves} flows would bring the busiest link to ${percent(status.planned_utilization)}.`;
    notes.push(`Advisory mode: no reroute is installed.${status.advised_moves ? gain : ""}`);
  }
  const waiting = status.role === "standby" ? "Standby" : !status.switches ? "Waiting for switches" : status.ready ? "" : "Converging";
  const [words, kind] = faults.length ? ["Needs attention", "bad"] : waiting ? [waiting, ""] : ["Healthy", "good"];
  drawHealth(words, kind, [...faults.map((text) => [text, "fault"]), ...notes.map((text) => [text, "info"])]);
  const counts = {
    switches: status.switches, links: status.links / 2, hosts: status.hosts,
    ...(status.vlans ? { VLANs: status.vlans } : {}), elephants: status.elephants,
    reroutes: status.reroutes, "reroute rules": status.reroute_rules, "busiest link": percent(status.max_utilization),
    ...(links.length ? { capacities: [...new Set(links.map((link) => CAPACITY_SOURCES[link.capacity_source]))].join(", ") } : {}),
  };
  show(byId("counts"), Object.entries(counts).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
}

export function drawFlows(flows, selected, status) {
  const body = byId("flows").tBodies[0], focused = document.activeElement?.dataset?.flow;
  show(body, flows.map((flow) => {
    const state = flow.pinned ? "pinned" : flow.moved ? "moved" : flow.advised_path ? "would move" : "default";
    const attributes = { "data-flow": flow.name, tabindex: 0, "aria-selected": flow === selected, class: state === "default" ? "" : "moved" };
    return html("tr", attributes, html("td", {}, flow.name), html("td", { class: "number" }, rate(flow.rate)), html("td", {}, state));
  }));
  [...body.rows].find((row) => row.dataset.flow === focused)?.focus({ preventScroll: true });
  const none = status.sources.length ? "No flow is large enough to move." : "No monitor or exporter reports flows yet.";
  byId("flows").hidden = !flows.length;
  byId("flows-empty").textContent = flows.length ? "" : none;

  byId("detail").hidden = !selected;
  const path = (names) => names?.join(" → ");
  const facts = selected ? {
    Flow: selected.name, Wants: rate(selected.demand), "Default path": path(selected.default_path),
    "New path": selected.moved && path(selected.path), "Advised path": path(selected.advised_path),
    "Rules at": selected.rules_at.join(", "), Policy: selected.policy, Why: selected.why,
  } : {};
  show(byId("detail"), Object.entries(facts).filter(([, value]) => value).flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

export function drawTables(switches) {
  const share = (each) => each.reroute_rules / (each.rule_budget || 1);
  const fullest = switches.filter((each) => each.state !== "legacy").sort((a, b) => share(b) - share(a));
  show(byId("tables").tBodies[0], fullest.slice(0, TABLES_SHOWN).map((each) =>
    html("tr", { title: `${each.rules} rules in all${each.table_size ? `; its table holds ${each.table_size}` : ""}` },
      html("td", {}, each.name),
      html("td", {}, html("meter", { value: share(each), high: 0.9, optimum: 0 })),
      html("td", { class: "number" }, `${each.reroute_rules} of ${each.rule_budget}`))));
  byId("tables-empty").textContent = fullest.length ? "" : "No switch yet.";
}

export function drawChart(history, advisory) {
  const chart = byId("chart"), { width, height } = chart.getBoundingClientRect();
  const series = advisory ? ["default", "measured", "planned"] : ["default", "measured"];
  byId("advised").hidden = !advisory;
  const end = history.at(-1)?.time ?? Date.now() / 1000, start = Math.min(history[0]?.time ?? end, end - LEAST_SECONDS);
  const top = Math.ceil(Math.max(1, ...history.flatMap((sample) => series.map((name) => sample[name] ?? 0))) - 0.05);
  const x = (time) => 42 + ((time - start) / (end - start)) * (width - 46);
  const y = (share) => height - 18 - (share / top / 1.05) * (height - 22);
  const levels = top <= 4 ? Array.from({ length: top + 1 }, (_, n) => n) : [0, 1, top];
  show(chart, [
    ...(top === 1 ? [0, 0.5, 1] : levels).flatMap((level) => [
      svg("line", { class: "grid", x1: x(start), x2: x(end), y1: y(level), y2: y(level) }),
      svg("text", { x: 36, y: y(level) + 4, "text-anchor": "end" }, percent(level)),
    ]),
    svg("text", { x: x(start), y: height - 3 }, clock(start)),
    svg("text", { x: x(end), y: height - 3, "text-anchor": "end" }, clock(end)),
    ...series.map((name) => svg("polyline", {
      class: name,
      points: history.filter((sample) => sample[name] !== null).map((sample) => `${x(sample.time).toFixed(1)},${y(sample[name]).toFixed(1)}`).join(" "),
    })),
  ]);
}

export function addEvents(events, anew) {
  const list = byId("events");
  if (anew) list.replaceChildren();
  for (const { time, level, message } of events.slice(-EVENTS_SHOWN)) {
    list.prepend(html("li", { class: level }, html("time", {}, clock(time)), html("span", {}, message)));
  }
  while (list.children.length > EVENTS_SHOWN) list.lastElementChild.remove();
}
