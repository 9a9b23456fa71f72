// One subscriber: its plan, how it fares now, and what limits it.

import { get } from "./api.js";
import { HISTORY_S, chart } from "./chart.js";
import { element, tag } from "./dom.js";
import { count, delay, percent, rate } from "./format.js";
import { bar, breadcrumbs, card, delays, limitName, nodeTable, nothing, period, tile } from "./parts.js";
import { loadPast } from "./past.js";

/** @typedef {import("./api.js").Plan} Plan */
/** @typedef {import("./api.js").Subscriber} Subscriber */
/** @typedef {import("./api.js").Traffic} Traffic */
/** @typedef {{ time: number, subscriber: Subscriber }} Sample */

/** After a longer time without a sample, the charts start afresh. */
const MAX_GAP_S = 5;
/** A subscriber that waits so many µs on average has met a limit. */
const HELD_BACK_US = 2000;

/** The switch keeps no subscriber's last seconds, so the live charts have what this page has seen. */
const seen = { key: "", samples: /** @type {Sample[]} */ ([]) };

/**
 * @param {import("./api.js").Overview} overview
 * @param {string} id
 * @returns {Promise<import("./api.js").Page>}
 */
export async function subscriberPage(overview, id) {
  const { stats, has_tree } = overview;
  /** @type {{ subscriber: Subscriber, path: import("./api.js").TreeNode[] }} */
  const { subscriber, path } = await get("subscriber", { id });
  const samples = stats.interval ? remember(stats, subscriber) : [];
  const drawPast = await loadPast(overview, "subscriber", subscriber.id);
  const title = subscriber.name || subscriber.id;
  const draw = () => [
    tag(
      "div.heading",
      has_tree && breadcrumbs(path),
      tag("h1", tag("bdi", title)),
      tag("p.remark", "ID ", tag("bdi", subscriber.id), ` · ${subscriber.addresses.join(", ")} · ${period(stats)}`),
      subscriber.devices && tag("p.remark", "Devices: ", tag("bdi", subscriber.devices.join(", "))),
      subscriber.suspended && tag("p.verdict.bad", tag("b", "Suspended.")),
    ),
    tag(
      "div.pair",
      direction("Download", subscriber.download, samples, (one) => one.download),
      direction("Upload", subscriber.upload, samples, (one) => one.upload),
    ),
    path.length > 0 && card("Nodes above it", "shared with other subscribers", nodeTable(stats, path, 1)),
    drawPast(),
  ];
  return { title, draw };
}

/**
 * Adds a sample, and returns all of this subscriber's.
 * @param {import("./api.js").Stats} stats
 * @param {Subscriber} subscriber
 * @returns {Sample[]}
 */
function remember(stats, subscriber) {
  const key = `${stats.started_unix_s} ${subscriber.id}`;
  const time = stats.elapsed_s;
  const goesOn = key === seen.key && time - seen.samples[seen.samples.length - 1].time <= MAX_GAP_S;
  const earlier = goesOn ? seen.samples : [];
  seen.key = key;
  seen.samples = [...earlier.filter((sample) => sample.time < time && sample.time >= time - HISTORY_S), { time, subscriber }];
  return seen.samples;
}

/**
 * @param {string} title
 * @param {Plan} plan
 * @param {Sample[]} samples
 * @param {(subscriber: Subscriber) => Plan} pick This direction of a sample.
 * @returns {Element}
 */
function direction(title, plan, samples, pick) {
  const { traffic } = plan;
  const bits = traffic?.bits_per_second ?? 0;
  const share = Math.min(bits / plan.max_bps, 1);
  const terms = [`plan of ${rate(plan.max_bps)}`, plan.min_bps > 0 && `at least ${rate(plan.min_bps)}`, plan.aqm];
  const remark = terms.filter(Boolean).join(" · ");
  if (samples.length === 0) return card(title, remark, nothing("It has no figures yet."));
  const [lDelay, cDelay] = delays(traffic?.mean_delay_us);
  const [lP99, cP99] = delays(traffic?.p99_delay_us);
  return element(
    "section.card",
    { "data-direction": title },
    tag("header", tag("h2", title), tag("span.remark", remark)),
    verdict(traffic),
    bar([{ colour: "used", share }]),
    tag(
      "div.tiles",
      tile("Rate", rate(bits), `${percent(share)} of the plan`),
      tile("L delay", lDelay, `p99 ${lP99}`, "l"),
      tile("C delay", cDelay, `p99 ${cP99}`, "c"),
      tile("In L", percent(traffic?.l_share ?? null), "of its bytes"),
      tile("Marked", percent(traffic?.mark_probability ?? null), "of its packets"),
      tile("Dropped", percent(traffic?.drop_probability ?? null), "of its packets"),
      traffic?.rtt_us && tile("Round trip", delay(traffic.rtt_us.p50), title === "Download" ? "to the subscriber" : "to the servers"),
      traffic?.rtt_us && tile("Sent again", count(traffic.retransmits ?? 0), "TCP segments"),
    ),
    charts(samples.map((sample) => sample.time), samples.map((sample) => pick(sample.subscriber).traffic), plan),
  );
}

/**
 * @param {Traffic | null} traffic
 * @returns {Element}
 */
function verdict(traffic) {
  if (!traffic) return tag("p.verdict", tag("b", "Idle."), " It has had no traffic.");
  const limit = traffic.limited_by;
  if (limit?.kind === "plan") return tag("p.verdict.good", tag("b", "Limited by its plan."), " It uses all or most of it.");
  if (limit?.kind.startsWith("beyond")) return tag("p.verdict.warn", tag("b", "Limited by ", limitName(limit), "."), " Round trips have risen there.");
  if (limit) return tag("p.verdict.warn", tag("b", "Limited by ", limitName(limit), "."), ` That ${limit.kind} is full, or nearly.`);
  const hasMetLimit = traffic.drop_probability > 0 || traffic.mark_probability > 0 || traffic.mean_delay_us.both > HELD_BACK_US;
  if (hasMetLimit) return tag("p.verdict.warn", tag("b", "Held back in bursts."), " No rate was full for the whole time.");
  return tag("p.verdict.good", tag("b", "Not limited here."), " It gets all that it asks for.");
}

/**
 * @param {number[]} times
 * @param {(Traffic | null)[]} past
 * @param {Plan} plan
 * @returns {Element}
 */
function charts(times, past, plan) {
  const rates = (/** @type {(lShare: number) => number} */ part) =>
    past.map((traffic) => (traffic ? traffic.bits_per_second * part(traffic.l_share ?? 0) : 0));
  const rateSeries = [
    { name: "L", colour: "l", values: rates((lShare) => lShare) },
    { name: "C", colour: "c", values: rates((lShare) => 1 - lShare) },
  ];
  const delaySeries = [
    { name: "L", colour: "l", values: past.map((traffic) => traffic?.p99_delay_us.l ?? null) },
    { name: "C", colour: "c", values: past.map((traffic) => traffic?.p99_delay_us.c ?? null) },
  ];
  return tag(
    "div.charts",
    chart({ title: "Rate", times, series: rateSeries, format: rate, scale: "stacked", leastTop: plan.max_bps }),
    chart({ title: "Delay, p99", times, series: delaySeries, format: delay, scale: "log", leastTop: 10_000 }),
  );
}
