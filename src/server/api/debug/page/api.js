// The server's JSON. Paths are relative, so that the page works behind a path prefix.

/**
 * @typedef {{file: string, line: number, column: number, message: string}} Diagnostic
 * @typedef {{name: string, up: boolean, error: string | null, latency_ms: number | null}} StoreNode
 * @typedef {{description: string, failure_mode: string, up: boolean, nodes: StoreNode[]}} Store
 * @typedef {{total: number, p50_ms: number | null, p99_ms: number | null}} Calls
 * @typedef {{generation: number, source: string, summary: string, loaded_at: number | null,
 *   attempted_at: number | null, errors: Diagnostic[], warnings: Diagnostic[]}} Reload
 * @typedef {{version: string, uptime_seconds: number, problem: string | null, admin: boolean,
 *   store: Store, calls: Calls, reload: Reload}} Status
 * @typedef {{id: number, parent: number | null, label: string, match: string, summary: string,
 *   source: string, limited: boolean}} RuleNode
 * @typedef {[id: number, allowed: number, refused: number, shadowed: number]} Count
 * @typedef {[id: number, refusals: number]} TrialCount
 * @typedef {{second: number, span: number, calls: number, failed_calls: number, shed_calls: number,
 *   failure_mode: number, unmatched: number, verdicts: number[], generation: number,
 *   rules: Count[] | null, store_latency_ms: number | null}} Sample
 * @typedef {{domain: string, descriptors: unknown[]}} Request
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
 *   trial?: {limits: LimitUsage[], counter: string}, warnings?: string[]}} Usage
 * @typedef {{domain: string, descriptor: string, limit: string, shared: boolean,
 *   note: string | null, expires_in_seconds: number | null, problem: string | null}} Exception
 * @typedef {{domain: string, descriptor: string, request: Request, refusals: number}} Client
 * @typedef {{domain: string, descriptor: string, count: number, idle_seconds: number,
 *   reasons: string[]}} UnmatchedDescriptor
 * @typedef {{domain: string, rule: string, source: string, summary: string}} UnreachedRule
 * @typedef {{descriptors: UnmatchedDescriptor[], unreached_rules: UnreachedRule[],
 *   unreached_total: number}} Unmatched
 */

const TIMEOUT_MS = 15_000;

/** The server did not accept the admin token. */
export class Denied extends Error {}

/**
 * @param {string} path
 * @param {{body?: Request, token?: string}} options
 */
async function call(path, { body, token } = {}) {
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
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (response.ok) return response.json();
  // A proxy's error page is not JSON.
  const { error = `the server answered ${response.status}` } = await response
    .json()
    .catch(() => ({}));
  throw [401, 403].includes(response.status) ? new Denied(error) : new Error(error);
}

/** @type {() => Promise<Status>} */
export const status = () => call("api/status");

/** @type {() => Promise<{generation: number, nodes: RuleNode[]}>} */
export const rules = () => call("api/rules");

/** @type {() => Promise<{generation: number, counts: Count[], trials: TrialCount[]}>} */
export const counts = () => call("api/counts");

/** @type {(after: number) => Promise<{run: number, samples: Sample[]}>} */
export const history = (after) => call(`api/history?after=${after}`);

/** @type {(body: Request) => Promise<{descriptors: Explanation[]}>} */
export const explain = (body) => call("api/explain", { body });

/** @type {(body: Request, token: string) => Promise<{descriptors: Usage[]}>} */
export const usage = (body, token) => call("admin/usage", { body, token });

/** @type {(body: Request, token: string) => Promise<{descriptors: Usage[]}>} */
export const reset = (body, token) => call("admin/reset", { body, token });

/** @type {(token: string) => Promise<{clients: Client[]}>} */
export const refused = (token) => call("admin/refused", { token });

/** @type {(token: string) => Promise<{clients: Client[]}>} */
export const refusedByTrials = (token) => call("admin/refused?trial=true", { token });

/** @type {(token: string) => Promise<Unmatched>} */
export const unmatched = (token) => call("admin/unmatched", { token });

/** @type {(token: string) => Promise<{exceptions: Exception[], stale: string | null}>} */
export const exceptions = (token) => call("admin/exceptions", { token });

/** @type {(failure: unknown) => string} */
export const causeOf = (failure) => (failure instanceof Error ? failure.message : String(failure));
