// What is not being limited: descriptors that reach no rule, and rules that none reach.

/** @import { Unmatched, UnmatchedGroup, UnreachedRule } from "./api.js" */
import { load, onChange } from "./access.js";
import * as api from "./api.js";
import { element, find, reveal, showList, withCode, write } from "./dom.js";
import { scopeOf } from "./fleet.js";
import { duration, whole } from "./format.js";

/** @type {(group: Pick<UnmatchedGroup, "descriptor" | "reasons">) => HTMLElement} */
function groupItem({ descriptor, reasons }) {
  const why = reasons.map((reason) => element("p", "small", ...withCode(reason)));
  return element("li", "", element("span", "code", descriptor), element("small", ""), ...why);
}

/** @param {UnmatchedGroup} group */
function figuresOf({ domain, count, others, idle_seconds }) {
  const times = count === 1 ? "once" : `${whole(count)} times`;
  const alike = others > 0 ? `, with ${whole(others)} or more like it` : "";
  return `${domain} · ${times}${alike} · last ${duration(idle_seconds)} ago`;
}

/** @type {(rule: UnreachedRule) => HTMLElement} */
function ruleItem({ domain, rule, source, summary }) {
  const about = element("small", "", `${domain} · ${summary} · ${source}`);
  return element("li", "", element("span", "code", rule), about);
}

/** @param {Unmatched} [report] There is none while the page is locked. */
function showUnmatched(report) {
  const { groups = [], unreached_rules = [], unreached_total = 0 } = report ?? {};
  reveal("unmatched-lists", Boolean(report));
  reveal("no-unmatched", groups.length === 0);
  reveal("no-unreached", unreached_total === 0);
  write("unmatched-scope", report ? scopeOf(report) : "");
  // Figures that tick are written in place, as a redraw would drop the reader's selection.
  showList(
    "unmatched",
    groups.map(({ descriptor, reasons }) => ({ descriptor, reasons })),
    groupItem,
  );
  const places = find("unmatched", HTMLElement).querySelectorAll("li > small");
  groups.forEach((group, index) => write(places[index], figuresOf(group)));
  showList("unreached", unreached_rules, ruleItem);
  const more = unreached_total - unreached_rules.length;
  write("more-unreached", more > 0 ? `And ${whole(more)} more.` : "");
}

export const loadUnmatched = () => load("unmatched-problem", api.unmatched, showUnmatched);

onChange(showUnmatched);
