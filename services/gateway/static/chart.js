// The waterfall chart.

import { el, svg } from "./dom.js";

const MARGIN = { left: 58, right: 14, top: 12, bottom: 44 };
const AXIS_NAMES = { ebn0_db: "Eb/N0 (dB)", esn0_db: "Es/N0 (dB)", distance_au: "Distance (au)", bit_rate: "Bit rate (bit/s)" };
const SHAPES = [
  "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "M-3.5-3.5h7v7h-7z", "M0-5l5 5-5 5-5-5z",
  "M0-5l4.5 8h-9z", "M-1-5h2v4h4v2h-4v4h-2v-4h-4v-2h4z", "M-4-4l8 4-8 4z",
];
const colourOf = (index) => `color: var(--series-${index % SHAPES.length})`;

function roundTicks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

function scales(points, metric, along, width, height) {
  const xs = points.length ? points.map((point) => point.varied[along] ?? 0) : [0, 8];
  const pad = (Math.max(...xs) - Math.min(...xs)) * 0.04 || 0.5;
  const [left, right] = [Math.min(...xs) - pad, Math.max(...xs) + pad];
  const least = Math.min(points.length ? 0.1 : 1e-5, ...points.map((point) => point.counts[metric] || point[`${metric}_interval`][1]));
  const decades = Math.ceil(-Math.log10(least / 1.5));
  const bottom = height - MARGIN.bottom;
  return {
    decades,
    bottom,
    ticks: roundTicks(left, right, width / 70),
    x: (value) => MARGIN.left + ((value - left) / (right - left)) * (width - MARGIN.left - MARGIN.right),
    y: (rate) => MARGIN.top + (-Math.log10(Math.max(rate, 1e-99)) / decades) * (bottom - MARGIN.top),
  };
}

function frame({ x, y, decades, ticks, bottom }, width, xName, yName) {
  const rows = Array.from({ length: decades + 1 }, (_, power) => [
    svg("line", { class: "grid", x1: MARGIN.left, x2: width - MARGIN.right, y1: y(10 ** -power), y2: y(10 ** -power) }),
    svg("text", { x: MARGIN.left - 8, y: y(10 ** -power) + 4, "text-anchor": "end" },
      power ? ["10", svg("tspan", { dy: -5, "font-size": 9 }, `−${power}`)] : "1"),
  ]);
  const columns = ticks.map((tick) => [
    svg("line", { class: "grid", x1: x(tick), x2: x(tick), y1: MARGIN.top, y2: bottom }),
    svg("text", { x: x(tick), y: bottom + 17, "text-anchor": "middle" }, String(tick)),
  ]);
  return [
    ...rows.flat(), ...columns.flat(),
    svg("text", { x: (MARGIN.left + width) / 2, y: bottom + 37, "text-anchor": "middle" }, xName),
    svg("text", { transform: `translate(12 ${bottom / 2}) rotate(-90)`, "text-anchor": "middle" }, yName),
  ];
}

function series(points, index, metric, along, { x, y }) {
  const across = (point) => x(point.varied[along] ?? 0);
  const line = (some, height, attributes) =>
    svg("polyline", { class: "open", points: some.map((point) => `${across(point)},${y(height(point))}`).join(" "), ...attributes });
  const theory = metric === "bler" ? points.filter((point) => point.bler_theory != null) : [];
  const exact = theory[0]?.theory_kind === "exact";
  const marks = points.map((point) => {
    const [rate, [low, high]] = [point.counts[metric], point[`${metric}_interval`]];
    const title = svg("title", {}, `${point.code} on ${point.channel}: ${rate ? rate.toExponential(2) : `below ${high.toExponential(1)}`}`);
    const at = (value) => `translate(${across(point)} ${y(value)})`;
    if (!rate) return svg("path", { class: "open", d: "M-5-4h10l-5 9z", transform: at(high), "stroke-width": 1.4 }, title);
    const bar = svg("path", { d: `M${across(point) - 3} ${y(high)}h6m-3 0V${y(low)}m-3 0h6`, class: "open" });
    return svg("g", {}, title, bar, svg("path", { d: SHAPES[index % SHAPES.length], transform: at(rate), stroke: "none" }));
  });
  return svg("g", { class: "series", style: colourOf(index), "clip-path": "url(#plot-area)" },
    line(theory, (point) => point.bler_theory, { "stroke-width": 1.5, "stroke-dasharray": exact ? null : "6 4" }),
    !exact && line(points.filter((point) => point.counts[metric]), (point) => point.counts[metric], { opacity: 0.4 }),
    marks);
}

export function drawChart(parent, points, metric) {
  const width = Math.max(parent.clientWidth, 280);
  const height = Math.min(Math.max(width * 0.5, 320), 480);
  const along = Object.keys(points[0]?.varied ?? { ebn0_db: 0 })[0];
  const codes = [...new Set(points.map((point) => point.code))];
  const scale = scales(points, metric, along, width, height);
  const yName = metric === "bler" ? "Block error rate" : "Bit error rate";
  const swatch = (index) => svg("svg", { class: "series", style: colourOf(index), viewBox: "-6 -6 12 12", width: 12, height: 12 },
    svg("path", { d: SHAPES[index % SHAPES.length], stroke: "none" }));
  const theoryKey = metric === "bler" ? " Solid lines are exact theory, dashed ones upper bounds." : "";
  parent.replaceChildren(
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${yName} for each code; the table below has the figures` },
      svg("clipPath", { id: "plot-area" }, svg("rect", { width, height: scale.bottom })),
      frame(scale, width, AXIS_NAMES[along] ?? along, yName),
      codes.map((code, index) => series(points.filter((point) => point.code === code), index, metric, along, scale))),
    el("div", { class: "key" }, codes.map((code, index) => el("span", {}, swatch(index), code))),
    el("p", { class: "soft" }, `Bars are 95% intervals. An open triangle is an upper bound: no error was seen.${theoryKey}`),
  );
}
