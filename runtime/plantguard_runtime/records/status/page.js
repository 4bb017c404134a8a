"use strict";
// Names and messages are the user's text: they enter the page only through textContent.

const REFRESH = 500; // milliseconds: about as fast as a person reads a changing figure
const PATIENCE = 3000; // milliseconds without an answer before the page says so
const GRAVE_COUNTS = ["samples_past_limit", "samples_past_bound", "trips"];
const FAULTS = {
  misfit: "model does not fit",
  overdue: "recovery overdue",
  invalid: "invalid reading",
  load: "load out of range or unread",
  drift: "drifting from its logs",
};
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// What has not changed is left alone, so that a command in the advice can be selected and copied.
function fill(id, children) {
  const target = byId(id);
  children.forEach((child, i) => {
    const old = target.children[i];
    if (!old) target.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (target.children.length > children.length) target.lastElementChild.remove();
}

// To a thousandth of the channel's range, however far from zero that range lies.
function figure(value, { lower, upper }) {
  const decimals = Math.ceil(3 - Math.log10(upper - lower));
  if (decimals > 10 || Math.abs(value) >= 1e12) return value.toExponential(3);
  return value.toFixed(Math.max(decimals, 0)).replace(/^-(?=[0.]*$)/, "");
}

const limit = (value) => String(Number(value.toPrecision(Math.abs(value) < 1000 ? 4 : 9)));
const timeOfDay = (iso) => `${iso.slice(0, 10)} ${iso.slice(11, 19)}`;
const duration = (seconds) =>
  seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
const tile = (name, value, tone = "") => element("div", tone, element("dt", "", name), element("dd", "", value));
const told = ({ text, advice }) => [element("p", "", text), ...(advice ? [element("p", "advice", advice)] : [])];

function trace(points, times, { lower, upper }) {
  const y = (value) => Math.min(99, Math.max(1, 90 - (80 * (value - lower)) / (upper - lower))).toFixed(1);
  const step = (point, i) => {
    const x = (times[0] ? 99 * (1 - times[i] / times[0]) : 99).toFixed(2);
    return point ? `${points[i - 1] ? "L" : "M"}${x} ${y(point[0])}V${y(point[1])}` : "";
  };
  return points.map(step).join("");
}

function card(channel, times, value, remark, tone) {
  const made = byId("channel").content.firstElementChild.cloneNode(true);
  const texts = {
    label: channel.name,
    value: value === null ? "none" : `${figure(value, channel)} ${channel.unit}`.trim(),
    upper: limit(channel.upper),
    lower: limit(channel.lower),
    span: `last ${duration(-(times[0] ?? 0))}`,
    remark,
  };
  for (const [name, text] of Object.entries(texts)) made.querySelector(`.${name}`).textContent = text;
  made.querySelector(".applied").setAttribute("d", trace(channel.trend, times, channel));
  made.querySelector(".command").setAttribute("d", trace(channel.command_trend ?? [], times, channel));
  made.className = tone;
  return made;
}

function stateCard(state, times) {
  const { value, lower, upper } = state;
  if (!state.valid) return card(state, times, value, value === null ? "no reading" : "not a valid reading", "danger");
  const rooms = [["max", upper - value], ["min", value - lower]].filter(([end]) => ["both", end].includes(state.protect));
  const [side, room] = rooms.sort((one, other) => one[1] - other[1])[0];
  const relation = state.past_limit ? "PAST" : room >= 0 ? "from" : side === "min" ? "below" : "above";
  return card(state, times, value, `${figure(Math.abs(room), state)} ${relation} its ${side}`, state.past_limit ? "danger" : "");
}

function loadCard(load, times) {
  const remark = load.value === null ? "no reading" : !load.valid ? "not a valid reading" : load.in_range ? "within its range" : "OUTSIDE its range";
  return card(load, times, load.value, remark, load.in_range ? "" : "danger");
}

function inputRemark(input, { mode, changed, standing }) {
  const { command, applied, decided, read_back } = input;
  const same = (one, other) => figure(one, input) === figure(other, input);
  if (mode === "manual") return [applied === null ? "in manual, and not read back" : "in manual", "warning"];
  if (mode === "shadow") {
    if (applied === null) return ["not read back", "warning"];
    return changed && !same(decided, applied) ? [`the guard would give ${figure(decided, input)}`, "warning"] : ["the guard would pass it", ""];
  }
  if (standing === "not_following" && read_back !== null && !same(read_back, applied)) return [`the actuator is at ${figure(read_back, input)}`, "danger"];
  if (command === null) return ["no command", "warning"];
  if (mode === "handover") return ["on its way to the command", "warning"];
  return same(command, applied) ? ["as commanded", ""] : [`the command was ${figure(command, input)}`, "warning"];
}

const inputCard = (input, status) => card(input, status.trend_times, input.applied, ...inputRemark(input, status));

function incident(one) {
  const again = one.count > 1 ? [element("p", "quiet", `${one.count.toLocaleString("en")} times since ${one.first.slice(11, 19)}`)] : [];
  const when = element("div", "when", element("p", "", timeOfDay(one.time)), ...again);
  return element("li", one.severity, when, element("div", "", ...told(one)));
}

function showVerdict(severity, headline, now, live) {
  document.title = `${{ ok: "", warning: "(!) ", danger: "(!!) " }[severity]}${byId("name").textContent}: ${headline}`;
  document.body.className = live ? "" : "old";
  byId("verdict").className = severity;
  if (byId("headline").textContent !== headline) byId("headline").textContent = headline;
  fill("now", now.flatMap(told));
}

function summary({ mode, health, alarm, policy, inputs, states, promised, standing }) {
  if (!health) return [];
  const unread = states.some((state) => !state.valid);
  const heard = inputs.some((input) => input.command !== null);
  const fit = health.ok ? (unread ? "unknown: no reading" : "agrees with the design") : (FAULTS[health.fault] ?? "tripped earlier");
  return [
    tile("Mode", mode),
    tile("Limits", promised ? "promised" : `not promised: ${standing.replaceAll("_", " ")}`, promised ? "" : "warning"),
    tile("Plant's health", health.state ? `${fit}: ${health.state}` : fit, health.ok && !unread ? "" : "danger"),
    tile("Controller", ["shadow", "manual"].includes(mode) ? "not used" : alarm ? "detector alarm" : heard ? "answering" : unread ? "not asked" : "no command", alarm || !heard ? "warning" : ""),
    tile("Policy", policy),
  ];
}

function show(status) {
  byId("name").textContent = status.name;
  byId("clock").textContent = status.time ? `${timeOfDay(status.time)}, sample ${status.sample.toLocaleString("en")}` : "";
  showVerdict(status.severity, status.headline, status.now, status.live);
  byId("doubts").hidden = !status.caveats.length;
  fill("caveats", status.caveats.map((text) => element("p", "", text)));
  fill("summary", summary(status));
  fill("states", status.states.map((state) => stateCard(state, status.trend_times)));
  fill("inputs", status.inputs.map((input) => inputCard(input, status)));
  byId("measured").hidden = !status.loads.length;
  fill("loads", status.loads.map((load) => loadCard(load, status.trend_times)));
  fill("incidents", status.incidents.length ? status.incidents.map(incident) : [element("li", "quiet", "None yet.")]);
  const changes = status.mode === "shadow" ? "inputs it would have changed" : "commands changed";
  const counted = ([name, count]) =>
    tile(name === "emergency_samples" ? changes : name.replaceAll("_", " "), count.toLocaleString("en"), count && GRAVE_COUNTS.includes(name) ? "danger" : "");
  fill("counts", [tile("started", timeOfDay(status.started)), ...Object.entries(status.counts).map(counted)]);
}

async function refresh() {
  let status;
  try {
    status = await (await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE) })).json();
  } catch {
    const advice = "Watch the plant. Check that the guard is running, and the network to its board.";
    showVerdict("danger", "No answer from the guard", [{ text: "What is shown below is old.", advice }], false);
  }
  setTimeout(refresh, REFRESH);
  if (status) show(status);
}

refresh();
