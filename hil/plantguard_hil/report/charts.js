"use strict";
// Everything from the data is set through textContent or as a number, never as markup.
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

// Enough digits to tell values apart at the given span, however far it is from zero. Rounding noise is zero.
function format(value, span) {
  if (value === null) return "none";
  if (Math.abs(value) < span * 1e-7) return "0";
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

// The padded span of some numbers, which is never empty.
function extent(values) {
  const known = values.filter((value) => value !== null);
  const lower = known.length ? Math.min(...known) : 0, upper = known.length ? Math.max(...known) : 0;
  const least = 1e-6 * Math.abs(upper) || 1;
  return padded(upper > lower ? { lower, upper } : { lower: lower - least, upper: upper + least });
}

// `label` names a place on the horizontal axis, where that is not just its number.
function chart(parent, caption, across, up, height, label) {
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
  for (const x of ticks(across, label ? 4 : 6)) {
    path([[x, up[0]], [x, up[1]]], "rule");
    draw(frame, "text", { x: LEFT + px(x), y: height - 6, "text-anchor": px(x) > width - 20 ? "end" : "middle" },
      label ? label(x) : format(x, across[1] - across[0]));
  }
  for (const y of height > 70 ? ticks(up, Math.max(3, tall / 45)) : []) {
    path([[across[0], y], [across[1], y]], "rule");
    draw(frame, "text", { x: LEFT - 5, y: TOP + py(y) + 4, "text-anchor": "end" }, format(y, up[1] - up[0]));
  }
  return { path, dot };
}
