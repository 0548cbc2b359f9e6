// The admin token: taking it, using it, and forgetting it with all that it has shown.

import * as api from "./api.js";
import { find, reveal, write } from "./dom.js";

/** @typedef {{token: string, canChange: boolean}} Login */

const field = find("token", HTMLInputElement);

/** @type {Login | undefined} Never stored, so closing or reloading the page forgets it. */
let login;
let serverHasToken = false;
/** @type {(() => void)[]} */
const listeners = [];

export const isUnlocked = () => login !== undefined;
export const canChange = () => login?.canChange ?? false;

/** @type {(listener: () => void) => void} It is called after each lock and unlock. */
export const onChange = (listener) => void listeners.push(listener);

/** @param {boolean} hasToken Whether the server has one. */
export function showAccess(hasToken) {
  serverHasToken = hasToken;
  reveal("admin-off", !hasToken);
  reveal("login", hasToken && !login);
  reveal("unlocked", isUnlocked());
  write("access", canChange() ? "Unlocked." : "Unlocked to read. This token changes nothing.");
  document.body.classList.toggle("locked", !login);
  document.body.classList.toggle("read-only", !canChange());
}

/** @type {(next: Login | undefined, message?: string) => void} */
function change(next, message = "") {
  login = next;
  write("admin-message", message);
  showAccess(serverHasToken);
  listeners.forEach((listener) => listener());
}

/**
 * Gives `undefined` if the page is locked, or has been meanwhile, so that no late answer shows.
 * @template T
 * @param {(token: string) => Promise<T>} call
 */
export async function withToken(call) {
  const asking = login;
  if (!asking) return undefined;
  try {
    const answer = await call(asking.token);
    return login === asking ? answer : undefined;
  } catch (failure) {
    if (login !== asking) return undefined;
    if (!(failure instanceof api.Denied)) throw failure;
    change(undefined, `The page was locked: ${failure.message}.`);
    return undefined;
  }
}

/**
 * Shows an answer, or else why there is none, until the next one comes.
 * @template T
 * @param {string} problemId
 * @param {(token: string) => Promise<T>} call
 * @param {(answer: T) => string | void} show It may return a problem of its own.
 */
export async function load(problemId, call, show) {
  try {
    const answer = await withToken(call);
    write(problemId, answer === undefined ? "" : (show(answer) ?? ""));
  } catch (failure) {
    write(problemId, `This is out of date: ${api.causeOf(failure)}.`);
  }
}

find("login", HTMLFormElement).addEventListener("submit", async (submission) => {
  submission.preventDefault();
  const token = field.value;
  try {
    const { can_change } = await api.access(token);
    field.value = "";
    change({ token, canChange: can_change });
    find("lock", HTMLElement).focus();
  } catch (failure) {
    write("admin-message", api.causeOf(failure));
  }
});

find("lock", HTMLElement).addEventListener("click", () => {
  change(undefined);
  field.focus();
});
