// Finds, makes and fills elements. Text is only ever set as text, never as markup.

/**
 * The element with this id, which must be of this class.
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new TypeError(`the page has no ${type.name} #${id}`);
  return found;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @type {(label: string, action: () => unknown) => HTMLButtonElement} */
export function button(label, action) {
  const made = element("button", "", label);
  made.type = "button";
  made.addEventListener("click", action);
  return made;
}

/**
 * A message from the server, with what it puts in backticks set as code.
 * @param {string} message
 */
export function withCode(message) {
  return message
    .split(/`([^`]*)`/)
    .map((part, index) => (index % 2 === 0 ? part : element("code", "", part)));
}

/**
 * Leaves unchanged text alone, so that a selection survives and a screen reader does not repeat it.
 * @param {Element | string} target An element, or its id.
 * @param {string} text
 * @param {string} [className]
 */
export function write(target, text, className) {
  const node = typeof target === "string" ? find(target, Element) : target;
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

/** @type {(id: string, shown: boolean) => void} */
export function reveal(id, shown) {
  find(id, Element).toggleAttribute("hidden", !shown);
}

/** @type {Map<string, string>} What each list was last drawn from. */
const listed = new Map();

/**
 * Redraws a list only when its items change, so that it keeps its scroll position and selection.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => HTMLElement} draw
 */
export function showList(id, items, draw) {
  const content = JSON.stringify(items);
  if (listed.get(id) !== content) find(id, HTMLElement).replaceChildren(...items.map(draw));
  listed.set(id, content);
}
