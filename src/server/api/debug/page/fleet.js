// The replicas, and those that differ from the rest.

/** @import { Replica, Replicas } from "./api.js" */
import { load, onChange } from "./access.js";
import * as api from "./api.js";
import { element, find, showList, write } from "./dom.js";
import { duration, short } from "./format.js";

/** @type {(keyof Replica["rates"])[]} */
const RATES = ["calls", "allowed", "refused", "unmatched"];

/** @type {(answer: {replicas: number}) => string} Whose figures an answer holds. */
export const scopeOf = ({ replicas }) => (replicas > 1 ? `Fleet of ${replicas}` : "This replica");

/**
 * Tells whether a replica is not as most are. In a tie, none is.
 * @param {Replica[]} replicas
 * @param {"rules_hash" | "version" | "key_format"} field
 * @returns {(replica: Replica) => boolean}
 */
function differsIn(replicas, field) {
  const counts = new Map();
  replicas.forEach((it) => counts.set(it[field], (counts.get(it[field]) ?? 0) + 1));
  const [[usual, most], [, next] = [null, 0]] = [...counts].sort((a, b) => b[1] - a[1]);
  return (replica) => replica[field] !== usual || most === next;
}

/** @type {(label: string, className: string, ...parts: (Node | string)[]) => HTMLElement} */
function cell(label, className, ...parts) {
  const made = element("td", className, ...parts);
  made.dataset.label = label;
  return made;
}

/** @type {(rates: (name: keyof Replica["rates"]) => number) => HTMLElement[]} */
const rateCells = (rates) => RATES.map((name) => cell(`${name}/s`, "number", short(rates(name))));

/** @param {Replicas} answer */
function showFleet({ replicas, answered_by, warnings }) {
  const hasOtherRules = differsIn(replicas, "rules_hash");
  const hasOtherVersion = differsIn(replicas, "version");
  /** @type {(replica: Replica) => HTMLElement} */
  const rowOf = (replica) => {
    const own = replica.id === answered_by ? "this one · " : "";
    const age = element("small", "", `${own}up for ${duration(replica.uptime_seconds)}`);
    const name = element("th", "", element("span", "code", replica.name), age);
    name.scope = "row";
    const stateClass = replica.state === "healthy" ? "good" : "bad";
    const differs = (/** @type {boolean} */ is) =>
      is ? [element("span", "badge warning", "differs")] : [];
    const hash = element("span", "code", replica.rules_hash ?? "none");
    return element(
      "tr",
      "",
      name,
      cell("state", stateClass, replica.state, element("small", "", replica.problem ?? "")),
      cell("version", "", `${replica.version} `, ...differs(hasOtherVersion(replica))),
      cell(
        "rules",
        "",
        hash,
        " ",
        ...differs(hasOtherRules(replica)),
        element("small", "", replica.rules),
      ),
      ...rateCells((rate) => replica.rates[rate]),
    );
  };
  // A redraw would drop the name that the reader is copying.
  const body = find("replica-rows", HTMLElement);
  if (!body.contains(getSelection()?.focusNode ?? null) || getSelection()?.isCollapsed) {
    body.replaceChildren(...replicas.map(rowOf));
  }
  const sums = rateCells((rate) => replicas.reduce((sum, it) => sum + it.rates[rate], 0));
  const all = Object.assign(element("th", "", "All"), { colSpan: 4, scope: "row" });
  find("replica-sums", HTMLElement).replaceChildren(...(replicas.length > 1 ? [all, ...sums] : []));
  write("fleet-scope", scopeOf({ replicas: replicas.length }));

  const names = (/** @type {(replica: Replica) => boolean} */ test) =>
    replicas.filter(test).map((it) => it.name);
  const findings = Object.entries({
    "Other rules": names(hasOtherRules),
    "Another version": names(hasOtherVersion),
    "Another CACHE_KEY_FORMAT": names(differsIn(replicas, "key_format")),
    "In trouble": names((it) => it.state !== "healthy"),
  }).filter(([, those]) => those.length > 0);
  showList("fleet-findings", findings, ([what, those]) =>
    element("li", "", element("strong", "warning", `${what}:`), ` ${those.join(", ")}`),
  );
  write(
    "fleet-link",
    findings.length > 0 ? "Fleet !" : "Fleet",
    findings.length > 0 ? "warning" : "",
  );
  return warnings.map((warning) => `Note: ${warning}.`).join(" ");
}

export const loadFleet = () => load("fleet-problem", api.replicas, showFleet);

onChange(() => {
  ["replica-rows", "replica-sums"].forEach((id) => find(id, HTMLElement).replaceChildren());
  showList("fleet-findings", [], () => element("li", ""));
  write("fleet-link", "Fleet", "");
});
