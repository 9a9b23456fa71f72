// The first page: whether the switch is well, each port, who stands out, and what has happened.

import { tag } from "./dom.js";
import { clock, count, counted, duration, percent, rate } from "./format.js";
import { card, delays, nothing, period, subscriberLink, table } from "./parts.js";
import { loadHistory, portCard } from "./port.js";

/** @typedef {import("./api.js").Overview} Overview */
/** @typedef {import("./api.js").Usage} Usage */

/** With more ports than this, each has its charts on its own page. */
const MAX_CHARTED_PORTS = 4;
const RANKS = 5;

/**
 * @param {Overview} overview
 * @returns {Promise<import("./api.js").Page>}
 */
export async function overviewPage(overview) {
  const { ports } = overview.stats;
  // The subscribers' downloads are what an ISP looks at first.
  const isDownstream = (/** @type {string} */ name) => Number(ports[name].subscribers === "download");
  const names = [...overview.port_names].sort((a, b) => isDownstream(b) - isDownstream(a));
  const charted = names.length <= MAX_CHARTED_PORTS ? names : [];
  const histories = await Promise.all(charted.map((name) => loadHistory(overview, name)));
  const draw = () => [
    summary(overview),
    ...names.map((name, index) => portCard(overview, name, histories[index])),
    rankings(overview),
    events(overview),
  ];
  return { title: "Overview", draw };
}

/**
 * @param {Overview} overview
 * @returns {Element}
 */
function summary({ stats, port_names: names }) {
  const troubles = [];
  for (const name of names) {
    if (!stats.ports[name].link_up) troubles.push(`Port ${name} has no link.`);
    else if (stats.ports[name].overload.active) troubles.push(`Port ${name} is in overload.`);
  }
  if (stats.subscribers?.fallback) troubles.push("The subscribers’ files were bad or missing at the start, so the last good list is in effect.");
  const skipped = stats.subscribers?.skipped.count;
  if (skipped) troubles.push(`The list of subscribers has ${counted(skipped, "bad row")}.`);

  const facts = [`Running for ${duration(stats.elapsed_s)}`];
  if (stats.subscribers) facts.push(counted(stats.subscribers.count, "subscriber"));
  if (stats.subscribers?.observing) facts.push("only observing, so none is shaped");
  if (stats.interval) {
    const loads = stats.interval.workers.map((worker) => worker.load);
    facts.push(`${counted(loads.length, "worker")}, at most ${percent(Math.max(...loads))} busy`);
  }
  facts.push(period(stats));
  return tag(
    "div.heading",
    troubles.length ? tag("h1.trouble", troubles.slice(0, 3).join(" ")) : tag("h1", "All ports are up"),
    tag("p.remark", facts.join(" · ")),
  );
}

/**
 * @param {Overview} overview
 * @returns {Element | undefined}
 */
function rankings({ stats }) {
  const top = stats.interval?.subscribers;
  if (!top) return undefined;
  const lists = (/** @type {string} */ direction, /** @type {import("./api.js").Ranking} */ ranking) => [
    card(`Busiest ${direction}`, `${count(ranking.active)} active, ${count(ranking.active_in_l)} of them in L`, usages(ranking.busiest)),
    card(`Most delayed ${direction}`, "by mean delay", usages(ranking.most_delayed)),
    ...(ranking.most_dropped.length === 0 ? [] : [
      card(`Most dropped ${direction}`, "by packets", drops(ranking.most_dropped)),
      card(`Most offered ${direction}`, "with what was dropped", drops(ranking.most_offered)),
    ]),
  ];
  return tag("div.pair", lists("downloads", top.download), lists("uploads", top.upload));
}

/**
 * @param {Usage[]} list
 * @returns {Element}
 */
function usages(list) {
  if (list.length === 0) return nothing("No subscriber has traffic.");
  const row = (/** @type {Usage} */ usage) => [
    subscriberLink(usage),
    rate(usage.bits_per_second),
    percent(usage.l_share),
    ...delays(usage.mean_delay_us),
    ...delays(usage.p99_delay_us),
  ];
  const titles = ["Subscriber", "Rate", "In L?", "L mean?", "C mean?", "L p99", "C p99"];
  return table("table", titles, list.slice(0, RANKS).map(row));
}

/**
 * @param {Usage[]} list
 * @returns {Element}
 */
function drops(list) {
  const row = (/** @type {Usage} */ usage) => [
    subscriberLink(usage),
    rate(usage.offered_bits_per_second),
    rate(usage.bits_per_second),
    count(usage.dropped),
  ];
  return table("table", ["Subscriber", "Offered", "Sent", "Dropped"], list.slice(0, RANKS).map(row));
}

/**
 * @param {Overview} overview
 * @returns {Element}
 */
function events(overview) {
  const items = overview.events.map(({ time_unix_s, text, is_trouble }) =>
    tag("li", tag(`time.key.${is_trouble ? "full" : "none"}`, clock(time_unix_s)), tag("bdi", text)),
  );
  const list = items.length ? tag("ol.events", items) : nothing("Nothing has happened since the start.");
  return card("Events", "links, overload, floods, restarts, and changes of config and rates", list);
}
