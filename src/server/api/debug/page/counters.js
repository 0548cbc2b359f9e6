// The clients of a domain, by how full their counters are.

/** @import { Counter, CounterQuery } from "./api.js" */
/** @import { Item } from "./clients.js" */
import { isUnlocked, onChange, withToken } from "./access.js";
import { gaugeOf } from "./answers.js";
import * as api from "./api.js";
import { ClientList } from "./clients.js";
import { element, find, reveal, withCode, write } from "./dom.js";
import { clockTime, duration, whole } from "./format.js";

const MOST_ROWS = 50;
/** A scan loads the store, so a long one goes on only when it is asked to. */
const PAGES_UNASKED = 10;
/** A scan of so few pages is cheap enough to repeat. */
const FEW_PAGES = 3;
const REPEAT_MS = 3000;
const TYPING_MS = 250;

const domain = find("counter-domain", HTMLSelectElement);
const search = find("counter-search", HTMLInputElement);
const show = find("counter-show", HTMLSelectElement);
const list = new ClientList("counter-rows", () => void start());

/**
 * @typedef {{query: CounterQuery, counters: Counter[], reasons: Set<string>, scanned: number,
 *   pages: number, complete: boolean, endedAt?: number}} Scan
 * @type {Scan | undefined}
 */
let current;
/** @type {number | undefined} */
let typing;

/** @param {string[]} names */
export function offerDomains(names) {
  const chosen = domain.value;
  domain.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  if (domain.value !== chosen) startOver();
}

export async function refreshCounters() {
  const isDue = current?.endedAt !== undefined && performance.now() - current.endedAt > REPEAT_MS;
  if (isDue && (current?.pages ?? 0) <= FEW_PAGES && !current?.query.cursor) await start();
}

function startOver() {
  list.clear();
  reveal("counters", false);
  start();
}

async function start() {
  current = undefined;
  if (!isUnlocked() || domain.value === "") {
    ["counter-state", "counter-problem", "counter-notes"].forEach((id) => write(id, ""));
    return;
  }
  const query = {
    domain: domain.value,
    search: search.value.trim().replace(/,\s+/g, ",") || undefined,
    over: show.value.endsWith("%") ? show.value : undefined,
    blocked: show.value === "blocked",
    top: MOST_ROWS,
  };
  current = { query, counters: [], reasons: new Set(), scanned: 0, pages: 0, complete: false };
  await read(current, PAGES_UNASKED);
}

/** @type {(counter: Counter) => string} */
const keyOf = (counter) => `${counter.rule}\n${counter.descriptor}\n${counter.override?.window}`;

/** @type {(scan: Scan, mostPages: number) => Promise<void>} */
async function read(scan, mostPages) {
  scan.endedAt = undefined;
  reveal("counter-more", false);
  try {
    do {
      const page = await withToken((token) => api.counters(scan.query, token));
      if (!page || scan !== current) return;
      const merged = new Map([...scan.counters, ...page.counters].map((it) => [keyOf(it), it]));
      scan.counters = [...merged.values()]
        .sort((a, b) => b.fullness - a.fullness)
        .slice(0, MOST_ROWS);
      page.reasons.forEach((reason) => scan.reasons.add(reason));
      if (scan.pages === 0)
        write("counter-notes", page.notes.map((it) => `Note: ${it}.`).join(" "));
      scan.scanned += page.scanned;
      scan.pages += 1;
      scan.complete = page.complete;
      scan.query.cursor = page.next ?? undefined;
      if (scan.pages > FEW_PAGES) write("counter-state", `Read ${whole(scan.scanned)} keys…`);
    } while (scan.query.cursor && scan.pages < mostPages);
  } catch (failure) {
    if (scan !== current) return;
    scan.reasons.add(api.causeOf(failure));
  }
  scan.endedAt = performance.now();
  showScan(scan);
}

/** @param {Scan} scan */
function showScan({ query, counters, reasons, scanned, complete }) {
  list.show(counters.map((counter) => itemOf(counter, query.domain)));
  reveal("counters", !list.isEmpty);
  reveal("counter-more", Boolean(query.cursor));
  const causes = [...reasons];
  if (query.cursor) causes.push(`only the first ${whole(scanned)} keys have been read`);
  write("counter-problem", complete ? "" : `This list is incomplete: ${causes.join("; ")}.`);
  const clients = counters.length === 1 ? "1 client" : `${counters.length} clients`;
  const amount = counters.length === MOST_ROWS ? `The ${MOST_ROWS} fullest` : clients;
  write("counter-state", `${amount}, at ${clockTime()}`);
}

/** @type {(counter: Counter, domain: string) => Item} */
function itemOf(counter, domain) {
  const { descriptor, rule, exception, shared_by, warnings = [] } = counter;
  const about = [rule ?? "override"];
  if (counter.shadow) about.push("shadow mode");
  if (shared_by) about.push("shared");
  if (exception) about.push(exception.note ? `exception: ${exception.note}` : "exception");
  const isResettable =
    counter.limits.length > 0 && !counter.banned && warnings.length === 0 && rule !== null;
  const doubts = () => warnings.map((warning) => element("small", "warning", ...withCode(warning)));
  return {
    key: keyOf(counter),
    name: descriptor,
    about: about.join(" · "),
    request: isResettable ? { domain, descriptors: [descriptor] } : undefined,
    figures: () => [...figuresOf(counter), ...doubts()],
  };
}

/** @type {(counter: Counter) => (Node | string)[]} */
function figuresOf({ limits, banned, exception, override }) {
  if (banned) {
    const left = exception?.expires_in_seconds ?? null;
    return [element("strong", "bad", left === null ? "Banned" : `Banned for ${duration(left)}`)];
  }
  if (override) return [`${whole(override.used)} used of an override`];
  return limits.length > 0 ? limits.map(gaugeOf) : ["Unlimited"];
}

onChange(() => {
  search.value = "";
  startOver();
});
[domain, show].forEach((field) => field.addEventListener("change", startOver));
search.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(startOver, TYPING_MS);
});
find("counter-refresh", HTMLElement).addEventListener("click", startOver);
find("counter-more", HTMLElement).addEventListener(
  "click",
  () => current && read(current, Infinity),
);
