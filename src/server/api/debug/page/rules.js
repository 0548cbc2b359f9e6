// The rule tree and its traffic. Only one page of rows is ever in the document.

/** @import { Count, RuleNode, Sample, TrialCount } from "./api.js" */
/** @import { Series } from "./history.js" */
import { plot } from "./charts.js";
import { element, find, reveal, write } from "./dom.js";
import { perSecond, short, whole } from "./format.js";
import { hasSamplesOf, lately, rates } from "./history.js";

/**
 * @typedef {RuleNode & {above: Rule | undefined, children: Rule[], depth: number,
 *   path: string, text: string}} Rule
 * `path` names the rule across reloads, and `text` is what the filter searches.
 * @typedef {Map<number, number[]>} Verdicts By rule, a figure for each of VERDICTS.
 * @typedef {{own: Verdicts, nested: Verdicts}} Sums
 * @typedef {{rule: Rule, node: HTMLElement, update: () => void}} Row
 */

const VERDICTS = ["allowed", "refused", "shadowed"];
const PAGE_ROWS = 100;
/** How many sets of rules a chart can span. */
const MOST_TREES = 4;

const filter = find("filter", HTMLInputElement);
const show = find("show", HTMLSelectElement);
const previous = find("previous", HTMLButtonElement);
const next = find("next", HTMLButtonElement);
const body = find("rule-rows", HTMLTableSectionElement);

/** @type {Map<number, Rule>} Parents first. */
let rules = new Map();
/** @type {Rule[]} */
let domains = [];
/** @type {Set<string>} */
let collapsed = new Set();
/** @type {Row[]} */
let rows = [];
let page = 0;

/**
 * The latest sets of rules, by their generation, so that a rule's chart goes on across a reload.
 * @type {Map<number, {rules: Map<number, Rule>, ids: Map<string, number>}>}
 */
const trees = new Map();
/** @type {Sums} Since the rules loaded. */
let totals = withNested([], rules);
/** @type {Map<number, number>} For each rule with a trial, what that would have refused. */
let trialRefusals = new Map();
/** @type {WeakMap<Sample, Sums>} */
const sumsOfSamples = new WeakMap();

/**
 * Shows a newly loaded set of rules, whose counts start again.
 * @param {RuleNode[]} nodes
 * @param {number} generation
 */
export function showRules(nodes, generation) {
  rules = new Map();
  domains = [];
  for (const node of nodes) {
    const above = node.parent === null ? undefined : rules.get(node.parent);
    const path = above ? `${above.path}\n${node.label}` : node.label;
    const dotted = path.replaceAll("\n", ".").replaceAll("=", "_");
    const text = [path, dotted, node.limited ? node.summary : "", node.source]
      .join("\n")
      .toLowerCase();
    const rule = { ...node, above, children: [], depth: above ? above.depth + 1 : 0, path, text };
    rules.set(rule.id, rule);
    (above?.children ?? domains).push(rule);
  }
  for (const old of trees.keys()) {
    if (old >= generation || !hasSamplesOf(old) || trees.size >= MOST_TREES) trees.delete(old);
  }
  trees.set(generation, { rules, ids: new Map([...rules].map(([id, rule]) => [rule.path, id])) });
  totals = withNested([], rules);
  trialRefusals = new Map();
  layOut();
}

/** @type {(counts: Count[], trials: TrialCount[]) => void} */
export function showCounts(counts, trials) {
  totals = withNested(counts, rules);
  trialRefusals = new Map(trials);
  if (show.value === "all") redrawRows();
  else layOut();
}

export function redrawRows() {
  rows.forEach((row) => row.update());
}

/** @type {(counts: Count[], tree: Map<number, Rule>) => Sums} */
function withNested(counts, tree) {
  /** @type {Verdicts} */
  const own = new Map(counts.map(([id, ...verdicts]) => [id, verdicts]));
  /** @type {Verdicts} */
  const nested = new Map();
  for (const [id, verdicts] of own) {
    for (let above = tree.get(id)?.above; above; above = above.above) {
      const sums = nested.get(above.id);
      nested.set(
        above.id,
        verdicts.map((figure, index) => figure + (sums?.[index] ?? 0)),
      );
    }
  }
  return { own, nested };
}

/** @type {(sums: Sums, id: number, inclusive: boolean, verdict: number) => number} */
function figure({ own, nested }, id, inclusive, verdict) {
  return (own.get(id)?.[verdict] ?? 0) + (inclusive ? (nested.get(id)?.[verdict] ?? 0) : 0);
}

/**
 * A sample says nothing of a rule that was not loaded then, or if it had no room for each.
 * @type {(sample: Sample, path: string, inclusive: boolean, verdict: number) => number | null}
 */
function figureIn(sample, path, inclusive, verdict) {
  const tree = trees.get(sample.generation);
  const id = tree?.ids.get(path);
  if (!tree || id === undefined || sample.rules === null) return null;
  const sums = sumsOfSamples.get(sample) ?? withNested(sample.rules, tree.rules);
  sumsOfSamples.set(sample, sums);
  return figure(sums, id, inclusive, verdict);
}

/** @type {(path: string, inclusive: boolean) => Record<string, Series>} */
function histories(path, inclusive) {
  /** @type {Record<string, Series>} */
  const lines = {};
  VERDICTS.forEach((name, verdict) => {
    lines[name] = rates((sample) => figureIn(sample, path, inclusive, verdict));
  });
  return lines;
}

/** The rules that pass the filters, with those above them, in tree order. */
function listed() {
  // `explain` prints a rule as `user,action=buy (shop.yaml:8): 5 per minute`.
  const words = filter.value
    .toLowerCase()
    .split(/\):|[\s,;()]/)
    .filter(Boolean);
  const wanted = show.value;
  /** @type {(rule: Rule) => boolean} */
  const hasWantedTraffic = (rule) => {
    const [allowed = 0, refused = 0, shadowed = 0] = totals.own.get(rule.id) ?? [];
    const unenforced = shadowed + (trialRefusals.get(rule.id) ?? 0);
    return wanted === "all" || refused + unenforced + (wanted === "used" ? allowed : 0) > 0;
  };
  /** @type {Rule[]} */
  const list = [];
  /** @type {(rule: Rule) => void} */
  const visit = (rule) => {
    const end = list.push(rule);
    rule.children.forEach(visit);
    if (
      list.length === end &&
      !(hasWantedTraffic(rule) && words.every((word) => rule.text.includes(word)))
    )
      list.pop();
    else if (collapsed.has(rule.path)) list.length = end;
  };
  domains.forEach(visit);
  return list;
}

function layOut() {
  const list = listed();
  const lastPage = Math.max(Math.ceil(list.length / PAGE_ROWS) - 1, 0);
  page = Math.min(page, lastPage);
  const first = page * PAGE_ROWS;
  const shown = list.slice(first, first + PAGE_ROWS);

  // Rows that stay are not moved, so that they keep the focus and any selection.
  const old = new Map(rows.map((row) => [row.rule, row]));
  rows = shown.map((rule) => old.get(rule) ?? rowOf(rule));
  old.forEach((row) => rows.includes(row) || row.node.remove());
  rows.forEach((row, index) => {
    if (!row.node.isConnected) body.insertBefore(row.node, body.children[index] ?? null);
    row.update();
  });

  const empty = rules.size > 0 ? "No rule matches." : "No rules are loaded.";
  write(
    "rule-count",
    list.length > 0
      ? `Rows ${whole(first + 1)}–${whole(first + shown.length)} of ${whole(list.length)}`
      : empty,
  );
  [previous.disabled, next.disabled] = [page === 0, page === lastPage];
  [previous, next].forEach((button) => reveal(button.id, lastPage > 0));
}

/** @type {(rule: Rule) => Row} */
function rowOf(rule) {
  const twist = rule.children.length > 0 ? twistOf(rule) : undefined;
  const isPattern = rule.above && rule.match !== "exact";
  const place = element(
    "small",
    "",
    isPattern ? `${rule.match} · ` : "",
    rule.source.replace(/^.*\/(?=[^/]+:\d+$)/, ""),
  );
  const name = element("div", "", element("span", "code", rule.label), place);
  name.title = `${rule.path.replaceAll("\n", " › ")}\n${rule.source}`;
  const branch = element("div", "branch", twist ?? element("span", "twist"), name);
  branch.style.setProperty("--depth", String(rule.depth));
  const heading = element("th", "", branch);
  heading.scope = "row";

  const figures = VERDICTS.map(() => ({ rate: element("span", ""), total: element("small", "") }));
  const cells = figures.map(({ rate, total }) => element("td", "number", rate, total));
  const chart = element("div", "chart");
  const trial = element("small", "trial");
  const limit = element("td", "", rule.limited ? rule.summary : "", trial);
  const node = element(
    "tr",
    rule.above ? "" : "domain",
    heading,
    limit,
    ...cells,
    element("td", "trend", chart),
  );

  const update = () => {
    const isCollapsed = collapsed.has(rule.path);
    const inclusive = isCollapsed || !rule.limited;
    const history = histories(rule.path, inclusive);
    twist?.setAttribute("aria-expanded", String(!isCollapsed));
    VERDICTS.forEach((name, verdict) => {
      const rate = lately(history[name]);
      const total = figure(totals, rule.id, inclusive, verdict);
      write(
        figures[verdict].rate,
        perSecond(total > 0 || rate ? rate : null),
        rate ? name : "idle",
      );
      write(figures[verdict].total, total > 0 ? short(total) : "");
    });
    const refusals = trialRefusals.get(rule.id);
    write(trial, refusals === undefined ? "" : `The trial would have refused ${whole(refusals)}`);
    plot(chart, history, short);
  };
  return { rule, node, update };
}

/** @type {(rule: Rule) => HTMLElement} */
function twistOf(rule) {
  const button = element("button", "twist");
  button.setAttribute("aria-label", `Rules nested in ${rule.label}`);
  button.addEventListener("click", () => {
    if (!collapsed.delete(rule.path)) collapsed.add(rule.path);
    layOut();
  });
  return button;
}

/** @type {(closed: Rule[]) => void} */
function startOver(closed) {
  [collapsed, page] = [new Set(closed.map((rule) => rule.path)), 0];
  layOut();
}

/** @type {(pages: number) => void} */
function turn(pages) {
  page += pages;
  layOut();
  filter.scrollIntoView({ block: "nearest" });
}

// A new filter opens everything, so that no match is hidden.
filter.addEventListener("input", () => startOver([]));
show.addEventListener("change", () => startOver([]));
find("expand", HTMLElement).addEventListener("click", () => startOver([]));
find("collapse", HTMLElement).addEventListener("click", () =>
  startOver([...rules.values()].filter((rule) => rule.children.length > 0)),
);
previous.addEventListener("click", () => turn(-1));
next.addEventListener("click", () => turn(1));
