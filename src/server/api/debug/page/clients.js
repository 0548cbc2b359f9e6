// A list of clients that can be reset: its rows hold still, and each asks first and answers in place.

/** @import { Request } from "./api.js" */
import { withToken } from "./access.js";
import { outcomeOfReset } from "./answers.js";
import * as api from "./api.js";
import { button, element, find, write } from "./dom.js";
import { clockTime } from "./format.js";

/**
 * @typedef {object} Item
 * @property {string} key The same for one client in every answer.
 * @property {string} name
 * @property {string} about
 * @property {Request} [request] The one that resets it, if any does.
 * @property {() => (Node | string)[]} figures
 * @typedef {{node: HTMLElement, about: HTMLElement, figures: HTMLElement, note: HTMLElement}} Row
 */

const byTouch = matchMedia("(any-pointer: coarse), (max-width: 52rem)");

export class ClientList {
  /** @type {Map<string, Row>} */
  #rows = new Map();
  #body;
  #afterReset;

  /**
   * @param {string} id Of the table's body.
   * @param {() => void} [afterReset]
   */
  constructor(id, afterReset) {
    this.#body = find(id, HTMLTableSectionElement);
    this.#afterReset = afterReset;
  }

  get isEmpty() {
    return this.#rows.size === 0;
  }

  clear() {
    this.#rows.clear();
    this.#body.replaceChildren();
  }

  /** No row moves while it may be about to be pressed. A finger gives no warning of that. */
  #isHeld() {
    const { top, bottom } = this.#body.getBoundingClientRect();
    const isInView = bottom > 0 && top < innerHeight;
    return this.#body.matches(":hover, :focus-within") || (byTouch.matches && isInView);
  }

  /** @param {Item[]} items */
  show(items) {
    const isOpen = (/** @type {Row} */ row) => row.note.hasChildNodes();
    const isHeld = this.#isHeld() || [...this.#rows.values()].some(isOpen);
    const keys = new Set(items.map((item) => item.key));
    for (const [key, row] of this.#rows) {
      row.node.classList.toggle("gone", !keys.has(key));
      if (keys.has(key) || isHeld) continue;
      row.node.remove();
      this.#rows.delete(key);
    }
    const room = isHeld ? 2 * items.length : Infinity;
    items.forEach((item, index) => {
      if (!this.#rows.has(item.key) && this.#rows.size > room) return;
      const row = this.#rows.get(item.key) ?? this.#rowOf(item);
      this.#rows.set(item.key, row);
      write(row.about, item.about);
      row.figures.replaceChildren(...item.figures());
      const next = isHeld ? null : (this.#body.children[index] ?? null);
      if (!row.node.isConnected || (!isHeld && next !== row.node))
        this.#body.insertBefore(row.node, next);
    });
  }

  /** @type {(item: Item) => Row} */
  #rowOf({ name, request }) {
    const about = element("small", "");
    const heading = element("th", "", element("span", "code", name), about);
    heading.scope = "row";
    const [figures, action, note] = ["measure", "action", "note"].map((it) => element("td", it));
    note.setAttribute("aria-live", "polite");
    if (request) {
      const reset = button("Reset", () => askFirst(note, name, request, this.#afterReset));
      reset.classList.add("changes");
      reset.setAttribute("aria-label", `Reset ${name} in ${request.domain}`);
      action.append(reset);
    }
    return { node: element("tr", "", heading, figures, action, note), about, figures, note };
  }
}

/**
 * Asks in `place` whether to reset, and then says there what came of it.
 * @param {HTMLElement} place
 * @param {string} name
 * @param {Request} request
 * @param {() => void} [afterReset]
 */
export async function askFirst(place, name, request, afterReset) {
  const close = () => place.replaceChildren();
  const reset = async () => {
    place.replaceChildren(element("p", "muted", `Resetting ${name}…`));
    const outcomes = await withToken((token) => api.reset(request, token)).then(
      (answer) => answer?.descriptors.map(outcomeOfReset),
      (failure) => [element("p", "bad", `${name}: ${api.causeOf(failure)}.`)],
    );
    if (!outcomes) return;
    const done = button("Close", close);
    const footer = element("div", "controls", element("small", "grows", `At ${clockTime()}`), done);
    place.replaceChildren(...outcomes, footer);
    done.focus({ preventScroll: true });
    place.scrollIntoView({ block: "nearest" });
    afterReset?.();
  };
  const question = element("p", "", "Reset ", element("code", "", name), ` in ${request.domain}?`);
  const [yes, no] = [button("Yes, reset", reset), button("Cancel", close)];
  yes.classList.add("primary", "confirm");
  const sharing = element("p", "warning");
  place.replaceChildren(question, element("div", "controls", yes, no), sharing);
  no.focus({ preventScroll: true });
  place.scrollIntoView({ block: "nearest" });

  // If the store is down, the reset will say so.
  const usage = await withToken((token) => api.usage(request, token)).catch(() => undefined);
  const patterns = usage?.descriptors.flatMap((it) => it.shared_by ?? []) ?? [];
  if (patterns.length > 0)
    write(sharing, `This frees every client that matches ${patterns.join(" or ")}.`);
}
