// Shows the page that the address names, loads it again every second, and says when that fails.

import { NotFound, get } from "./api.js";
import { pointer } from "./chart.js";
import { element, tag, update } from "./dom.js";
import { flowsPage } from "./flows.js";
import { clock } from "./format.js";
import { overviewPage } from "./overview.js";
import { address } from "./parts.js";
import { portPage } from "./port.js";
import { searchPage } from "./search.js";
import { subscriberPage } from "./subscriber.js";
import { treePage } from "./tree.js";

/** @typedef {import("./api.js").Overview} Overview */
/** @typedef {import("./api.js").Page} Page */
/** @typedef {(overview: Overview, parameter: string) => Promise<Page>} Loader */

const PERIOD_MS = 1000;

/** @type {Map<string, Loader>} By the key in the address. Any other is the overview's. */
const LOADERS = new Map([
  ["port", portPage],
  ["flows", flowsPage],
  ["tree", treePage],
  ["search", searchPage],
  ["subscriber", subscriberPage],
]);

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const main = byId("main");
const search = /** @type {HTMLInputElement} */ (byId("search"));

/** @type {Page | undefined} */
let shown;
/** @type {number | undefined} When the switch last answered, in seconds since 1970. */
let lastAnswer;
let isLoading = false;
let nextRefresh = 0;

/** @returns {[key: string, parameter: string]} */
function route() {
  return [...new URLSearchParams(location.hash.slice(1))][0] ?? ["", ""];
}

/**
 * @param {Overview} overview
 * @returns {Promise<Page>}
 */
async function load(overview) {
  const [key, parameter] = route();
  try {
    return await (LOADERS.get(key) ?? overviewPage)(overview, parameter);
  } catch (error) {
    if (!(error instanceof NotFound)) throw error;
    const why = error.message;
    return { title: "Not found", draw: () => [tag("div.heading", tag("h1", "Not found"), tag("p.remark", why))] };
  }
}

/** Only one runs at a time. If the address changes meanwhile, the next follows at once. */
async function refresh() {
  if (isLoading) return;
  isLoading = true;
  clearTimeout(nextRefresh);
  const began = performance.now();
  const hash = location.hash;
  try {
    /** @type {Overview} */
    const overview = await get("overview");
    show(overview, await load(overview));
  } catch (error) {
    showLoss(/** @type {Error} */ (error).message);
  }
  isLoading = false;
  const pause = location.hash === hash ? PERIOD_MS - (performance.now() - began) : 0;
  nextRefresh = setTimeout(refresh, pause);
}

/**
 * @param {Overview} overview
 * @param {Page} page
 */
function show(overview, page) {
  shown = page;
  lastAnswer = Date.now() / 1000;
  document.title = `${page.title} · Twolane`;
  search.hidden = !overview.stats.subscribers;
  update(byId("nav"), navigation(overview));
  update(main, page.draw());
  showState("Live", "");
}

/** @param {string} why */
function showLoss(why) {
  const age = lastAnswer === undefined ? "" : ` These figures are from ${clock(lastAnswer)}.`;
  document.title = "Lost the switch · Twolane";
  showState("Lost", `Lost the switch. ${why}${age} The page keeps trying.`);
}

/**
 * @param {string} word
 * @param {string} loss Empty while the switch answers.
 */
function showState(word, loss) {
  update(byId("state"), [word]);
  byId("state").className = loss ? "pill bad" : "pill good";
  update(byId("lost"), [loss]);
  byId("lost").hidden = !loss;
  main.classList.toggle("stale", Boolean(loss));
}

/**
 * @param {Overview} overview
 * @returns {import("./dom.js").Content[]}
 */
function navigation(overview) {
  const [key] = route();
  const tab = (/** @type {string} */ text, /** @type {string} */ href, /** @type {string[]} */ keys) =>
    element("a", { href, "aria-current": keys.includes(key) && "page" }, text);
  return [
    tab("Overview", "#", ["", "port", "flows"]),
    overview.has_tree && tab("Network", address("tree", ""), ["tree"]),
    overview.stats.subscribers && tab("Subscribers", address("search", ""), ["search", "subscriber"]),
  ];
}

function onNewAddress() {
  const [key, parameter] = route();
  search.value = key === "search" ? parameter : "";
  // To choose another time of the history stays on the same page.
  if (!new URLSearchParams(location.hash.slice(1)).has("since")) scrollTo(0, 0);
  refresh();
}

/** A search is one step in the browser's history, however many keys it takes. */
function onSearch() {
  const hash = address("search", search.value);
  if (route()[0] === "search") history.replaceState(null, "", hash);
  else history.pushState(null, "", hash);
  refresh();
}

/** @param {PointerEvent} event */
function onPointer(event) {
  const plot = event.type === "pointerleave" ? null : /** @type {Element} */ (event.target).closest(".plot");
  const box = plot?.getBoundingClientRect();
  const at = box ? (event.clientX - box.left) / box.width : null;
  if (at === pointer.at || !shown) return;
  pointer.at = at;
  update(main, shown.draw());
}

addEventListener("hashchange", onNewAddress);
search.addEventListener("input", onSearch);
main.addEventListener("pointermove", onPointer);
main.addEventListener("pointerleave", onPointer);
onNewAddress();
