// The stored history of a subscriber, a node or a port.

import { NotFound, get } from "./api.js";
import { chart } from "./chart.js";
import { element, tag } from "./dom.js";
import { delay, percent, rate } from "./format.js";
import { address, card, limitName, nothing } from "./parts.js";

/** @typedef {import("./api.js").Queues<number | null>} Delays */
/**
 * @typedef {object} Figures
 * @property {number} bits_per_second
 * @property {number} peak_bits_per_second
 * @property {import("./api.js").Queues<number>} forwarded
 * @property {Delays} mean_delay_us
 * @property {number} marked
 * @property {number} dropped
 * @property {number | null} rtt_us
 * @property {number} retransmits
 * @property {import("./api.js").Limit | null} limited_by
 * @property {number} limited_share
 */
/** @typedef {"download" | "upload" | "out"} Direction */
/** @typedef {Partial<Record<Direction, Figures>> & { start_unix_s: number, length_s: number }} Point */
/** @typedef {{ from_unix_s: number, to_unix_s: number, points: Point[] }} Past */

/** Each time that can be chosen, and its name. */
const SPANS = new Map([["1h", "Hour"], ["24h", "Day"], ["7d", "Week"], ["30d", "Month"]]);
const DEFAULT_SPAN = "24h";
/** @type {[Direction, string][]} */
const DIRECTIONS = [["download", "Download"], ["upload", "Upload"], ["out", "Sent"]];
/** The past changes slowly, and a month of it is large. */
const MAX_AGE_MS = 10_000;

const loaded = { key: "", at: 0, past: /** @type {Past | string} */ ("") };

/**
 * Loads the history, and returns what draws it. That draws nothing if the switch keeps none.
 * @param {import("./api.js").Overview} overview
 * @param {"subscriber" | "tree" | "port"} page
 * @param {string} name
 * @returns {Promise<() => import("./dom.js").Content>}
 */
export async function loadPast(overview, page, name) {
  if (!overview.has_history) return () => false;
  const wanted = new URLSearchParams(location.hash.slice(1)).get("since") ?? "";
  const since = SPANS.has(wanted) ? wanted : DEFAULT_SPAN;
  const key = `${page} ${since} ${name}`;
  if (key !== loaded.key || performance.now() - loaded.at > MAX_AGE_MS) {
    try {
      loaded.past = await get("past", { [page === "tree" ? "node" : page]: name, since });
    } catch (error) {
      if (!(error instanceof NotFound)) throw error;
      loaded.past = error.message;
    }
    loaded.key = key;
    loaded.at = performance.now();
  }
  const { past } = loaded;
  const choice = (/** @type {string} */ span) =>
    element("a", { href: `${address(page, name)}&since=${span}`, "aria-current": span === since && "page" }, SPANS.get(span));
  return () => element("section.past", {}, tag("header", tag("h2", "History"), tag("nav", [...SPANS.keys()].map(choice))), body(past));
}

/**
 * @param {Past | string} past It, or why it cannot be read.
 * @returns {Element}
 */
function body(past) {
  if (typeof past === "string") return nothing(past);
  if (past.points.length === 0) return nothing("Nothing has been recorded in that time.");
  const cards = DIRECTIONS.filter(([key]) => key in past.points[0]).map(([key, title]) => direction(past, key, title));
  return tag(cards.length > 1 ? "div.pair" : "div", cards);
}

/**
 * The end of each point, and its figures. A time in which the switch did not run has none.
 * @param {Past} past
 * @param {Direction} key
 * @returns {[number, Figures | undefined][]}
 */
function samples({ points, to_unix_s }, key) {
  /** @type {[number, Figures | undefined][]} */
  const all = [];
  for (const point of points) {
    const last = all[all.length - 1];
    if (last && last[0] < point.start_unix_s) all.push([point.start_unix_s, undefined]);
    all.push([Math.min(point.start_unix_s + point.length_s, to_unix_s), point[key]]);
  }
  return all;
}

/**
 * @param {Past} past
 * @param {Direction} key
 * @param {string} title
 * @returns {Element}
 */
function direction(past, key, title) {
  const all = samples(past, key);
  const times = all.map(([time]) => time);
  const series = (/** @type {string} */ name, /** @type {string} */ colour, /** @type {(one: Figures) => number | null} */ value) =>
    ({ name, colour, values: all.map(([, figures]) => (figures ? value(figures) : null)) });
  const share = (/** @type {Figures} */ one, /** @type {number} */ count, dropped = one.dropped) => {
    const packets = one.forwarded.l + one.forwarded.c + dropped;
    return packets > 0 ? Math.min(count / packets, 1) : null;
  };
  const band = (/** @type {string} */ name, /** @type {string} */ colour, /** @type {string[]} */ kinds) =>
    ({ name, colour, values: all.map(([, figures]) => kinds.includes(figures?.limited_by?.kind ?? "")) });
  const bands = [
    band("a node or port was full", "warn", ["node", "port"]),
    band("limited beyond the switch", "bad", ["beyond_node", "beyond_port"]),
  ];
  const rates = [series("mean", "used", (one) => one.bits_per_second), series("peak", "none", (one) => one.peak_bits_per_second)];
  const delays = [
    series("L", "l", (one) => one.mean_delay_us.l),
    series("C", "c", (one) => one.mean_delay_us.c),
    series("round trip", "used", (one) => one.rtt_us),
  ];
  const signals = [
    series("dropped", "bad", (one) => share(one, one.dropped)),
    series("marked", "l", (one) => share(one, one.marked, 0)),
    series("sent again", "none", (one) => share(one, one.retransmits)),
  ];
  const limit = all.map(([, figures]) => figures?.limited_by).filter((one) => one && one.kind !== "plan").pop();
  return card(
    title,
    false,
    limit && tag("p.verdict.warn", "Last limited by ", limitName(limit), "."),
    tag(
      "div.charts",
      chart({ title: "Rate", times, series: rates, bands, format: rate, scale: "linear", leastTop: 1e6 }),
      chart({ title: "Mean delay", times, series: delays, format: delay, scale: "log", leastTop: 10_000 }),
      chart({ title: "Share of packets", times, series: signals, format: percent, scale: "linear", leastTop: 0.01 }),
    ),
  );
}
