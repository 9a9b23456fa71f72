// The parts that several pages have: links, cards, tables, and the rows of nodes and of subscribers.

import { element, tag } from "./dom.js";
import { NONE, count, delay, duration, percent, rate } from "./format.js";

/** @typedef {import("./dom.js").Content} Content */
/** @typedef {import("./api.js").Stats} Stats */
/** @typedef {import("./api.js").Subscriber} Subscriber */
/** @typedef {import("./api.js").TreeNode} TreeNode */

/** A rate of which this much is in use is shown as full, as the metrics count it. */
const FULL = 0.95;
/** Deeper levels of the tree are indented no further. */
const MAX_INDENT = 6;

/**
 * The address of a page. Each has one parameter, as in `#subscriber=1001`.
 * @param {"port" | "flows" | "tree" | "search" | "subscriber"} page
 * @param {string} parameter
 * @returns {string}
 */
export function address(page, parameter) {
  return `#${new URLSearchParams({ [page]: parameter })}`;
}

/**
 * @param {"port" | "flows" | "tree" | "subscriber"} page
 * @param {string} parameter
 * @param {string} [text]
 * @returns {Element}
 */
export function link(page, parameter, text = parameter) {
  return element("a", { href: address(page, parameter) }, tag("bdi", text));
}

/**
 * @param {Content} title
 * @param {Content} remark
 * @param {...(Content | Content[])} body
 * @returns {Element}
 */
export function card(title, remark, ...body) {
  return tag("section.card", tag("header", tag("h2", title), remark && tag("span.remark", remark)), ...body);
}

/**
 * One figure, large.
 * @param {string} label
 * @param {string} value
 * @param {Content} remark
 * @param {string} [colour]
 * @returns {Element}
 */
export function tile(label, value, remark, colour) {
  const name = colour ? tag(`span.label.key.${colour}`, label) : tag("span.label", label);
  return element("div.tile", { "data-figure": label }, name, tag("strong", value), tag("span.remark", remark));
}

/**
 * A title that ends in `?` is of a column that a narrow screen does without.
 * @param {string} name A tag and its classes.
 * @param {string[]} titles
 * @param {(Content | Content[])[][]} rows
 * @returns {Element}
 */
export function table(name, titles, rows) {
  const optional = titles.map((title) => (title.endsWith("?") ? ".optional" : ""));
  const head = titles.map((title, column) => tag(`th${optional[column]}`, title.replace("?", "")));
  const body = rows.map((cells) => tag("tr", cells.map((cell, column) => tag(`td${optional[column]}`, cell))));
  return tag(name, tag("thead", tag("tr", head)), tag("tbody", body));
}

/**
 * What the live figures are of.
 * @param {Stats} stats
 * @returns {string}
 */
export function period({ interval }) {
  return interval ? `Rates and delays over ${duration(interval.duration_s)}` : "No rates or delays until the first sample interval ends";
}

/**
 * @param {string} text
 * @returns {Element}
 */
export function nothing(text) {
  return tag("p.nothing", text);
}

/**
 * A bar that is divided among parts, each with its share of the whole.
 * @param {{ colour: string, share: number }[]} parts
 * @returns {Element}
 */
export function bar(parts) {
  let start = 0;
  const rectangles = [];
  for (const { colour, share } of parts) {
    rectangles.push(element(`rect.${colour}`, { x: start, width: share, height: 1 }));
    start += share;
  }
  return element("svg.meter", { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" }, rectangles);
}

/**
 * How much of a rate is in use, in words and as a bar.
 * @param {Stats} stats
 * @param {number} bitsPerSecond
 * @param {number | null} maxBps
 * @param {boolean} isShared To fill a shared rate is trouble, and to fill one's own plan is not.
 * @returns {Element}
 */
function load(stats, bitsPerSecond, maxBps, isShared) {
  const share = maxBps === null ? 0 : Math.min(bitsPerSecond / maxBps, 1);
  const isFull = isShared && share >= FULL;
  const used = bitsPerSecond === 0 ? "idle" : rate(bitsPerSecond);
  const text = [
    tag(isFull ? "b.full" : "b", stats.interval ? used : NONE),
    maxBps !== null && tag("span.remark", ` of ${rate(maxBps)}`),
  ];
  return tag("div.load", tag("span", text), bar([{ colour: isFull ? "full" : "used", share }]));
}

/**
 * @param {import("./api.js").Queues<number | null> | undefined} micros
 * @returns {string[]}
 */
export function delays(micros) {
  return [delay(micros?.l ?? null), delay(micros?.c ?? null)];
}

/**
 * @param {Stats} stats
 * @param {TreeNode[]} nodes
 * @param {number} [topLevel] With it, each is indented by its level beneath that.
 * @returns {Element}
 */
export function nodeTable(stats, nodes, topLevel) {
  const row = (/** @type {TreeNode} */ node) => {
    const indent = topLevel === undefined ? 0 : Math.min(node.level - topLevel, MAX_INDENT);
    const guides = Array.from({ length: indent }, () => tag("span.guide"));
    const isBeyond = node.download.limited_beyond || node.upload.limited_beyond;
    const remarks = [node.virtual && tag("span.remark", " virtual"), isBeyond && tag("b.full", " limited beyond the switch")];
    const name = tag("span", link("tree", node.name), remarks);
    return [
      tag("div.node", guides, name),
      load(stats, node.download.bits_per_second, node.download.max_bps, true),
      load(stats, node.upload.bits_per_second, node.upload.max_bps, true),
      count(node.subscribers),
      ...delays(node.download.mean_delay_us),
    ];
  };
  return table("table.loads", ["Node", "Download", "Upload", "Subscribers?", "L delay, down?", "C delay, down?"], nodes.map(row));
}

/**
 * @param {{ id: string, name: string }} subscriber
 * @returns {Element}
 */
export function subscriberLink({ id, name }) {
  return link("subscriber", id, name || id);
}

/**
 * @param {Stats} stats
 * @param {Subscriber[]} subscribers
 * @returns {Element}
 */
export function subscriberTable(stats, subscribers) {
  const row = (/** @type {Subscriber} */ subscriber) => {
    const { id, addresses, download, upload } = subscriber;
    const limit = download.traffic?.limited_by;
    return [
      [subscriberLink(subscriber), tag("span.detail", [id, ...addresses, ...(subscriber.suspended ? ["suspended"] : [])].map((text) => tag("bdi", text)))],
      load(stats, download.traffic?.bits_per_second ?? 0, download.max_bps, false),
      load(stats, upload.traffic?.bits_per_second ?? 0, upload.max_bps, false),
      percent(download.traffic?.l_share ?? null),
      delay(download.traffic?.mean_delay_us.both ?? null),
      limit ? limitName(limit) : NONE,
    ];
  };
  const titles = ["Subscriber", "Download", "Upload", "In L, down?", "Delay, down?", "Limit, down?"];
  return table("table.loads", titles, subscribers.map(row));
}

/**
 * @param {import("./api.js").Limit} limit
 * @returns {Content}
 */
export function limitName({ kind, name = "" }) {
  if (kind === "plan") return "its plan";
  const place = kind.endsWith("node") ? link("tree", name) : link("port", name, `port ${name}`);
  return kind.startsWith("beyond") ? tag("span", "a link beyond the switch, at ", place) : place;
}

/**
 * Links to the whole tree, and to each of the nodes on the way down.
 * @param {TreeNode[]} nodes
 * @returns {Element}
 */
export function breadcrumbs(nodes) {
  const links = [link("tree", "", "Network"), ...nodes.map((node) => link("tree", node.name))];
  return element("nav.breadcrumbs", { "aria-label": "Place in the network" }, links);
}
