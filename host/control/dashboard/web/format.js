// Formats numbers and times for display.

/** @param {number | null | undefined} value */
export function number(value) {
  if (value == null) return "–";
  return value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) >= 100 ? 0 : value >= 1 ? 1 : 2 });
}

/** @param {number} value */
export const compact = (value) => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number | null | undefined} share */
export const percent = (share) => (share == null ? "–" : `${number(share * 100)}%`);

/**
 * @param {number} count
 * @param {string} noun
 */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** Formats a time in the browser's time zone, with the date unless it is today.
 * @param {number} unixMs */
export function timestamp(unixMs) {
  const time = new Date(unixMs);
  const day = time.toLocaleDateString("en-GB", { day: "numeric", month: "short" });
  return (time.toDateString() === new Date().toDateString() ? "" : `${day} `) + time.toLocaleTimeString("en-GB");
}

/** @param {string} text */
export const capitalise = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/**
 * @param {string} address
 * @param {string | null | undefined} site
 */
export const endpointLabel = (address, site) => (site ? `${address} (${site})` : address);
