// Polls the server, and shows its traffic, store and last reload.

/** @import { Diagnostic, Reload, Status, Store, StoreNode } from "./api.js" */
/** @import { Series } from "./history.js" */
import { isUnlocked, onChange, showAccess } from "./access.js";
import * as api from "./api.js";
import { plot } from "./charts.js";
import { offerDomains, refreshCounters } from "./counters.js";
import { element, find, reveal, showList, write } from "./dom.js";
import { loadExceptions } from "./exceptions.js";
import { loadFleet } from "./fleet.js";
import { duration, milliseconds, perSecond, short, whole } from "./format.js";
import { WITHOUT_A_STORE, showHealth, showUnreachable } from "./health.js";
import * as history from "./history.js";
import { loadRefused, loadRefusedByTrials } from "./refused.js";
import { redrawRows, showCounts, showRules } from "./rules.js";
import { suggestDomains } from "./tools.js";
import { loadUnmatched } from "./unmatched.js";

const POLL_MS = 1000;
const MOST_OFFERED_DOMAINS = 1000;

/** @type {number | undefined} The generation of the rules on show. */
let shownRules;
let paused = false;
let hasRules = false;
let hasTrials = false;

/** @type {(id: string, isGood: boolean, good: string, bad: string) => void} */
function showBadge(id, isGood, good, bad) {
  write(id, isGood ? good : bad, isGood ? "badge good" : "badge bad");
}

/** @type {(chart: string, lines: Record<string, Series>) => void} */
function showRates(chart, lines) {
  for (const [name, values] of Object.entries(lines)) {
    write(`${name}-rate`, short(history.lately(values)));
  }
  plot(find(chart, HTMLElement), lines, perSecond);
}

function showTraffic() {
  showRates("traffic-chart", {
    allowed: history.rates((sample) => sample.verdicts[0]),
    refused: history.rates((sample) => sample.verdicts[1]),
    shadowed: history.rates((sample) => sample.verdicts[2]),
    unmatched: history.rates((sample) => sample.unmatched),
    "failure-mode": history.rates((sample) => sample.failure_mode),
  });
  showRates("call-chart", {
    call: history.rates((sample) => sample.calls),
    "refused-call": history.rates((sample) => sample.refused_calls),
    failed: history.rates((sample) => sample.failed_calls),
    shed: history.rates((sample) => sample.shed_calls),
  });
  const latency = history.series((sample) => sample.store_latency_ms);
  plot(find("store-chart", HTMLElement), { latency }, milliseconds);
}

/** @param {Store} store */
function showStore({ description, failure_mode, up, nodes }) {
  const working = nodes.filter((node) => node.up);
  const down = nodes.filter((node) => !node.up);
  const isPartly = working.length > 0 && down.length > 0;
  showBadge("store-state", up, "Up", isPartly ? `${down.length} of ${nodes.length} down` : "Down");
  // A single node's name says all that the description would.
  write("store", nodes.some((node) => node.name === description) ? "" : description);
  write("store-failure", up ? "" : `Calls that need it ${WITHOUT_A_STORE[failure_mode]}.`);
  showList("store-nodes", [...down, ...working], nodeItem);
  reveal("store-chart", nodes.length > 0);
}

/** @param {StoreNode} node */
function nodeItem({ name, up, error, latency_ms }) {
  if (!up) {
    return element("li", "bad", error?.includes(name) ? error : `${name}: ${error ?? "down"}`);
  }
  // A node that has had no call reports 0.
  const latency = milliseconds(latency_ms || null);
  return element("li", "", element("span", "", name), element("span", "", latency));
}

/** @param {number} seconds Since the Unix epoch. */
function moment(seconds) {
  const date = new Date(seconds * 1000);
  return date.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}

/** @param {Reload} reload */
function showReload({ source, summary, loaded_at, attempted_at, errors, warnings }) {
  const failed = errors.length > 0;
  showBadge("reload-state", hasRules && !failed, "Loaded", failed ? "Failed" : "Waiting");
  write("reload-summary", hasRules ? summary : "No rules yet");
  write("reload-source", `From ${source}`);
  write("reload-time", loaded_at === null ? "" : `In force since ${moment(loaded_at)}`);

  const when = attempted_at === null ? "" : ` of ${moment(attempted_at)}`;
  const meanwhile = hasRules ? " The earlier rules stay in force." : "";
  write("reload-failure", failed ? `The load${when} failed.${meanwhile}` : "");
  const problems = [
    ...errors.map((error) => ({ ...error, isError: true })),
    ...warnings.map((warning) => ({ ...warning, isError: false })),
  ];
  reveal("problems", problems.length > 0);
  showList("problem-list", problems, problemItem);
}

/** @param {Diagnostic & {isError: boolean}} problem */
function problemItem({ file, line, column, message, isError }) {
  const kind = element("strong", isError ? "bad" : "warning", isError ? "error" : "warning");
  const place = line > 0 ? `${file}:${line}:${column}` : file;
  return element("li", "", kind, ` ${place}: ${message}`);
}

/** @param {Status} status */
function showStatus(status) {
  hasRules = status.reload.loaded_at !== null;
  showAccess(status.admin);
  const scope = status.store.is_shared ? "Fleet" : "This replica";
  ["counters-scope", "exceptions-scope", "usage-scope"].forEach((id) => write(id, scope));
  write(
    "about",
    `${status.name}, version ${status.version}, up for ${duration(status.uptime_seconds)}`,
  );
  write("call-p50", milliseconds(status.calls.p50_ms));
  write("call-p99", milliseconds(status.calls.p99_ms));
  showTraffic();
  showStore(status.store);
  showReload(status.reload);
}

/** @param {number[]} verdicts */
function showOverrides(verdicts) {
  const [allowed, refused, shadowed] = verdicts.map(whole);
  const figures = `${allowed} allowed, ${refused} refused and ${shadowed} shadowed`;
  const text = `Overrides, which have no rule: ${figures} since the start.`;
  write("overrides", verdicts.some(Boolean) ? text : "");
}

async function refreshRules() {
  const { generation, counts, trials, overrides } = await api.counts();
  if (shownRules !== generation) {
    const rules = await api.rules();
    showRules(rules.nodes, rules.generation);
    const roots = rules.nodes.filter((node) => node.parent === null);
    const domains = roots.slice(0, MOST_OFFERED_DOMAINS).map((node) => node.label);
    suggestDomains(domains);
    offerDomains(domains);
    shownRules = rules.generation;
  }
  if (shownRules === generation) showCounts(counts, trials);
  showOverrides(overrides);
  hasTrials = trials.length > 0;
  reveal("trials", hasTrials);
}

/** A paused page still tells the truth about the server's health. */
async function refreshHealth() {
  try {
    const status = await api.status();
    // A restarted server numbers its generations again.
    if (await history.update()) shownRules = undefined;
    showHealth(status);
    if (paused) return;
    showStatus(status);
    await refreshRules();
  } catch (failure) {
    showUnreachable(api.causeOf(failure));
    history.noteNoAnswer();
    showTraffic();
    redrawRows();
  }
}

async function refreshAdmin() {
  if (!isUnlocked()) return;
  const loads = [loadFleet, loadRefused];
  if (hasRules) loads.push(loadUnmatched, loadExceptions);
  if (hasTrials) loads.push(loadRefusedByTrials);
  // One at a time, which leaves the browser connections to ask about health on.
  for (const load of loads) await load();
}

/** @param {() => Promise<unknown> | void} refresh */
async function poll(refresh) {
  if (!document.hidden || shownRules === undefined) await refresh();
  setTimeout(() => poll(refresh), POLL_MS);
}

find("pause", HTMLElement).addEventListener("click", () => {
  paused = !paused;
  write("pause", paused ? "Resume" : "Pause", paused ? "primary" : "");
});

onChange(refreshAdmin);
// Each has its own turn, so that a store that is slow holds up no other.
poll(refreshHealth);
poll(() => (paused ? undefined : refreshAdmin()));
poll(() => (paused ? undefined : refreshCounters()));
