// Places for switches in the unit square: by their coordinates, in tiers, on a grid, or else by distance.

const range = (count) => Array.from({ length: count }, (_, n) => n);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

function hopsFrom(starts, near) {
  const hops = near.map(() => Infinity);
  const queue = [...starts];
  for (const start of starts) hops[start] = 0;
  for (const at of queue) {
    for (const next of near[at]) {
      if (hops[next] === Infinity) {
        hops[next] = hops[at] + 1;
        queue.push(next);
      }
    }
  }
  return hops;
}

function byCoordinates(switches, near) {
  const places = switches.map(({ position }) => position && [position[0], -position[1]]);
  if (new Set(places.filter(Boolean).map(String)).size <= Math.max(switches.length / 2, 1)) return null;
  for (const at of range(places.length).filter((n) => !places[n])) {
    const known = [...near[at]].map((n) => places[n]).filter(Boolean);
    const around = known.length > 1 ? known : [...known, ...known, places.find(Boolean)];
    places[at] = [0, 1].map((axis) => mean(around.map((place) => place[axis])));
  }
  return places;
}

function inTiers(switches, near) {
  const edges = range(switches.length).filter((n) => switches[n].edge);
  const depth = hopsFrom(edges, near);
  const flat = near.some((others, at) => [...others].some((other) => depth[other] === depth[at]));
  if (flat || edges.length < 2 || edges.length === switches.length) return null;
  const places = [];
  const levels = [...new Set(depth)].sort((a, b) => a - b);
  levels.forEach((level, row) => {
    const pull = (at) => mean([...near[at]].filter((n) => depth[n] < level).map((n) => places[n][0])) || 0;
    const tier = range(switches.length).filter((n) => depth[n] === level).sort((a, b) => pull(a) - pull(b) || a - b);
    tier.forEach((at, column) => (places[at] = [(column + 0.5) / tier.length, -row]));
  });
  return places;
}

// As in a HyperX, a mesh or a torus: numbered along rows, with every link in one row or one column.
function onGrid(switches, near) {
  const count = switches.length;
  const widths = range(count).filter((width) => width > 1 && count % width === 0);
  const fits = (width) => near.every((others, a) =>
    others.size > 1 && [...others].every((b) => a % width === b % width || Math.floor(a / width) === Math.floor(b / width)));
  const width = widths.sort((a, b) => Math.abs(a * a - count) - Math.abs(b * b - count)).find(fits);
  const upright = width && near.filter((others, a) => [...others].some((b) => a % width === b % width)).length === count;
  return upright ? range(count).map((n) => [n % width, Math.floor(n / width)]) : null;
}

// Stress majorization: each switch moves to where its hop counts to all others say it should be.
function byDistance(switches, near) {
  const count = switches.length;
  const hops = range(count).map((n) => hopsFrom([n], near));
  const apart = 1 + hops.reduce((most, row) => row.reduce((a, b) => (b < Infinity && b > a ? b : a), most), 0);
  const places = range(count).map((n) => [Math.cos(2.4 * n), Math.sin(2.4 * n)].map((v) => v * Math.sqrt(n + 1)));
  for (let round = Math.min(300, Math.ceil(1e7 / count ** 2)); round > 0; round--) {
    places.forEach((place, a) => {
      let x = 0, y = 0, total = 0;
      places.forEach(([ox, oy], b) => {
        if (a === b) return;
        const wanted = Math.min(hops[a][b], apart), weight = wanted ** -2;
        const scale = wanted / (Math.hypot(place[0] - ox, place[1] - oy) || 1);
        x += weight * (ox + scale * (place[0] - ox));
        y += weight * (oy + scale * (place[1] - oy));
        total += weight;
      });
      if (total) places[a] = [x / total, y / total];
    });
  }
  return places;
}

export function layout({ switches, links }) {
  const index = new Map(switches.map(({ name }, n) => [name, n]));
  const near = switches.map(() => new Set());
  for (const { source, target } of links) near[index.get(source)].add(index.get(target));
  for (const [kind, place] of Object.entries({ coordinates: byCoordinates, tiers: inTiers, grid: onGrid, distance: byDistance })) {
    const places = place(switches, near);
    if (!places) continue;
    const spans = [0, 1].map((axis) => places.map((each) => each[axis])).map((all) => [Math.min(...all), Math.max(...all)]);
    const scaled = (value, axis) => (spans[axis][1] > spans[axis][0] ? (value - spans[axis][0]) / (spans[axis][1] - spans[axis][0]) : 0.5);
    return { kind, places: new Map(switches.map(({ name }, n) => [name, places[n].map(scaled)])) };
  }
}
