// A port's card: its figures, its charts, and how much of what it receives is L4S.

import { get } from "./api.js";
import { HISTORY_S, chart } from "./chart.js";
import { element, tag } from "./dom.js";
import { NONE, count, counted, delay, percent, rate, sum } from "./format.js";
import { bar, link, period, table, tile } from "./parts.js";
import { loadPast } from "./past.js";

/** @typedef {import("./api.js").Overview} Overview */
/** @typedef {import("./api.js").Point} Point */
/** @typedef {import("./api.js").Port} Port */

/** @type {Map<string, Point[]>} By port, since the switch started at `historyStart`. */
const histories = new Map();
let historyStart = 0;

/**
 * Fetches the points that are new, and returns all.
 * @param {Overview} overview
 * @param {string} port
 * @returns {Promise<Point[]>}
 */
export async function loadHistory(overview, port) {
  if (overview.stats.started_unix_s !== historyStart) histories.clear();
  historyStart = overview.stats.started_unix_s;
  const known = histories.get(port) ?? [];
  const after = known[known.length - 1]?.time_s ?? 0;
  /** @type {Point[]} */
  const all = known.concat(await get("history", { port, after: String(after) }));
  const recent = all.filter((point) => point.time_s >= all[all.length - 1].time_s - HISTORY_S);
  histories.set(port, recent);
  return recent;
}

/**
 * @param {Overview} overview
 * @param {string} name
 * @returns {Promise<import("./api.js").Page>}
 */
export async function portPage(overview, name) {
  const history = await loadHistory(overview, name);
  const drawPast = await loadPast(overview, "port", name);
  const draw = () => [
    tag("div.heading", tag("h1", "Port ", tag("bdi", name)), tag("p.remark", period(overview.stats))),
    portCard(overview, name, history),
    drawPast(),
  ];
  return { title: name, draw };
}

/**
 * @param {Overview} overview
 * @param {string} name
 * @param {Point[] | undefined} history Without it, the card has only its figures.
 * @returns {Element}
 */
export function portCard({ stats, aqms }, name, history) {
  const port = stats.ports[name];
  // A link that follows a trace has no one rate.
  const linkRate = port.rate_bps ?? stats.interval?.ports[name].link_rate_bps ?? null;
  const facts = [
    port.subscribers && `subscribers’ ${port.subscribers}`,
    linkRate === null ? "unshaped" : rate(linkRate),
    aqms[name],
    port.driver,
  ];
  return element(
    "section.card",
    { "data-port": name },
    tag("header", tag("h2", link("port", name)), state(port), tag("span.remark", facts.filter(Boolean).join(" · ")), link("flows", name, "Flows")),
    figures(port, stats.interval?.ports[name]),
    classTable(stats.interval?.ports[name]),
    history && charts(history, port.rate_bps),
    history && uptake(port),
  );
}

/**
 * @param {Port} port
 * @returns {Element}
 */
function state(port) {
  if (port.held_down) return tag("span.pill.warn", "Held down");
  if (!port.link_up) return tag("span.pill.bad", "Link down");
  return port.overload.active ? tag("span.pill.bad", "Overload") : tag("span.pill.good", "Up");
}

/**
 * @param {Port} port
 * @param {import("./api.js").PortInterval | undefined} interval
 * @returns {Element}
 */
function figures(port, interval) {
  const classes = interval ? [interval, ...Object.values(interval.classes ?? {})] : [];
  const queues = classes.flatMap(({ queues }) => [queues.l, queues.c]);
  const delayTile = (/** @type {"l" | "c"} */ queue) => {
    const counts = interval?.queues[queue];
    const label = `${queue.toUpperCase()} delay`;
    if (!counts?.forwarded) return tile(label, NONE, interval && "no packets", queue);
    return tile(label, delay(counts.delay_us.mean), `p99 ${delay(counts.delay_us.p99)}`, queue);
  };
  const utilization = interval?.utilization ?? null;
  const sending = interval ? rate(sum(queues.map((queue) => queue.bits_per_second))) : NONE;
  return tag(
    "div.tiles",
    tile("Sending", sending, utilization !== null && `${percent(utilization)} of the link`),
    delayTile("l"),
    delayTile("c"),
    tile("Sent", count(port.tx_packets), `${count(port.rx_packets)} received`),
    tile("Marked", count(port.queues.l.ecn_marked + port.queues.c.ecn_marked), "since the start"),
    tile("Dropped", count(sum(Object.values(port.drops))), mainDropReason(port)),
  );
}

/**
 * The classes that have sent packets, beside the default, which has the delays above and the charts below.
 * @param {import("./api.js").PortInterval | undefined} interval
 * @returns {Element | undefined}
 */
function classTable(interval) {
  const active = Object.entries(interval?.classes ?? {}).filter(([, { queues }]) => queues.l.forwarded + queues.c.forwarded > 0);
  if (active.length === 0) return undefined;
  const rows = active.map(([name, { queues: { l, c } }]) => [
    tag("bdi", name),
    rate(l.bits_per_second + c.bits_per_second),
    ...[l, c].map((queue) => (queue.forwarded ? delay(queue.delay_us.mean) : NONE)),
  ]);
  return table("table.classes", ["Class", "Sending", "L delay", "C delay"], rows);
}

/**
 * @param {Port} port
 * @returns {string}
 */
function mainDropReason(port) {
  const drops = Object.entries(port.drops).filter(([, packets]) => packets > 0);
  if (drops.length === 0) return "since the start";
  const [[reason]] = drops.sort(([, a], [, b]) => b - a);
  return `${drops.length === 1 ? "reason" : "mostly"}: ${reason}`;
}

/**
 * @param {Point[]} history
 * @param {number | null} rateBps
 * @returns {Element}
 */
function charts(history, rateBps) {
  const times = history.map((point) => point.time_s);
  const bands = [
    { name: "overload", colour: "full", values: history.map((point) => point.overload) },
    { name: "link down", colour: "none", values: history.map((point) => !point.link_up) },
  ];
  const of = (/** @type {keyof Point["l"]} */ figure) => ({
    times,
    bands,
    series: [
      { name: "L", colour: "l", values: history.map((point) => point.l[figure]) },
      { name: "C", colour: "c", values: history.map((point) => point.c[figure]) },
    ],
  });
  return tag(
    "div.charts",
    chart({ title: "Rate", ...of("bits_per_second"), format: rate, scale: "stacked", leastTop: (rateBps ?? 1e7) / 100 }),
    chart({ title: "Delay, p99", ...of("p99_us"), format: delay, scale: "log", leastTop: 10_000 }),
    chart({ title: "Marked", ...of("mark_probability"), format: percent, scale: "linear", leastTop: 0.01 }),
    chart({ title: "Dropped", ...of("drop_probability"), format: percent, scale: "linear", leastTop: 0.01 }),
  );
}

/**
 * @param {Port} port
 * @returns {Element}
 */
function uptake({ rx_ecn: ecn, tcp }) {
  const handshakes = (/** @type {string} */ title, /** @type {string} */ noun, /** @type {import("./api.js").Handshakes} */ counts) =>
    shares(title, noun, [
      { name: "Accurate", colour: "l", number: counts.accurate },
      { name: "Classic", colour: "c", number: counts.classic },
      { name: "None", colour: "none", number: counts.none },
    ]);
  return tag(
    "div.uptake",
    shares("ECN of what it receives", "IP packet", [
      { name: "L4S, ECT(1)", colour: "l", number: ecn.ect1 },
      { name: "ECT(0)", colour: "c", number: ecn.ect0 },
      { name: "CE", colour: "used", number: ecn.ce },
      { name: "Not-ECT", colour: "none", number: ecn.not_ect },
    ]),
    tcp && handshakes("ECN that TCP asks for", "SYN", tcp.syn),
    tcp && handshakes("ECN that TCP gets", "SYN/ACK", tcp.syn_ack),
  );
}

/**
 * @param {string} title
 * @param {string} noun What is counted.
 * @param {{ name: string, colour: string, number: number }[]} parts
 * @returns {Element}
 */
function shares(title, noun, parts) {
  const total = sum(parts.map((part) => part.number));
  const keys = parts.map(({ name, colour, number }) =>
    tag(`span.key.${colour}`, `${name} `, tag("b", percent(total ? number / total : null))),
  );
  return element(
    "div.shares",
    { "data-figure": title },
    tag("p", tag("span.title", title), tag("span.remark", counted(total, noun))),
    bar(parts.map(({ colour, number }) => ({ colour, share: total ? number / total : 0 }))),
    tag("span.keys", keys),
  );
}
