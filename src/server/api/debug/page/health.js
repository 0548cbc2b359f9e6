// The header's badge, which names the worst of what is true, and the list of all that is.

/** @import { Sample, Status } from "./api.js" */
import { element, showList, write } from "./dom.js";
import { lately, rates } from "./history.js";

/** @typedef {{name: string, severity: "bad" | "warning", detail: string}} Trouble */

/** How long the header remembers a call. */
const RECENT_SECONDS = 10;

/** @type {Record<string, string>} By BACKEND_FAILURE_MODE. */
export const WITHOUT_A_STORE = {
  error: "fail",
  allow: "are allowed",
  deny: "are refused",
  local: "are counted by this replica alone",
};

/** @type {(count: (sample: Sample) => number) => boolean} */
const happened = (count) => Boolean(lately(rates(count), RECENT_SECONDS));

/**
 * The worst comes first.
 * @param {Status} status
 */
function troubles({ problem, store, reload, has_domains }) {
  const fate = WITHOUT_A_STORE[store.failure_mode];
  const hasRules = reload.loaded_at !== null;
  /** @type {Trouble[]} */
  const found = [];
  /** @type {(severity: Trouble["severity"], name: string, detail: string) => void} */
  const add = (severity, name, detail) => void found.push({ name, severity, detail });

  if (!store.up) {
    const isPartly = store.nodes.some((node) => node.up);
    add("bad", isPartly ? "Store partly down" : "Store down", `Calls that need it ${fate}.`);
  }
  if (!hasRules) add("bad", "No rules", "None have loaded, so every call fails.");
  else if (!has_domains)
    add("bad", "No rules", "Their source has no domain, so nothing is limited.");
  if (problem !== null) add("bad", "Unhealthy", `The health check fails: ${problem}.`);
  if (happened((sample) => sample.shed_calls)) {
    add("bad", "Shedding calls", "This replica is overloaded, and turns calls away.");
  }
  if (happened((sample) => sample.failed_calls - sample.shed_calls)) {
    add("bad", "Calls failing", "Some calls get an error, and no verdict.");
  }
  if (store.up && happened((sample) => sample.failure_mode)) {
    add("warning", "Store failing", `Calls that it fails, or answers too late, ${fate}.`);
  }
  if (hasRules && reload.errors.length > 0) {
    add("warning", "Rules stale", "The latest rules did not load. The earlier ones are in force.");
  }
  const hasMatches = happened((sample) => Math.max(...sample.verdicts));
  if (store.up && !hasMatches && happened((sample) => sample.unmatched)) {
    add("warning", "Nothing matches", "Descriptors are arriving, and no rule is counting them.");
  }
  return found;
}

/** @type {(trouble: Trouble) => HTMLElement} */
function troubleItem({ name, severity, detail }) {
  return element("li", "", element("strong", severity, `${name}.`), ` ${detail}`);
}

/** @param {Status} status */
export function showHealth(status) {
  const found = troubles(status);
  const { name, severity } = found[0] ?? { name: "Healthy", severity: "good" };
  write("health", name, `badge ${severity}`);
  write("offline", "");
  showList("troubles", found, troubleItem);
}

/** @param {string} cause */
export function showUnreachable(cause) {
  write("health", "Unreachable", "badge bad");
  write("offline", `The server cannot be read, so this page is out of date: ${cause}. Retrying.`);
  showList("troubles", [], troubleItem);
}
