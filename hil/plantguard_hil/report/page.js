"use strict";
// Everything from the data is set through textContent or as a number, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const WIDTH = 420, LEFT = 52, RIGHT = 12, TOP = 8, BOTTOM = 22;

function add(parent, tag, text, className) {
  const node = parent.appendChild(document.createElement(tag));
  if (text !== undefined) node.textContent = text;
  if (className) node.className = className;
  return node;
}

function draw(parent, tag, attributes, text) {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return node;
}

// Enough digits to tell values apart at the given span, however far it is from zero.
function format(value, span) {
  if (value === null) return "none";
  const digits = 4 + Math.max(0, Math.ceil(Math.log10(Math.abs(value) / span || 1)));
  return String(Number(value.toPrecision(Math.min(digits, 15))));
}

function ticks([low, high], count) {
  const rough = (high - low) / count, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

const padded = ({ lower, upper }) => [lower - (upper - lower) * 0.04, upper + (upper - lower) * 0.04];

function chart(parent, caption, across, up, height) {
  const figure = add(parent, "figure");
  add(figure, "figcaption", caption);
  const frame = draw(figure, "svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": caption });
  const width = WIDTH - LEFT - RIGHT, tall = height - TOP - BOTTOM;
  const px = (x) => ((x - across[0]) / (across[1] - across[0])) * width;
  const py = (y) => (1 - (y - up[0]) / (up[1] - up[0])) * tall;
  const area = draw(frame, "svg", { x: LEFT, y: TOP, width, height: tall });
  // A point with a missing coordinate breaks the line.
  const path = (points, className, closed) => {
    let pen = "M", d = "";
    for (const point of points) {
      if (point === null || point.includes(null)) { pen = "M"; continue; }
      d += `${pen}${px(point[0]).toFixed(2)} ${py(point[1]).toFixed(2)}`;
      pen = "L";
    }
    return draw(area, "path", { d: d && closed ? d + "Z" : d, class: className });
  };
  const dot = (point, className) =>
    draw(area, "circle", point.includes(null) ? {} : { cx: px(point[0]), cy: py(point[1]), r: 4, class: className });
  for (const x of ticks(across, 6)) {
    path([[x, up[0]], [x, up[1]]], "rule");
    draw(frame, "text", { x: LEFT + px(x), y: height - 6, "text-anchor": "middle" }, format(x, across[1] - across[0]));
  }
  for (const y of height > 70 ? ticks(up, Math.max(3, tall / 45)) : []) {
    path([[across[0], y], [across[1], y]], "rule");
    draw(frame, "text", { x: LEFT - 5, y: TOP + py(y) + 4, "text-anchor": "end" }, format(y, up[1] - up[0]));
  }
  return { path, dot };
}

function drawSets(plot, shadow) {
  for (const { level, points } of [...shadow.levels].reverse()) plot.path(points, level ? "level" : "terminal", true);
  plot.path(shadow.domain, "domain", true);
  plot.path(shadow.limits, "limits", true);
  return plot;
}

const pairName = ({ pair: [i, j] }) => `${data.states[i].label} across, ${data.states[j].label} up`;

function plane(parent, shadow) {
  const [across, up] = shadow.pair.map((i) => padded(data.states[i]));
  return drawSets(chart(parent, pairName(shadow), across, up, 360), shadow);
}

function showVerdict() {
  const { summary } = data;
  document.title = `${summary.name}: plantguard report`;
  byId("name").textContent = summary.name;
  byId("verdict").className = data.passed ? "passed" : "failed";
  const held = summary.estimated_bound ? "Safe, if the estimated bound is right" : "Safe, within the stated bound";
  byId("headline").textContent = data.passed ? held : "Not shown to be safe";
  for (const sentence of data.sentences) add(byId("sentences"), "p", sentence);
  for (const ground of summary.rests_on) add(byId("grounds"), "li", ground.trim(), ground.startsWith(" ") && "inner");
  for (const note of summary.notes) add(byId("notes"), "p", `Note: ${note}`);
  for (const claim of data.claims.length ? data.claims : ["nothing: verification failed"]) add(byId("claims"), "li", claim);
  byId("checksum").textContent = `Design checksum ${summary.checksum}`;
}

function showTable({ title, rows, note }) {
  const section = add(byId("tables"), "section");
  add(section, "h2", title);
  const table = add(add(section, "div", undefined, "scroll"), "table");
  rows.forEach((cells, i) => {
    const row = add(table, "tr");
    for (const cell of cells) add(row, i ? "td" : "th", cell);
  });
  add(section, "p", note, "quiet");
}

function showFit(fit, i) {
  const jump = data.summary.detectable_jumps[i].toPrecision(3), steps = Math.max(data.summary.steps, 1);
  const caption = `${data.states[i].label}: bound ${Number(fit.bound.toPrecision(3))}` +
    `${fit.estimated ? " (estimated)" : ""}; a jump above ${jump} is sure to alarm`;
  const plot = chart(byId("fit"), caption, [0, steps], [0, 1.15 * (fit.bound || 1)], 170);
  plot.path(fit.trace.map((value, k) => [((k + 0.5) * steps) / fit.trace.length, value]), "tracking");
  plot.path([[0, fit.bound], [steps, fit.bound]], "bound");
}

// The run's points, split by who was in control.
function drawModes(plot, run, point) {
  const mode = (k) => (run.reason[k] ? "emergency" : run.attacked?.[k] ? "attack" : "tracking");
  for (const name of ["tracking", "attack", "emergency"]) {
    plot.path(run.k.slice(1).flatMap((_, k) => (mode(k) === name ? [point(k), point(k + 1), null] : [])), name);
  }
}

function drawSignals(run) {
  const parent = byId("signals"), span = [0, Math.max(run.k.length - 1, 1)];
  const from = run.k[0] ? `, in samples after k = ${run.k[0]}` : "";
  const bands = chart(parent, `Attack, alarm and emergency${from}`, span, [0, 3], 70);
  [[run.attacked ?? [], "attack"], [run.alarm, "alarm"], [run.reason, "emergency"]].forEach(([marks, name], row) =>
    bands.path(marks.flatMap((on, k) => (on ? [[k, 2.5 - row], [k + 1, 2.5 - row], null] : [])), `${name} band`));
  const plots = [[bands, [0, 3]]];
  for (const [channels, values] of [[data.states, run.x], [data.inputs, run.u]]) {
    channels.forEach((channel, i) => {
      const plot = chart(parent, channel.label, span, padded(channel), 100);
      for (const limit of [channel.lower, channel.upper]) plot.path(span.map((k) => [k, limit]), "bound");
      drawModes(plot, run, (k) => [k, values[k][i]]);
      plots.push([plot, padded(channel)]);
    });
  }
  return plots;
}

function describe(run, k) {
  const values = (channels, row) => channels.map((c, i) => `${c.label} = ${format(row[i], c.upper - c.lower)}`);
  const level = run.level[k] < 0 ? "in no level" : run.level[k] ? `level ${run.level[k]}` : "terminal set";
  const signals = [...values(data.states, run.x[k]), ...values(data.inputs, run.u[k])];
  return `k = ${run.k[k]}, ${level}: ${data.reasons[run.reason[k]]}. ${signals.join(", ")}`;
}

function showTimeline() {
  const run = data.timelines[byId("run").selectedIndex], shadow = data.sets[byId("pair").selectedIndex];
  const pick = (row) => shadow.pair.map((i) => row[i]), slider = byId("slider");
  byId("plane").replaceChildren();
  byId("signals").replaceChildren();
  const plot = plane(byId("plane"), shadow), signals = drawSignals(run);
  drawModes(plot, run, (k) => pick(run.x[k]));
  let moving = [];
  slider.max = run.k.length - 1;
  slider.oninput = () => {
    const k = Number(slider.value), [state, low, high] = [run.x[k], run.low[k], run.high[k]].map(pick);
    const reach = [low, [high[0], low[1]], high, [low[0], high[1]]];
    const current = shadow.levels.find(({ level }) => level === run.level[k])?.points ?? [];
    moving.forEach((node) => node.remove());
    moving = [plot.path(current, "current", true), plot.dot(state, "state"), plot.path(reach, "reach", true)];
    moving.push(...signals.map(([signal, up]) => signal.path(up.map((y) => [k, y]), "cursor")));
    byId("readout").textContent = describe(run, k);
    byId("close-up").replaceChildren();
    if (low.includes(null)) return;
    const [across, up] = [0, 1].map((i) => {
      const [from, to] = [Math.min(state[i], low[i]), Math.max(state[i], high[i])];
      return [from - 0.6 * (to - from), to + 0.6 * (to - from)];
    });
    const close = drawSets(chart(byId("close-up"), "Close-up: now (black) and next (white)", across, up, 220), shadow);
    close.path(reach, "reach", true);
    close.dot(state, "state");
    if (run.k[k + 1] === run.k[k] + 1) close.dot(pick(run.x[k + 1]), "next");
  };
  slider.oninput();
}

showVerdict();
data.tables.forEach(showTable);
byId("shadow-note").hidden = data.states.length <= 2;
byId("sets").classList.toggle("many", data.sets.length > 1);
for (const shadow of data.sets) plane(byId("sets"), shadow);
data.summary.fit.forEach(showFit);
if (data.timelines.length) {
  byId("timeline").hidden = false;
  byId("pair-label").hidden = data.sets.length < 2;
  for (const run of data.timelines) add(byId("run"), "option", run.name);
  for (const shadow of data.sets) add(byId("pair"), "option", pairName(shadow));
  byId("run").onchange = byId("pair").onchange = showTimeline;
  byId("slider").max = data.timelines[0].k.length - 1;
  byId("slider").value = Math.max(0, data.timelines[0].reason.findIndex(Boolean));
  showTimeline();
}
