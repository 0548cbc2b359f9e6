// Figures as text.

const NO_READING = "–";
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(count: number) => string} */
export const whole = (count) => count.toLocaleString("en");

/** @type {(value: number | null) => string} */
export function short(value) {
  return value === null ? NO_READING : compact.format(Math.round(value * 100) / 100);
}

/** @type {(value: number | null) => string} */
export const perSecond = (value) => (value === null ? NO_READING : `${short(value)}/s`);

/** @type {(value: number | null) => string} */
export function milliseconds(value) {
  if (value === null) return NO_READING;
  if (value < 1) return `${Math.round(value * 1000)} µs`;
  return value < 1000 ? `${short(value)} ms` : `${short(value / 1000)} s`;
}

/**
 * In its two largest units, as `8h 31m`.
 * @param {number} seconds
 */
export function duration(seconds) {
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(seconds / unit));
  if (days > 0) return `${days}d ${hours % 24}h`;
  if (hours > 0) return `${hours}h ${minutes % 60}m`;
  return minutes > 0 ? `${minutes}m ${seconds % 60}s` : `${seconds}s`;
}

/** The time of day, for an answer that stays on the page. */
export const clockTime = () => new Date().toLocaleTimeString();
