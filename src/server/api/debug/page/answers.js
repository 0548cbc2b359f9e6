// Draws what the server says of one descriptor: its explanation, its usage, and its reset.

/** @import { Explanation, LimitUsage, Reached, Step, Usage } from "./api.js" */
import { element, withCode } from "./dom.js";
import { duration, whole } from "./format.js";

/** From this share of a limit on, its gauge warns. */
const NEARLY_FULL = 0.8;

/** @type {(label: string, ...parts: (Node | string)[]) => HTMLElement[]} */
const fact = (label, ...parts) => [element("dt", "", label), element("dd", "", ...parts)];

/** @type {(descriptor: string, facts: HTMLElement[][]) => HTMLElement} */
const sheet = (descriptor, facts) =>
  element("article", "", element("h3", "code", descriptor), element("dl", "", ...facts.flat()));

/** @type {(counter: string | null, reasons: string[]) => HTMLElement[][]} */
function counterOrWhyNot(counter, reasons) {
  const why = reasons.map((reason) => fact("No limit", ...withCode(reason)));
  return counter === null ? why : [fact("Counter", element("code", "", counter)), ...why];
}

/** @type {(explanation: Explanation) => HTMLElement} */
export function explanationOf(explanation) {
  const { descriptor, walk, rule, replaces, replaced_by, counter, trial, reasons } = explanation;
  /** @type {(step: Step, depth: number) => HTMLElement[]} */
  const level = ({ entry, matched }, depth) => {
    const outcome = matched
      ? [element("code", "", matched.rule), element("span", "muted", ` (${matched.by})`)]
      : ["nothing"];
    return fact(`Level ${depth + 1}`, element("code", "", entry), " matches ", ...outcome);
  };
  /** @type {(label: string, reached: Reached) => HTMLElement[]} */
  const about = (label, reached) =>
    fact(
      label,
      element("strong", "", reached.summary),
      element("small", "", `${reached.rule} · ${reached.source}`),
    );
  return sheet(descriptor, [
    ...walk.map(level),
    ...(rule ? [about("Rule", rule)] : []),
    ...replaces.map((other) => about("Replaces", other)),
    ...replaced_by.map((other) => about("Replaced by", other)),
    ...(trial?.limits ?? []).map((limit) => fact("Trial", limit)),
    ...counterOrWhyNot(counter, reasons),
  ]);
}

/** @param {LimitUsage[]} limits After a reset. */
function clearedOf(limits) {
  if (limits.some((limit) => limit.cleared === undefined)) return "Done.";
  if (limits.some((limit) => limit.lifted_block_seconds)) return "Lifted a block.";
  const hits = Math.max(...limits.map((limit) => limit.cleared ?? 0));
  if (hits === 0) return "There was nothing to clear.";
  return `Cleared ${whole(hits)} ${hits === 1 ? "hit" : "hits"}.`;
}

/** @type {(usage: Usage) => HTMLElement} */
export function outcomeOfReset({ descriptor, counter, trial, limits, reasons, warnings = [] }) {
  if (counter === null && !trial) {
    return element(
      "p",
      "warning",
      ...withCode(`Nothing to reset for ${descriptor}: ${reasons.join("; ")}`),
    );
  }
  const cleared = clearedOf(counter === null ? (trial?.limits ?? []) : limits);
  const caveats = warnings.flatMap((warning) => withCode(` But ${warning}.`));
  const className = warnings.length > 0 ? "warning" : "good";
  return element("p", className, `Reset ${descriptor}. ${cleared}`, ...caveats);
}

/** @type {(usage: Usage) => HTMLElement} */
export function usageOf(usage) {
  const { descriptor, rule, source, counter, limits, exception, reasons, warnings = [] } = usage;
  const doubts = exception?.problem ? [exception.problem, ...warnings] : warnings;
  return sheet(descriptor, [
    ...(rule === null
      ? []
      : [fact("Rule", element("code", "", rule), element("small", "", source ?? ""))]),
    ...(exception
      ? [fact("Exception", exception.limit, element("small", "", exception.note ?? ""))]
      : []),
    ...(usage.shared_by ? [fact("Shared by", element("code", "", usage.shared_by))] : []),
    ...limits.map((limit) => fact("Limit", gaugeOf(limit))),
    ...(usage.trial?.limits ?? []).map((limit) => fact("Trial", gaugeOf(limit))),
    ...counterOrWhyNot(counter, reasons),
    ...doubts.map((doubt) => fact("Warning", ...withCode(doubt))),
  ]);
}

/** @type {(usage: LimitUsage) => HTMLElement} */
export function gaugeOf({
  limit,
  used,
  capacity,
  remaining,
  reset_seconds,
  held,
  blocked_seconds,
}) {
  const inUse = `${whole(used)} used${held > 0 ? ` (${whole(held)} held by leases)` : ""}`;
  const isBlocked = blocked_seconds > 0;
  const wait = isBlocked
    ? `blocked for ${duration(blocked_seconds)}`
    : `resets in ${duration(reset_seconds)}`;
  const share = isBlocked || remaining === 0 ? 1 : used / capacity;
  const level = share >= NEARLY_FULL ? "warning" : "good";
  const meter = Object.assign(element("meter", share === 1 ? "bad" : level), { value: share });
  return element("label", "gauge", `${limit}: ${inUse}, ${whole(remaining)} left, ${wait}`, meter);
}
