// Small charts of the last minute.

/** @import { Series } from "./history.js" */
import { element } from "./dom.js";
import { SECONDS } from "./history.js";

const HEIGHT = 100;
/** The top of a scale is one of these, times a power of ten. */
const ROUND_NUMBERS = [1, 2, 3, 4, 5, 6, 8, 10];
const SVG = "http://www.w3.org/2000/svg";

/**
 * Draws series on one scale, from 0. Seconds with no reading are shaded, and break the lines.
 * @param {HTMLElement} chart
 * @param {Record<string, Series>} lines By the class that colours each.
 * @param {(value: number) => string} format For the top of the scale.
 */
export function plot(chart, lines, format) {
  const all = Object.values(lines);
  const peak = Math.max(...all.flat().map((value) => value ?? 0));
  const top = roundUp(peak);
  const picture = shape("svg", {
    viewBox: `0 0 ${SECONDS - 1} ${HEIGHT}`,
    preserveAspectRatio: "none",
    "aria-hidden": "true",
  });

  for (const run of runsOf((second) => all.every((values) => values[second] === null))) {
    const area = { x: run[0] - 0.5, width: run.length, height: HEIGHT };
    picture.append(shape("rect", { class: "gap", ...area }));
  }
  for (const [className, values] of Object.entries(lines)) {
    if (values.some(Boolean)) picture.append(line(className, values, top));
  }
  const labels = peak > 0 ? [format(top), "0"] : ["", "0"];
  const scale = element("div", "scale", ...labels.map((label) => element("span", "", label)));
  chart.replaceChildren(picture, scale);
}

/** @param {number} peak */
function roundUp(peak) {
  const power = 10 ** Math.floor(Math.log10(peak));
  return power * (ROUND_NUMBERS.find((number) => number * power >= peak) ?? 10);
}

/**
 * The unbroken runs of seconds that pass a test.
 * @param {(second: number) => boolean} passes
 */
function runsOf(passes) {
  /** @type {number[][]} */
  const runs = [];
  for (let second = 0; second < SECONDS; second += 1) {
    if (!passes(second)) continue;
    const last = runs.at(-1);
    if (last?.at(-1) === second - 1) last.push(second);
    else runs.push([second]);
  }
  return runs;
}

/** @type {(className: string, values: Series, top: number) => Element} */
function line(className, values, top) {
  /** @type {(second: number) => string} */
  const point = (second) => `${second},${(HEIGHT * (1 - (values[second] ?? 0) / top)).toFixed(1)}`;
  const group = shape("g", { class: className });
  for (const run of runsOf((second) => values[second] !== null)) {
    // With its first point doubled, a lone reading shows as a dot.
    const points = [run[0], ...run].map(point).join(" ");
    const floor = `${run.at(-1)},${HEIGHT} ${run[0]},${HEIGHT}`;
    group.append(shape("polygon", { points: `${points} ${floor}` }), shape("polyline", { points }));
  }
  return group;
}

/** @type {(tag: string, attributes: Record<string, string | number>) => Element} */
function shape(tag, attributes) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  return made;
}
