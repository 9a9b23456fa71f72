// Asks the switch for its JSON. The types are those parts of it that the page uses.

/** @template T @typedef {{ l: T, c: T }} Queues */
/** @template T @typedef {{ download: T, upload: T }} Directions */
/** @typedef {{ none: number, classic: number, accurate: number }} Handshakes */
/** @typedef {{ forwarded: number, ecn_marked: number, delay_us: { mean: number, p99: number } }} Queue */
/** @typedef {{ bits_per_second: number, mark_probability: number, drop_probability: number }} Flow */
/**
 * @typedef {object} Port
 * @property {number} rx_packets
 * @property {number} tx_packets
 * @property {Record<string, number>} drops
 * @property {{ not_ect: number, ect0: number, ect1: number, ce: number }} rx_ecn
 * @property {{ syn: Handshakes, syn_ack: Handshakes }} [tcp]
 * @property {Queues<Queue>} queues
 * @property {{ active: boolean, episodes: number }} overload
 * @property {string} [subscribers]
 * @property {string} driver
 * @property {boolean} link_up
 * @property {boolean} held_down
 * @property {number | null} rate_bps
 */
/** @typedef {{ queues: Queues<Queue & Flow>, classes?: Record<string, { queues: Queues<Queue & Flow> }>, link_rate_bps: number | null, utilization: number | null }} PortInterval */
/**
 * @typedef {object} Usage
 * @property {string} id
 * @property {string} name
 * @property {number} bits_per_second
 * @property {Queues<number | null> & { both: number }} mean_delay_us
 * @property {Queues<number | null>} p99_delay_us
 * @property {number | null} l_share
 * @property {number} offered_bits_per_second
 * @property {number} dropped
 */
/** @typedef {{ rtt_us?: { p50: number | null }, retransmits?: number }} Measured */
/** @typedef {{ active: number, active_in_l: number, busiest: Usage[], most_delayed: Usage[], most_dropped: Usage[], most_offered: Usage[] }} Ranking */
/**
 * @typedef {object} Interval
 * @property {number} start_s
 * @property {number} duration_s
 * @property {Record<string, PortInterval>} ports
 * @property {{ load: number }[]} workers
 * @property {Directions<Ranking>} [subscribers]
 */
/**
 * @typedef {object} Stats
 * @property {number} elapsed_s
 * @property {number} started_unix_s
 * @property {Record<string, Port>} ports
 * @property {{ count: number, skipped: { count: number }, fallback: string | null, observing: boolean }} [subscribers]
 * @property {Interval | null} interval
 */
/**
 * @typedef {object} Overview
 * @property {Stats} stats
 * @property {string[]} port_names
 * @property {Record<string, string>} aqms
 * @property {boolean} has_tree
 * @property {boolean} has_history
 * @property {{ time_unix_s: number, text: string, is_trouble: boolean }[]} events
 */
/** @typedef {Queues<Flow & { p99_us: number | null }> & { time_s: number, overload: boolean, link_up: boolean }} Point */
/**
 * @typedef {object} NodeTraffic
 * @property {number | null} max_bps
 * @property {number} bits_per_second
 * @property {number | null} utilization
 * @property {Queues<number | null>} mean_delay_us
 * @property {boolean} limited_beyond
 */
/** @typedef {Directions<NodeTraffic> & { name: string, level: number, virtual: boolean, subscribers: number }} TreeNode */
/** @typedef {{ kind: "plan" | "node" | "port" | "beyond_node" | "beyond_port", name?: string }} Limit */
/** @typedef {Flow & Pick<Usage, "mean_delay_us" | "p99_delay_us" | "l_share"> & Measured & { limited_by: Limit | null }} Traffic */
/** @typedef {{ min_bps: number, max_bps: number, aqm?: string, traffic: Traffic | null }} Plan */
/** @typedef {Directions<Plan> & { id: string, name: string, addresses: string[], nodes?: string[], suspended: boolean, devices?: string[] }} Subscriber */

/**
 * What the address names. `draw` may be called again, as when the pointer moves.
 * @typedef {{ title: string, draw: () => import("./dom.js").Content[] }} Page
 */

const TIMEOUT_MS = 4000;

/** The switch has answered, but has no such thing. */
export class NotFound extends Error {}

/**
 * @param {string} what
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<any>}
 */
export async function get(what, parameters = {}) {
  // The page's own address may hold a password, which a request's must not.
  const url = new URL(`api/${what}`, location.origin + location.pathname);
  url.search = new URLSearchParams(parameters).toString();
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), TIMEOUT_MS);
  let response;
  let text;
  try {
    response = await fetch(url, { signal: abort.signal });
    text = await response.text();
  } catch {
    throw new Error("It does not answer.");
  } finally {
    clearTimeout(timer);
  }
  if (response.ok) return JSON.parse(text);
  // A proxy's own page of errors is of no use here.
  const isOurs = response.headers.get("content-type")?.startsWith("text/plain");
  const why = isOurs ? text.trim() : `The answer was ${response.status}.`;
  throw response.status === 404 ? new NotFound(why) : new Error(why);
}
