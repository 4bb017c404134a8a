// The page's sections, drawn with the helpers of charts.js.
const data = JSON.parse(byId("data").textContent);
const parks = data.policy === "park", single = data.states.length === 1;

function drawSets(plot, shadow) {
  if (!parks) plot.path(shadow.domain, "covered", true);
  for (const { level, points } of [...shadow.levels].reverse()) plot.path(points, level ? "level" : "terminal", true);
  plot.path(shadow.domain, "domain", true);
  plot.path(shadow.limits, "limits", true);
  return plot;
}

const pairName = ({ pair: [i, j] }) =>
  single ? data.states[i].label : `${data.states[i].label} across, ${data.states[j].label} up`;

function plane(parent, shadow) {
  const [across, up] = shadow.pair.map((i) => padded(data.states[i]));
  return drawSets(chart(parent, pairName(shadow), across, up, single ? 70 : 360), shadow);
}

function showVerdict() {
  const { summary } = data;
  document.title = `${summary.name}: plantguard report`;
  byId("name").textContent = summary.name;
  byId("verdict").className = data.status;
  byId("headline").textContent = data.headline;
  for (const caveat of data.caveats) add(byId("caveats"), "p", caveat);
  for (const sentence of data.sentences) add(byId("sentences"), "p", sentence);
  for (const ground of summary.rests_on) add(byId("grounds"), "li", ground.trim(), ground.startsWith(" ") && "inner");
  for (const note of summary.notes) if (!data.caveats.includes(note)) add(byId("notes"), "p", `Note: ${note}`);
  for (const claim of data.claims.length ? data.claims : ["nothing: verification failed"]) add(byId("claims"), "li", claim);
  byId("checksum").textContent = `Design checksum ${summary.checksum}`;
}

function showTable({ title, rows, note }) {
  const section = add(byId("tables"), "section");
  add(section, "h2", title);
  const table = add(add(section, "div", undefined, "scroll"), "table", undefined, rows[0].length > 2 && "wide");
  rows.forEach((cells, i) => {
    const row = add(table, "tr");
    cells.forEach((cell, j) => {
      const words = rows.slice(1).some((other) => String(other[j]).length > 26);
      add(row, i ? "td" : "th", cell, words && "words").dataset.heading = rows[0][j];
    });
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

function showPrediction({ where, measured, predicted, restarts }) {
  const period = data.summary.sample_time, span = [0, Math.max(measured.length - 1, 1) * period];
  byId("held-out").textContent = where;
  data.states.forEach((state, i) => {
    const line = (rows) => rows.flatMap((row, k) => [...(restarts.includes(k) ? [null] : []), [k * period, row[i]]]);
    // A prediction that runs away must not flatten the measurement.
    const [low, high] = extent(measured.map((row) => row[i])), near = (y) => y > 2 * low - high && y < 2 * high - low;
    const up = extent([low, high, ...predicted.map((row) => row[i]).filter(near)]);
    const plot = chart(byId("prediction"), `${state.label}, against seconds`, span, up, 190);
    plot.path(line(measured), "measured");
    plot.path(line(predicted), "predicted");
  });
}

function showSteps({ sizes, seconds, changes }) {
  data.inputs.forEach((input, j) =>
    add(byId("step-keys"), "span", `${input.label} up by ${format(sizes[j], sizes[j])}`, `key input${j % 6}`));
  data.states.forEach((state, i) => {
    const up = extent(changes.flatMap((rows) => rows.map((row) => row[i])));
    const plot = chart(byId("steps"), `Change of ${state.label}, against seconds`, [0, seconds.at(-1)], up, 190);
    changes.forEach((rows, j) => plot.path(rows.map((row, k) => [seconds[k], row[i]]), `response input${j % 6}`));
  });
}

function showRegions({ along, logged, at, lines, boxes }) {
  const across = padded(along), span = along.upper - along.lower;
  const rectangle = ([left, right], [low, high]) => [[left, low], [right, low], [right, high], [left, high]];
  const framed = (caption, up) => {
    const plot = chart(byId("profiles"), `${caption}, against ${along.label}`, across, up, 190);
    for (const part of [[across[0], logged[0]], [logged[1], across[1]]]) plot.path(rectangle(part, up), "unlogged", true);
    return plot;
  };
  for (const { caption, values } of lines) {
    // Near an integrator a gain grows without end, which must not flatten the rest.
    const sizes = values.filter((value) => value !== null).map(Math.abs).sort((a, b) => a - b);
    const shown = values.filter((value) => Math.abs(value) <= 20 * sizes[sizes.length >> 1]);
    framed(caption, extent([0, ...shown])).path(values.map((value, k) => [at[k], value]), "tracking");
  }
  data.inputs.forEach((input, j) => {
    const plot = framed(`Each region's ${input.label}`, padded(input));
    for (const box of boxes) plot.path(rectangle(box.across, box.inputs[j]), "region", true);
  });
  const range = (ends, size) => ends.map((end) => format(end, size)).join(" to ");
  const heading = [along.label, ...data.inputs.map((input) => input.label), ...data.states.map((state) => `bound on ${state.label}`)];
  const rows = boxes.map((box) => [
    range(box.across, span), ...data.inputs.map((input, j) => range(box.inputs[j], input.upper - input.lower)),
    ...box.bound, box.steps, `${Math.round(100 * box.worst)}%`]);
  [[...heading, "logged steps", "worst step, of the bound"], ...rows].forEach((cells, i) => {
    const row = add(byId("region-table"), "tr");
    for (const cell of cells) add(row, i ? "td" : "th", cell);
  });
  for (const line of data.summary.kept_out) add(byId("kept-out"), "li", line);
  byId("kept-out-part").hidden = !data.summary.kept_out.length;
  byId("regions").hidden = false;
  byId("fit-part").hidden = true;
}

// A recording's clock already holds the board's offset from UTC.
const timeOfDay = (run, k) => (run.clock?.[k] ? new Date(run.clock[k] * 1000).toISOString().replace("T", " ") : "");

// The run's points, split by who was in control.
function drawModes(plot, run, point) {
  const mode = (k) => (run.emergency[k] ? "emergency" : run.attacked?.[k] ? "attack" : "tracking");
  for (const name of ["tracking", "attack", "emergency"]) {
    plot.path(run.k.slice(1).flatMap((_, k) => (mode(k) === name ? [point(k), point(k + 1), null] : [])), name);
  }
}

function drawSignals(run) {
  const parent = byId("signals"), span = [0, Math.max(run.k.length - 1, 1)];
  const brief = run.clock?.at(-1) - run.clock?.[0] < 5, timed = timeOfDay(run, 0);
  const label = timed ? (k) => timeOfDay(run, k).slice(11, brief ? 22 : 19) : (k) => String(run.k[k] ?? "");
  const bands = chart(parent, `Events, by ${timed ? "time of day" : "sample"}`, span, [0, 4], 70, label);
  const rows = { attack: run.attacked, alarm: run.alarm, emergency: run.emergency, fault: run.unhealthy };
  Object.entries(rows).forEach(([name, marks], row) =>
    bands.path((marks ?? []).flatMap((on, k) => (on ? [[k, 3.5 - row], [k + 1, 3.5 - row], null] : [])), `${name} band`));
  const plots = [[bands, [0, 4]]];
  for (const [channels, values] of [[data.states, run.x], [data.loads, run.loads], [data.inputs, run.u]]) {
    channels.forEach((channel, i) => {
      // Show how far a limit was passed, up to a whole range.
      const { lower, upper } = channel, near = (y) => y > 2 * lower - upper && y < 2 * upper - lower;
      const bare = channels === data.states ? run.bare : [];
      const up = extent([lower, upper, ...[...values, ...bare].map((row) => row[i]).filter(near)]);
      const plot = chart(parent, channel.label, span, up, 100, label);
      for (const limit of [channel.lower, channel.upper]) plot.path(span.map((k) => [k, limit]), "bound");
      plot.path(bare.map((row, k) => [k, row[i]]), "bare");
      drawModes(plot, run, (k) => [k, values[k][i]]);
      plots.push([plot, up]);
    });
  }
  return plots;
}

function describe(run, k) {
  const values = (channels, row) => channels.map((c, i) => `${c.label} = ${format(row[i], c.upper - c.lower)}`);
  const places = parks ? ["in no level", "terminal set"] : ["not covered", "covered"];
  const level = places[run.level[k] + 1] ?? `level ${run.level[k]}`;
  const time = timeOfDay(run, k) && `${timeOfDay(run, k).slice(0, 19)}, `;
  const fault = run.unhealthy?.[k] ? " The plant does not agree with the design." : "";
  const signals = [...values(data.states, run.x[k]), ...values(data.loads, run.loads[k]), ...values(data.inputs, run.u[k])];
  return `k = ${run.k[k]}, ${time}${level}: ${data.reasons[run.reason[k]]}.${fault} ${signals.join(", ")}`;
}

function showTimeline() {
  const run = data.timelines[byId("run").selectedIndex], shadow = data.sets[byId("pair").selectedIndex];
  const pick = (row) => shadow.pair.map((i) => row[i]), slider = byId("slider");
  byId("bare-key").hidden = !run.bare.length;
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
    if (single || low.includes(null)) return;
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
for (const node of document.querySelectorAll(parks ? ".filter-only" : ".park-only")) node.hidden = true;
for (const sentence of [...(data.summary.model ?? []), ...(data.summary.validation ?? [])]) add(byId("model"), "li", sentence);
if (data.prediction) showPrediction(data.prediction);
byId("prediction-part").hidden = !data.prediction;
showSteps(data.steps);
if (data.regions) showRegions(data.regions);
for (const id of ["prediction", "steps", "fit"]) byId(id).classList.toggle("many", data.states.length > 4);
byId("plane-part").hidden = single;
byId("shadow-note").hidden = data.states.length <= 2 && Math.max(...data.summary.history) === 1;
byId("sets").classList.toggle("many", data.sets.length > 1);
for (const shadow of data.sets) plane(byId("sets"), shadow);
data.summary.fit.forEach(showFit);
if (data.timelines.length) {
  byId("timeline").hidden = false;
  byId("timeline").classList.toggle("crowded", data.states.length + data.inputs.length > 8);
  byId("pair-label").hidden = data.sets.length < 2;
  for (const run of data.timelines) add(byId("run"), "option", run.name);
  for (const shadow of data.sets) add(byId("pair"), "option", pairName(shadow));
  byId("run").onchange = byId("pair").onchange = showTimeline;
  byId("slider").max = data.timelines[0].k.length - 1;
  byId("slider").value = Math.max(0, data.timelines[0].emergency.findIndex(Boolean));
  showTimeline();
}
