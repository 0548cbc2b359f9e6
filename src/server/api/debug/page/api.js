// The server's JSON. Paths are relative, so that the page works behind a path prefix.

/**
 * @typedef {{file: string, line: number, column: number, message: string}} Diagnostic
 * @typedef {{name: string, up: boolean, error: string | null, latency_ms: number | null}} StoreNode
 * @typedef {{description: string, failure_mode: string, is_shared: boolean, up: boolean,
 *   nodes: StoreNode[]}} Store
 * @typedef {{total: number, p50_ms: number | null, p99_ms: number | null}} Calls
 * @typedef {{generation: number, source: string, summary: string, loaded_at: number | null,
 *   attempted_at: number | null, errors: Diagnostic[], warnings: Diagnostic[]}} Reload
 * @typedef {{name: string, version: string, uptime_seconds: number, problem: string | null,
 *   admin: boolean, has_domains: boolean, store: Store, calls: Calls, reload: Reload}} Status
 * @typedef {{id: number, parent: number | null, label: string, match: string, summary: string,
 *   source: string, limited: boolean}} RuleNode
 * @typedef {[id: number, allowed: number, refused: number, shadowed: number]} Count
 * @typedef {[id: number, refusals: number]} TrialCount
 * @typedef {{second: number, span: number, calls: number, refused_calls: number,
 *   failed_calls: number, shed_calls: number,
 *   failure_mode: number, unmatched: number, verdicts: number[], generation: number,
 *   rules: Count[] | null, store_latency_ms: number | null}} Sample
 * @typedef {{domain: string, descriptors: unknown[], limit?: string}} Request
 * @typedef {{entry: string, matched: {rule: string, by: string, source: string} | null}} Step
 * @typedef {{rule: string, source: string, summary: string}} Reached
 * @typedef {{descriptor: string, walk: Step[], rule: Reached | null, replaces: Reached[],
 *   replaced_by: Reached[], counter: string | null, trial?: {limits: string[], counter: string},
 *   reasons: string[]}} Explanation
 * @typedef {{limit: string, used: number, capacity: number, remaining: number,
 *   reset_seconds: number, held: number, blocked_seconds: number, cleared?: number,
 *   lifted_block_seconds?: number}} LimitUsage
 * @typedef {{descriptor: string, rule: string | null, source: string | null,
 *   counter: string | null, limits: LimitUsage[], exception?: Exception, reasons: string[],
 *   trial?: {limits: LimitUsage[], counter: string}, shared_by?: string, warnings?: string[]}} Usage
 * @typedef {{domain: string, descriptor: string, limit: string, shared: boolean,
 *   note: string | null, expires_in_seconds: number | null, problem: string | null}} Exception
 * @typedef {{domain: string, descriptor: string, override?: string, request: Request,
 *   refusals: number}} Client
 * @typedef {{domain: string, descriptor: string, keys: string[], others: number, count: number,
 *   idle_seconds: number, reasons: string[]}} UnmatchedGroup
 * @typedef {{domain: string, rule: string, source: string, summary: string}} UnreachedRule
 * @typedef {{groups?: UnmatchedGroup[], unreached_rules: UnreachedRule[], unreached_total: number,
 *   replicas: number}} Unmatched
 * @typedef {{name: string, id: string, version: string, rules_hash: string | null, rules: string,
 *   key_format: string, state: string, problem: string | null, uptime_seconds: number,
 *   rates: {calls: number, allowed: number, refused: number, unmatched: number}}} Replica
 * @typedef {{replicas: Replica[], answered_by: string, warnings: string[]}} Replicas
 * @typedef {{domain: string, search?: string, over?: string, blocked: boolean,
 *   top: number, cursor?: string}} CounterQuery
 * @typedef {{descriptor: string, rule: string | null, limits: LimitUsage[], fullness: number,
 *   override?: {used: number, window: string | null}, exception?: Exception, banned?: boolean,
 *   shadow?: boolean, shared_by?: string, warnings?: string[]}} Counter
 * @typedef {{counters: Counter[], next: string | null, complete: boolean, reasons: string[],
 *   notes: string[], scanned: number}} CounterPage
 */

const TIMEOUT_MS = 15_000;
/** A server that is frozen must not look healthy for long. */
const STATUS_TIMEOUT_MS = 3000;

/** The server did not accept the admin token. */
export class Denied extends Error {}

/**
 * @param {string} path
 * @param {{body?: Request | CounterQuery, token?: string, timeout?: number}} options
 */
async function call(path, { body, token, timeout = TIMEOUT_MS } = {}) {
  const headers = new Headers(body && { "Content-Type": "application/json" });
  if (token) {
    // A header holds bytes, and the server compares them as UTF-8.
    headers.set(
      "Authorization",
      `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`,
    );
  }
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers,
    body: JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(timeout),
  });
  if (response.ok) return response.json();
  // A proxy's error page is not JSON.
  const { error = `the server answered ${response.status}` } = await response
    .json()
    .catch(() => ({}));
  throw [401, 403].includes(response.status) ? new Denied(error) : new Error(error);
}

/** @type {() => Promise<Status>} */
export const status = () => call("api/status", { timeout: STATUS_TIMEOUT_MS });

/** @type {() => Promise<{generation: number, nodes: RuleNode[]}>} */
export const rules = () => call("api/rules");

/** @type {() => Promise<{generation: number, counts: Count[], trials: TrialCount[],
 *   overrides: number[]}>} */
export const counts = () => call("api/counts");

/** @type {(after: number) => Promise<{run: number, samples: Sample[]}>} */
export const history = (after) => call(`api/history?after=${after}`);

/** @type {(body: Request) => Promise<{descriptors: Explanation[]}>} */
export const explain = (body) => call("api/explain", { body });

/** @type {(body: Request, token: string) => Promise<{descriptors: Usage[]}>} */
export const usage = (body, token) => call("admin/usage", { body, token });

/** @type {(body: Request, token: string) => Promise<{descriptors: Usage[]}>} */
export const reset = (body, token) => call("admin/reset", { body, token });

/** @type {(token: string) => Promise<{clients: Client[], replicas: number}>} */
export const refused = (token) => call("admin/refused?fleet=true", { token });

/** @type {(token: string) => Promise<{clients: Client[], replicas: number}>} */
export const refusedByTrials = (token) => call("admin/refused?trial=true&fleet=true", { token });

/** @type {(token: string) => Promise<Unmatched>} */
export const unmatched = (token) => call("admin/unmatched?fleet=true", { token });

/** @type {(token: string) => Promise<{exceptions: Exception[], stale: string | null}>} */
export const exceptions = (token) => call("admin/exceptions", { token });

/** @type {(token: string) => Promise<{can_change: boolean}>} */
export const access = (token) => call("admin/access", { token });

/** @type {(token: string) => Promise<Replicas>} */
export const replicas = (token) => call("admin/replicas", { token });

/** @type {(body: CounterQuery, token: string) => Promise<CounterPage>} */
export const counters = (body, token) => call("admin/counters", { body, token });

/** @param {unknown} failure */
export function causeOf(failure) {
  if (!(failure instanceof Error)) return String(failure);
  return failure.name === "TimeoutError" ? "the server does not answer" : failure.message;
}
