// Polls the server, and shows its health, calls, store and last reload.

/** @import { Calls, Diagnostic, Reload, Status, Store, StoreNode } from "./api.js" */
import * as api from "./api.js";
import { duration, element, find, lately, milliseconds, plot, record, reveal, short, write } from "./charts.js";
import { showCounts, showRules } from "./rules.js";
import { refreshAdmin, suggestDomains } from "./tools.js";

const POLL_MS = 1000;
/** @type {Record<string, string>} By BACKEND_FAILURE_MODE. */
const WITHOUT_A_STORE = { error: "fail", allow: "are allowed", deny: "are refused", local: "are counted by this replica alone" };

/** @type {number[]} */
const callRates = [];
/** @type {number[]} */
const storeLatencies = [];
/** @type {{total: number, at: number} | undefined} */
let lastCalls;
/** @type {{generation: number, loadedAt: number | null} | undefined} */
let shownRules;
/** @type {Map<string, string>} What each list was last drawn from. */
const listed = new Map();
let paused = false;

/**
 * Redraws a list only when its items change, so that it keeps its scroll position and selection.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => HTMLElement} draw
 */
function showList(id, items, draw) {
  const content = JSON.stringify(items);
  if (listed.get(id) !== content) find(id, HTMLElement).replaceChildren(...items.map(draw));
  listed.set(id, content);
}

/** @type {(id: string, isGood: boolean, good: string, bad: string) => void} */
function showBadge(id, isGood, good, bad) {
  write(id, isGood ? good : bad, isGood ? "badge good" : "badge bad");
}

/** @type {(calls: Calls, now: number) => void} */
function showCalls({ total, p50_ms, p99_ms }, now) {
  if (lastCalls) record(callRates, Math.max(total - lastCalls.total, 0) / (now - lastCalls.at));
  lastCalls = { total, at: now };
  write("call-rate", short(lately(callRates)));
  write("call-p50", milliseconds(p50_ms));
  write("call-p99", milliseconds(p99_ms));
  plot(find("call-chart", SVGSVGElement), { plain: callRates });
}

/** @param {Store} store */
function showStore({ description, failure_mode, nodes }) {
  const down = nodes.filter((node) => !node.up);
  showBadge("store-state", down.length === 0, "Up", down.length === nodes.length ? "Down" : `${down.length} of ${nodes.length} down`);
  // A single node's name says all that the description would.
  write("store", nodes.some((node) => node.name === description) ? "" : description);
  write("store-failure", down.length > 0 ? `Calls that need it ${WITHOUT_A_STORE[failure_mode]}.` : "");
  showList("store-nodes", [...down, ...nodes.filter((node) => node.up)], nodeItem);
  record(storeLatencies, Math.max(0, ...nodes.map((node) => (node.up ? (node.latency_ms ?? 0) : 0))));
  reveal("store-chart", nodes.length > 0);
  plot(find("store-chart", SVGSVGElement), { plain: storeLatencies });
}

/** @param {StoreNode} node */
function nodeItem({ name, up, error, latency_ms }) {
  if (up) return element("li", "", element("span", "", name), element("span", "", milliseconds(latency_ms)));
  return element("li", "bad", error?.includes(name) ? error : `${name}: ${error ?? "down"}`);
}

/** @type {(seconds: number) => string} */
const moment = (seconds) => new Date(seconds * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {Reload} reload */
function showReload({ source, summary, loaded_at, attempted_at, errors, warnings }) {
  const failed = errors.length > 0;
  showBadge("reload-state", !failed && loaded_at !== null, "Loaded", failed ? "Failed" : "Waiting");
  write("reload-summary", loaded_at === null ? "No rules yet" : summary);
  write("reload-source", `From ${source}`);
  write("reload-time", loaded_at === null ? "" : `In force since ${moment(loaded_at)}`);

  const when = attempted_at === null ? "" : ` of ${moment(attempted_at)}`;
  write("reload-failure", failed ? `The load${when} failed.${loaded_at === null ? "" : " The earlier rules stay in force."}` : "");
  const problems = [...errors.map((error) => ({ ...error, isError: true })), ...warnings.map((warning) => ({ ...warning, isError: false }))];
  reveal("problems", problems.length > 0);
  showList("problem-list", problems, problemItem);
}

/** @param {Diagnostic & {isError: boolean}} problem */
function problemItem({ file, line, column, message, isError }) {
  const kind = isError ? element("strong", "bad", "error") : element("strong", "warning", "warning");
  return element("li", "", kind, ` ${line > 0 ? `${file}:${line}:${column}` : file}: ${message}`);
}

/** @type {(status: Status, now: number) => void} */
function showStatus(status, now) {
  showBadge("health", status.healthy, "Healthy", "Unhealthy");
  write("about", `version ${status.version}, up for ${duration(status.uptime_seconds)}`);
  showCalls(status.calls, now);
  showStore(status.store);
  showReload(status.reload);
}

async function refresh() {
  const [status, { generation, counts }] = await Promise.all([api.status(), api.counts()]);
  const now = performance.now() / 1000;
  showStatus(status, now);
  // A restarted server numbers its generations again, so the time of the load is compared too.
  if (shownRules?.generation !== generation || shownRules.loadedAt !== status.reload.loaded_at) {
    const rules = await api.rules();
    showRules(rules.nodes);
    suggestDomains(rules.nodes);
    shownRules = { generation: rules.generation, loadedAt: status.reload.loaded_at };
  }
  if (shownRules.generation === generation) showCounts(counts, now);
  await refreshAdmin(status.admin);
}

async function poll() {
  try {
    if (!paused && (!document.hidden || !shownRules)) {
      await refresh();
      write("offline", "");
    }
  } catch (failure) {
    write("health", "Unreachable", "badge bad");
    write("offline", `The figures below are out of date, as the server cannot be read: ${api.causeOf(failure)}. Still trying.`);
  }
  setTimeout(poll, POLL_MS);
}

find("pause", HTMLElement).addEventListener("click", () => {
  paused = !paused;
  write("pause", paused ? "Resume" : "Pause", paused ? "primary" : "");
});

poll();
