// What the page is drawn with: elements, figures and small charts. Text is only ever set as text, never as markup.

/** How many samples a chart is wide. */
export const SAMPLES = 60;
/** How many samples a figure is the mean of, so that it holds still enough to read. */
const SMOOTHING = 5;
const CHART_HEIGHT = 100;
/** Room above the peak for the line's own width. */
const HEADROOM = 1.08;
const SVG = "http://www.w3.org/2000/svg";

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

/**
 * A message from the server, with what it puts in backticks set as code.
 * @param {string} message
 */
export function withCode(message) {
  return message.split(/`([^`]*)`/).map((part, index) => (index % 2 === 0 ? part : element("code", "", part)));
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

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(count: number) => string} */
export const whole = (count) => count.toLocaleString("en");

/** @type {(value: number) => string} */
export const short = (value) => compact.format(Math.round(value * 100) / 100);

/** @type {(value: number | null) => string} */
export function milliseconds(value) {
  if (value === null) return "–";
  if (value < 1) return `${Math.round(value * 1000)} µs`;
  return value < 1000 ? `${short(value)} ms` : `${short(value / 1000)} s`;
}

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  const [s, min, h, d] = [1, 60, 3600, 86400].map((unit) => Math.floor(Math.max(seconds, 0) / unit));
  if (d > 0) return `${d} d ${h % 24} h`;
  if (h > 0) return `${h} h ${min % 60} min`;
  return min > 0 ? `${min} min` : `${s} s`;
}

/**
 * Adds a sample to a history, and drops the one that leaves the chart.
 * @template T
 * @param {T[]} history
 * @param {T} sample
 */
export function record(history, sample) {
  if (history.push(sample) > SAMPLES) history.shift();
}

/** @type {(history: number[]) => number} */
export function lately(history) {
  const recent = history.slice(-SMOOTHING);
  return recent.reduce((sum, value) => sum + value / recent.length, 0);
}

/** A chart for a table cell, whose neighbours give the same facts as text. */
export function smallChart() {
  const chart = document.createElementNS(SVG, "svg");
  chart.setAttribute("class", "chart");
  chart.setAttribute("aria-hidden", "true");
  return chart;
}

/**
 * Draws histories on one scale, the newest sample at the right.
 * @param {SVGSVGElement} chart
 * @param {Record<string, number[]>} histories By the class that colours each.
 */
export function plot(chart, histories) {
  const peak = Math.max(...Object.values(histories).flat());
  const drawn = Object.entries(histories).filter(([, history]) => history.some((value) => value > 0));
  const lines = drawn.map(([className, history]) => {
    const left = SAMPLES - history.length;
    const points = history.map((value, age) => `${left + age},${(CHART_HEIGHT * (1 - value / peak / HEADROOM)).toFixed(1)}`);
    const floor = [`${SAMPLES - 1},${CHART_HEIGHT}`, `${left},${CHART_HEIGHT}`];
    const group = document.createElementNS(SVG, "g");
    group.setAttribute("class", className);
    group.append(shape("polygon", [...points, ...floor]), shape("polyline", points));
    return group;
  });
  chart.setAttribute("viewBox", `0 0 ${SAMPLES - 1} ${CHART_HEIGHT}`);
  chart.setAttribute("preserveAspectRatio", "none");
  chart.replaceChildren(...lines);
}

/** @type {(tag: string, points: string[]) => Element} */
function shape(tag, points) {
  const made = document.createElementNS(SVG, tag);
  made.setAttribute("points", points.join(" "));
  return made;
}
