// The last minute of the server's samples, one for each second.

/** @import { Sample } from "./api.js" */
import * as api from "./api.js";

/** @typedef {(number | null)[]} Series One value a second, oldest first. `null` is no reading. */

export const SECONDS = 60;
/** How many seconds a figure is the mean of, so that it holds still enough to read. */
const SMOOTHING = 5;

/** @type {Map<number, Sample>} By their second. */
const samples = new Map();
/** @type {number | undefined} The process that they came from. */
let run;
/** The second of the newest sample. */
let newest = 0;
/** When the server last answered, by this page's clock. */
let readAt = 0;
/** How many seconds have passed with no answer. */
let missed = 0;

/** Fetches the samples that are new, and says whether they come from another process. */
export async function update() {
  let answer = await api.history(newest);
  const isNewRun = answer.run !== run;
  if (isNewRun) {
    if (newest > 0) answer = await api.history(0);
    samples.clear();
    newest = 0;
  }
  run = answer.run;
  readAt = performance.now();
  missed = 0;
  for (const sample of answer.samples) {
    samples.set(sample.second, sample);
    newest = sample.second;
  }
  for (const second of samples.keys()) {
    if (second <= newest - SECONDS) samples.delete(second);
  }
  return isNewRun;
}

/** Moves time on while the server cannot be read. */
export function noteNoAnswer() {
  missed = Math.ceil((performance.now() - readAt) / 1000);
}

/** @type {(read: (sample: Sample) => number | null) => Series} */
export function series(read) {
  const first = newest + missed - SECONDS + 1;
  return Array.from({ length: SECONDS }, (_, offset) => {
    const sample = samples.get(first + offset);
    return sample ? read(sample) : null;
  });
}

/** @type {(count: (sample: Sample) => number | null) => Series} */
export function rates(count) {
  return series((sample) => {
    const counted = count(sample);
    return counted === null ? null : counted / sample.span;
  });
}

/**
 * The mean of the last few seconds, or `null` if they have no reading or the server is away.
 * @param {Series} values
 */
export function lately(values, seconds = SMOOTHING) {
  const readings = values.slice(-seconds).filter((value) => value !== null);
  if (missed > 0 || readings.length === 0) return null;
  return readings.reduce((sum, value) => sum + value, 0) / readings.length;
}

/** @type {(generation: number) => boolean} */
export const hasSamplesOf = (generation) =>
  [...samples.values()].some((it) => it.generation === generation);
