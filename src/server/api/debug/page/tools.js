// The box that explains a request, and all that needs the admin token.

/** @import { Client, Explanation, LimitUsage, Reached, Request } from "./api.js" */
/** @import { RuleNode, Status, Step, Usage } from "./api.js" */
import * as api from "./api.js";
import { element, find, reveal, withCode, write } from "./dom.js";
import { hideExceptions, loadExceptions } from "./exceptions.js";
import { duration, whole } from "./format.js";
import { showTrialClients } from "./trials.js";
import { showUnmatched } from "./unmatched.js";

const MOST_SUGGESTED_DOMAINS = 200;

const domain = find("domain", HTMLInputElement);
const descriptors = find("descriptors", HTMLTextAreaElement);
const answer = find("answer", HTMLElement);
const tokenField = find("token", HTMLInputElement);
const clientRows = find("client-rows", HTMLTableSectionElement);
const message = find("admin-message", HTMLElement);

/** Never stored, so closing or reloading the page forgets it. */
let token = "";
let serverHasToken = false;
let questions = 0;
let resets = 0;
/** @type {Map<string, {node: HTMLElement, refusals: HTMLElement}>} By their request. */
const clients = new Map();

/** @param {RuleNode[]} nodes */
export function suggestDomains(nodes) {
  const names = nodes.filter((node) => node.parent === null).map((node) => node.label);
  find("domains", HTMLElement).replaceChildren(
    ...names.slice(0, MOST_SUGGESTED_DOMAINS).map((name) => new Option(name, name)),
  );
  if (names.length === 1 && document.activeElement !== domain) domain.value ||= names[0];
}

/** @type {(status: Status, hasTrials: boolean) => Promise<void>} */
export async function refreshAdmin({ admin, reload }, hasTrials) {
  const hasRules = reload.loaded_at !== null;
  serverHasToken = admin;
  reveal("trials", hasTrials);
  if (token) await asAdmin(loadClients);
  if (token && hasTrials) await asAdmin(loadTrialClients);
  if (token && hasRules) await asAdmin(loadUnmatched);
  if (token && hasRules) await asAdmin(() => loadExceptions(token));
  showAccess();
}

function showAccess() {
  const unlocked = token !== "";
  reveal("admin-off", !serverHasToken);
  reveal("login", serverHasToken && !unlocked);
  ["lock", "usage", "reset"].forEach((id) => reveal(id, unlocked));
  reveal("clients", unlocked && clients.size > 0);
  reveal("no-clients", unlocked && clients.size === 0);
}

function lock() {
  token = "";
  clients.clear();
  clientRows.replaceChildren();
  showTrialClients(undefined);
  showUnmatched(undefined);
  hideExceptions();
  write(message, "");
  showAccess();
}

/** @param {() => Promise<void>} action */
async function asAdmin(action) {
  try {
    await action();
  } catch (failure) {
    if (failure instanceof api.Denied) lock();
    write(message, api.causeOf(failure), "bad");
  }
  showAccess();
}

async function loadClients() {
  const resetsBefore = resets;
  const found = (await api.refused(token)).clients;
  // A list from before a reset would bring its client back.
  if (token && resets === resetsBefore) showClients(found);
}

async function loadTrialClients() {
  const found = (await api.refusedByTrials(token)).clients;
  if (token) showTrialClients(found);
}

async function loadUnmatched() {
  const report = await api.unmatched(token);
  // The page may have been locked meanwhile.
  if (token) showUnmatched(report);
}

/** @param {Client[]} found */
function showClients(found) {
  // No row moves while it may be about to be pressed, or the wrong client would be reset.
  const isHeld = clientRows.matches(":hover, :focus-within");
  const latest = new Map(found.map((client) => [JSON.stringify(client.request), client]));
  if (!isHeld) [...clients.keys()].filter((key) => !latest.has(key)).forEach(dropClient);
  [...latest].forEach(([key, client], index) => {
    const row = clients.get(key) ?? clientRow(key, client);
    clients.set(key, row);
    write(row.refusals, whole(client.refusals));
    if (!isHeld && clientRows.children[index] !== row.node)
      clientRows.insertBefore(row.node, clientRows.children[index] ?? null);
    else if (!row.node.isConnected) clientRows.append(row.node);
  });
}

/** @param {string} key */
function dropClient(key) {
  clients.get(key)?.node.remove();
  clients.delete(key);
}

/** @type {(key: string, client: Client) => {node: HTMLElement, refusals: HTMLElement}} */
function clientRow(key, client) {
  const button = element("button", "", "Reset");
  button.setAttribute("aria-label", `Reset ${client.descriptor} in ${client.domain}`);
  const reset = async () => {
    const [usage] = (await api.reset(client.request, token)).descriptors;
    resets += 1;
    dropClient(key);
    if (usage.counter === null)
      write(
        message,
        `Nothing to reset for ${client.descriptor}: ${usage.reasons.join("; ")}`,
        "warning",
      );
    else
      write(
        message,
        `Reset ${client.descriptor} in ${client.domain}. ${clearedOf(usage.limits)}`,
        "good",
      );
    message.focus({ preventScroll: true });
  };
  // The second click of a double click would land on the next client.
  button.addEventListener("click", (click) => click.detail > 1 || asAdmin(reset));
  const name = element(
    "th",
    "",
    element("span", "code", client.descriptor),
    element("small", "", client.domain),
  );
  name.scope = "row";
  const refusals = element("td", "number");
  return { node: element("tr", "", name, refusals, element("td", "number", button)), refusals };
}

/** @type {(action: string | undefined, request: Request) => Promise<HTMLElement[]>} */
async function ask(action, request) {
  if (action === "usage")
    return (await api.usage(request, token)).descriptors.map((usage) => usageOf(usage, false));
  if (action === "reset")
    return (await api.reset(request, token)).descriptors.map((usage) => usageOf(usage, true));
  return (await api.explain(request)).descriptors.map(explanationOf);
}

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
function explanationOf(explanation) {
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

/** @type {(usage: Usage, wasReset: boolean) => HTMLElement} */
function usageOf(usage, wasReset) {
  const { descriptor, rule, source, counter, limits, exception, reasons, warnings = [] } = usage;
  const doubts = exception?.problem ? [exception.problem, ...warnings] : warnings;
  return sheet(descriptor, [
    ...(wasReset && counter !== null
      ? [fact("Reset", element("strong", "", clearedOf(limits)))]
      : []),
    ...(rule === null
      ? []
      : [fact("Rule", element("code", "", rule), element("small", "", source ?? ""))]),
    ...(exception
      ? [fact("Exception", exception.limit, element("small", "", exception.note ?? ""))]
      : []),
    ...limits.map((limit) => fact("Limit", gaugeOf(limit))),
    ...(usage.trial?.limits ?? []).map((limit) => fact("Trial", gaugeOf(limit))),
    ...counterOrWhyNot(counter, reasons),
    ...doubts.map((doubt) => fact("Warning", ...withCode(doubt))),
  ]);
}

/** @type {(usage: LimitUsage) => HTMLElement} */
function gaugeOf({ limit, used, capacity, remaining, reset_seconds, held, blocked_seconds }) {
  const meter = Object.assign(element("meter", ""), { max: capacity, value: used });
  const inUse = `${whole(used)} used${held > 0 ? ` (${whole(held)} held by leases)` : ""}`;
  const isBlocked = blocked_seconds > 0;
  const wait = isBlocked
    ? `blocked for ${duration(blocked_seconds)}`
    : `resets in ${duration(reset_seconds)}`;
  return element("label", "", `${limit}: ${inUse}, ${whole(remaining)} left, ${wait}`, meter);
}

find("request", HTMLFormElement).addEventListener("submit", async (submission) => {
  submission.preventDefault();
  const question = ++questions;
  const request = {
    domain: domain.value,
    descriptors: descriptors.value
      .split("\n")
      .map((line) => line.trim())
      .filter(Boolean),
  };
  const parts = await ask(submission.submitter?.id, request).catch((failure) => [
    element("p", "bad", api.causeOf(failure)),
  ]);
  // A slow answer must not replace that of a later question.
  if (question === questions) answer.replaceChildren(...parts);
});

find("login", HTMLFormElement).addEventListener("submit", async (submission) => {
  submission.preventDefault();
  await asAdmin(async () => {
    const offered = tokenField.value;
    const found = (await api.refused(offered)).clients;
    [token, tokenField.value] = [offered, ""];
    write(message, "");
    showClients(found);
  });
  if (token) find("lock", HTMLElement).focus();
});

find("lock", HTMLElement).addEventListener("click", () => {
  lock();
  answer.replaceChildren();
  tokenField.focus();
});
