// A chart over time, with the newest sample on the right.
//
// Its plot is an SVG that stretches to any size. Its labels are text beside that, which does not.

import { element, tag } from "./dom.js";
import { NONE, duration } from "./format.js";

/** @typedef {{ name: string, colour: string, values: (number | null)[] }} Series */
/** @typedef {{ name: string, colour: string, values: boolean[] }} Band */
/**
 * Every list has an item for each of `times`.
 * @typedef {object} Chart
 * @property {string} title
 * @property {number[]} times In seconds, rising.
 * @property {Series[]} series
 * @property {Band[]} [bands] Times that are shaded.
 * @property {(value: number) => string} format
 * @property {"linear" | "stacked" | "log"} scale
 * @property {number} leastTop The axis reaches at least this high.
 */
/** @typedef {{ ticks: number[], height: (value: number) => number }} Axis */

export const HISTORY_S = 900;
const WIDTH = 1000;
const HEIGHT = 100;
/** A logarithmic axis starts at this value. */
const LOG_BOTTOM = 10;

/** Where the pointer is along a plot, from 0 to 1. All charts show their values there. */
export const pointer = { at: /** @type {number | null} */ (null) };

/**
 * @param {Chart} spec
 * @returns {Element}
 */
export function chart(spec) {
  const { times, series } = spec;
  const end = times[times.length - 1] ?? 0;
  const minutes = Math.max(Math.ceil((end - (times[0] ?? 0)) / 60), 1);
  const xs = times.map((time) => WIDTH * (1 - (end - time) / (60 * minutes)));
  const layers = spec.scale === "stacked" ? stacked(series) : series.map((one) => one.values);
  const highest = Math.max(spec.leastTop, ...layers.flat().map((value) => value ?? 0));
  const axis = spec.scale === "log" ? logAxis(highest) : linearAxis(highest);

  const shown = pointer.at === null ? times.length - 1 : nearest(xs, WIDTH * pointer.at);
  const isPointed = pointer.at !== null && shown >= 0;
  const bands = (spec.bands ?? []).filter((band) => band.values.includes(true));
  const plot = element(
    "svg.plot",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": spec.title },
    axis.ticks.map((tick) => element("path.grid", { d: `M0 ${y(axis, tick)}H${WIDTH}` })),
    spec.scale === "stacked" ? areas(series, layers, xs, axis) : [],
    bands.map((band) => element(`path.band.${band.colour}`, { d: bandPath(xs, band.values) })),
    lines(series, layers, xs, axis),
    isPointed && element("path.cursor", { d: `M${xs[shown]} 0V${HEIGHT}` }),
  );

  const legend = series.map(({ name, colour, values }) => {
    const value = values[shown] ?? null;
    return tag(`span.key.${colour}`, `${name} `, tag("b", value === null ? NONE : spec.format(value)));
  });
  const age = isPointed && shown < times.length - 1 && tag("span.age", ` ${duration(Math.round(end - times[shown]))} ago`);
  return tag(
    "figure.chart",
    tag("figcaption", tag("span.title", spec.title, age), tag("span.keys", legend)),
    tag("div.y", [...axis.ticks].reverse().map((tick) => tag("span", tick === 0 ? "0" : spec.format(tick)))),
    plot,
    tag(
      "div.x",
      tag("span", `−${minutes < 120 ? `${minutes} min` : duration(60 * minutes)}`),
      bands.map((band) => tag(`span.key.shade.${band.colour}`, band.name)),
      tag("span", "now"),
    ),
  );
}

/**
 * Each series' values on top of those before it.
 * @param {Series[]} series
 * @returns {number[][]}
 */
function stacked(series) {
  /** @type {number[][]} */
  const layers = [];
  for (const { values } of series) {
    const below = layers[layers.length - 1] ?? [];
    layers.push(values.map((value, index) => (value ?? 0) + (below[index] ?? 0)));
  }
  return layers;
}

/**
 * @param {number} highest
 * @returns {Axis}
 */
function linearAxis(highest) {
  const decade = 10 ** Math.floor(Math.log10(highest));
  const top = decade * ([1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].find((step) => step * decade >= highest) ?? 10);
  return { ticks: [0, top / 2, top], height: (value) => value / top };
}

/**
 * @param {number} highest
 * @returns {Axis}
 */
function logAxis(highest) {
  const decades = Math.ceil(Math.log10(highest / LOG_BOTTOM));
  const ticks = Array.from({ length: decades + 1 }, (_, decade) => LOG_BOTTOM * 10 ** decade);
  return { ticks, height: (value) => Math.log10(Math.max(value, LOG_BOTTOM) / LOG_BOTTOM) / decades };
}

/**
 * @param {Axis} axis
 * @param {number} value
 * @returns {string}
 */
function y(axis, value) {
  return (HEIGHT * (1 - axis.height(value))).toFixed(1);
}

/**
 * A missing value leaves a gap. A line starts with a dot, so that a lone value shows.
 * @param {(number | null)[]} values
 * @param {number[]} xs
 * @param {Axis} axis
 * @returns {string}
 */
function linePath(values, xs, axis) {
  const steps = values.map((value, index) => {
    if (value === null) return "";
    const point = `${xs[index].toFixed(1)} ${y(axis, value)}`;
    return (values[index - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
  });
  return steps.join("");
}

/**
 * The first series is drawn last, and so lies on top.
 * @param {Series[]} series
 * @param {(number | null)[][]} layers
 * @param {number[]} xs
 * @param {Axis} axis
 * @returns {Element[]}
 */
function lines(series, layers, xs, axis) {
  return series.map(({ colour }, index) => element(`path.line.${colour}`, { d: linePath(layers[index], xs, axis) })).reverse();
}

/**
 * @param {Series[]} series
 * @param {(number | null)[][]} layers
 * @param {number[]} xs
 * @param {Axis} axis
 * @returns {Element[]}
 */
function areas(series, layers, xs, axis) {
  if (xs.length === 0) return [];
  const toFloor = `V${HEIGHT}H${xs[0].toFixed(1)}Z`;
  return series.map(({ colour }, index) => element(`path.area.${colour}`, { d: linePath(layers[index], xs, axis) + toFloor })).reverse();
}

/**
 * A sample stands for the time since the one before it.
 * @param {number[]} xs
 * @param {boolean[]} values
 * @returns {string}
 */
function bandPath(xs, values) {
  const strip = (/** @type {number} */ index) => `M${xs[Math.max(index - 1, 0)]} 0H${xs[index]}V${HEIGHT}H${xs[Math.max(index - 1, 0)]}Z`;
  return values.map((isOn, index) => (isOn ? strip(index) : "")).join("");
}

/**
 * The index of the sample that is nearest to `x`, or -1 if there is none.
 * @param {number[]} xs
 * @param {number} x
 * @returns {number}
 */
function nearest(xs, x) {
  const distances = xs.map((other) => Math.abs(other - x));
  return distances.indexOf(Math.min(...distances));
}
