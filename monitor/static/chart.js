// The cost over time, beside the model's prediction.

import { count, duration, figure, html, svg } from "./dom.js";

const MARGIN = { left: 52, right: 14, top: 8, bottom: 22 };
const SHORTEST_SPAN_S = 20;
const SPAN_STEP_S = 10;
// Columns of a sample in `history`, after its age.
const SERIES = { moment: 1, average: 2, predicted: 3 };

export function chart({ history: samples }, width, height) {
  const oldest = Math.floor(samples[0]?.[0] ?? 0);
  const span = Math.max(SHORTEST_SPAN_S, SPAN_STEP_S * Math.ceil(oldest / SPAN_STEP_S));
  const ticks = ticksUpTo(Math.max(0, ...samples.flatMap((sample) => sample.slice(1))) || 1);
  const x = (age) => width - MARGIN.right - ((width - MARGIN.left - MARGIN.right) * age) / span;
  const y = (cost) => MARGIN.top + (height - MARGIN.top - MARGIN.bottom) * (1 - cost / ticks.at(-1));
  const line = (column) =>
    samples.map((sample, n) => {
      if (sample[column] == null) return "";
      const verb = samples[n - 1]?.[column] == null ? "M" : "L";
      return `${verb}${x(sample[0]).toFixed(1)} ${y(sample[column]).toFixed(1)}`;
    }).join("");
  const when = (age, anchor) =>
    svg("text", { x: x(age), y: height - 5, "text-anchor": anchor }, age ? `${count(age)} s ago` : "now");
  return svg("svg", { width, height, role: "img", "aria-label": "Cost over time; figures follow." },
    ticks.map((tick) => [
      svg("path", { class: "grid", d: `M${x(span)} ${y(tick)}H${x(0)}` }),
      svg("text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" },
        tick < 1e5 ? figure(tick) : tick.toExponential(1)),
    ]),
    when(span, "start"), when(span / 2, "middle"), when(0, "end"),
    Object.entries(SERIES).map(([name, column]) => svg("path", { class: name, d: line(column) })));
}

function ticksUpTo(highest) {
  const magnitude = 10 ** Math.floor(Math.log10(highest / 4));
  const step = [1, 2, 5, 10].map((n) => n * magnitude).find((s) => 4 * s >= highest) ?? highest;
  return Array.from({ length: Math.ceil(highest / step) + 1 }, (_, n) => n * step);
}

export function legend(snapshot) {
  const { cost, basis, scenario_cost } = snapshot.forecast;
  const entry = (name, ...words) =>
    html("p", {},
      svg("svg", { width: 28, height: 10 }, svg("path", { class: name, d: "M0 5H28" })),
      html("span", {}, words));
  const strong = (value) => html("strong", {}, figure(value));
  const stated = scenario_cost != null && scenario_cost !== cost;
  return [
    entry("average", "Measured: ", strong(snapshot.cost), ` on average over the last ${duration(snapshot.window_s)}`,
      ` (${count(snapshot.window_arrivals)} requests)`),
    entry("moment", "Measured second by second"),
    entry("predicted", "Predicted: ", cost != null && [strong(cost), " "], basis,
      stated && ` (${figure(scenario_cost)} at the scenario's own rates)`),
    cost != null && html("p", { class: "note" },
      snapshot.down_count
        ? "The prediction assumes that every agent is up, and some are not."
        : "The prediction is a long-run average for steady traffic. A crowd, or chance, can take the cost far from it."),
  ];
}
