// What is not being limited: descriptors that reach no rule, and rules that none reach.

/** @import { Unmatched, UnmatchedDescriptor, UnreachedRule } from "./api.js" */
import { element, reveal, showList, withCode, write } from "./dom.js";
import { whole } from "./format.js";

/** @type {(unmatched: Omit<UnmatchedDescriptor, "idle_seconds">) => HTMLElement} */
function descriptorItem({ domain, descriptor, count, reasons }) {
  const name = element("span", "code", descriptor);
  const times = count === 1 ? "once" : `${whole(count)} times`;
  const why = reasons.map((reason) => element("p", "small", ...withCode(reason)));
  return element("li", "", name, element("small", "", `${domain} · ${times}`), ...why);
}

/** @type {(rule: UnreachedRule) => HTMLElement} */
function ruleItem({ domain, rule, source, summary }) {
  const about = element("small", "", `${domain} · ${summary} · ${source}`);
  return element("li", "", element("span", "code", rule), about);
}

/** @param {Unmatched | undefined} report There is none while the page is locked. */
export function showUnmatched(report) {
  const { descriptors = [], unreached_rules = [], unreached_total = 0 } = report ?? {};
  reveal("unmatched-locked", !report);
  reveal("unmatched-lists", Boolean(report));
  reveal("no-unmatched", descriptors.length === 0);
  reveal("no-unreached", unreached_total === 0);
  // An age that ticks would redraw the list, and drop a selection, every second.
  const steady = descriptors.map((each) => ({ ...each, idle_seconds: 0 }));
  showList("unmatched", steady, descriptorItem);
  showList("unreached", unreached_rules, ruleItem);
  const more = unreached_total - unreached_rules.length;
  write("more-unreached", more > 0 ? `And ${whole(more)} more.` : "");
}
