// Asks the API for everything once a second, while the page is visible.

import { byId, clock } from "./dom.js";
import { drawMap } from "./map.js";
import { addEvents, drawChart, drawFlows, drawHealth, drawStatus, drawTables } from "./panels.js";

const INTERVAL = 1000;
const TIMEOUT = 15000;

class Refused extends Error {}

let data = null, selected = null, lastEvent = null, heardAt = null;

// A link may bring the token in its fragment, which is never sent to a server.
const linked = new URLSearchParams(location.hash.slice(1)).get("token");
if (linked) {
  sessionStorage.setItem("token", linked);
  history.replaceState(null, "", location.pathname);
}

async function get(route) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token.replace(/[^!-~]/g, "")}` } : {};
  const response = await fetch(`api/v1/${route}`, { headers, signal: AbortSignal.timeout(TIMEOUT) });
  if (response.status === 401) throw new Refused();
  if (!response.ok) throw new Error((await response.json()).error);
  return response.json();
}

function draw() {
  if (!data) return;
  const { status, topology, flows, samples } = data;
  // By name, so that a row stays under the pointer while rates change.
  const elephants = flows.filter((flow) => flow.elephant || ((flow.moved || flow.pinned) && !flow.acknowledgements))
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const flow = elephants.find(({ name }) => name === selected);
  drawFlows(elephants, flow, status);
  drawMap(topology, flow);
  drawTables(topology.switches);
  drawChart(samples, status.advisory);
}

async function takeEvents() {
  // The last one is asked for again. If it is not there, the controller has restarted.
  const events = await get(`events?after=${lastEvent ? lastEvent.id - 1 : 0}`);
  const goesOn = lastEvent && events[0]?.time === lastEvent.time;
  const all = goesOn || !lastEvent ? events : await get("events");
  addEvents(goesOn ? all.slice(1) : all, !goesOn);
  lastEvent = all.at(-1) ?? null;
}

async function refresh() {
  let answered = false;
  try {
    const [status, topology, flows, samples] = await Promise.all([...["status", "topology", "flows", "history"].map(get), takeEvents()]);
    [data, heardAt, answered] = [{ status, topology, flows, samples }, Date.now() / 1000, true];
    byId("login").hidden = true;
  } catch (error) {
    byId("login").hidden = !(error instanceof Refused);
    const since = heardAt ? ` What is shown is from ${clock(heardAt)}.` : "";
    if (error instanceof Refused) drawHealth("Locked", "", []);
    else drawHealth("Disconnected", "bad", [[`The controller does not answer; trying again.${since}`, "fault"]]);
  }
  document.querySelector("main").classList.toggle("stale", !answered);
  if (answered) {
    drawStatus(data.status, data.topology.links);
    draw();
  }
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, INTERVAL);
  }
}

function select(event) {
  const name = event.target.closest("tr")?.dataset.flow;
  if (!name) return;
  event.preventDefault();
  selected = name === selected ? null : name;
  draw();
}

byId("flows").addEventListener("pointerdown", (event) => event.button === 0 && select(event));
byId("flows").addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && select(event));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
});
addEventListener("resize", draw);
poll();
