// Numbers and times as people read them.

// The server's clock less the browser's, so that ages are right when the two differ.
let skew = 0;

export function setClock(now) {
  skew = Date.parse(now) - Date.now();
}

export function number(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function compact(value) {
  return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
}

export function count(value, noun) {
  return `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${number(bytes / 1024 ** power)} ${units[power]}`;
}

const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

function secondsSince(instant) {
  return (Date.now() + skew - Date.parse(instant)) / 1000;
}

// The distance from now to an instant, before or after.
export function age(instant) {
  const seconds = Math.abs(secondsSince(instant));
  const [unit, length] = UNITS.find(([, length]) => seconds >= 2 * length) ?? UNITS.at(-1);
  return `${Math.round(seconds / length)} ${unit}`;
}

export function relative(instant) {
  const seconds = secondsSince(instant);
  if (Math.abs(seconds) < 1) return "now";
  return seconds > 0 ? `${age(instant)} ago` : `in ${age(instant)}`;
}
