// The network's tree, from the top or from one node down.

import { get } from "./api.js";
import { tag } from "./dom.js";
import { counted } from "./format.js";
import { breadcrumbs, card, nodeTable, nothing, period, subscriberTable } from "./parts.js";
import { loadPast } from "./past.js";

/**
 * @typedef {object} Tree
 * @property {import("./api.js").TreeNode[]} path
 * @property {import("./api.js").TreeNode[]} rows
 * @property {number} hidden
 * @property {import("./api.js").TreeNode[]} fullest
 * @property {import("./api.js").Subscriber[]} busiest
 */

/**
 * @param {import("./api.js").Overview} overview
 * @param {string} name Empty for the whole tree.
 * @returns {Promise<import("./api.js").Page>}
 */
export async function treePage(overview, name) {
  const { stats } = overview;
  /** @type {Tree} */
  const { path, rows, hidden, fullest, busiest } = await get("tree", name ? { node: name } : {});
  const drawPast = name ? await loadPast(overview, "tree", name) : undefined;
  const top = path.slice(-1);
  const title = top[0]?.name ?? "Network";
  const size = counted(rows.length + hidden, "node") + (name ? " beneath it" : "");
  const remark = hidden ? `${size}; open one to see more` : size;
  const draw = () => [
    tag("div.heading", top.length > 0 && breadcrumbs(path.slice(0, -1)), tag("h1", tag("bdi", title)), tag("p.remark", period(stats))),
    fullest.length > 0 && card("Fullest nodes", "at any level", nodeTable(stats, fullest)),
    card("Tree", remark, nodeTable(stats, [...top, ...rows], top[0]?.level ?? 1)),
    stats.interval &&
      card("Busiest subscribers", false, busiest.length ? subscriberTable(stats, busiest) : nothing("No subscriber here has traffic.")),
    drawPast?.(),
  ];
  return { title, draw };
}
