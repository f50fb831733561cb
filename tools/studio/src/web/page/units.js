// Figures and times, written for people.

/** What stands for a figure that is not known. */
export const UNKNOWN = "–";

/** Writes a value to three digits, in the best of `units`, each a thousand times the last. */
function scaled(value, units) {
  if (!Number.isFinite(value)) return UNKNOWN;
  const rounded = Number(value.toPrecision(3));
  const thousands = Math.floor(Math.log10(Math.abs(rounded)) / 3);
  const power = Math.min(Math.max(thousands, 0), units.length - 1);
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${units[power]}`;
}

export const bitRate = (bits) => scaled(bits, ["b/s", "kb/s", "Mb/s", "Gb/s"]);
export const duration = (microseconds) => scaled(microseconds, ["µs", "ms", "s"]);
export const fileSize = (bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB"]);

/** Writes a count with its thousands set apart. */
export const count = (number) => number?.toLocaleString("en") ?? UNKNOWN;

/** Writes seconds as a stopwatch does, as in 1:02:03. */
export function stopwatch(seconds) {
  if (!Number.isFinite(seconds)) return UNKNOWN;
  const whole = Math.max(0, Math.floor(seconds));
  const twoDigits = (number) => String(number % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${twoDigits(Math.floor(whole / 60))}:${twoDigits(whole)}`;
}

/** Writes seconds that are only an estimate. It rounds down, so as never to promise too much. */
export function estimate(seconds) {
  if (!Number.isFinite(seconds)) return UNKNOWN;
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);

  if (hours >= 48) return `${count(Math.floor(hours / 24))} days`;
  if (hours >= 1) return `${hours} h ${minutes % 60} min`;
  return minutes >= 1 ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** Writes the time of day of an RFC 3339 time, in the browser's zone. */
export const timeOfDay = (time) => TIME.format(new Date(time));

/** Writes an RFC 3339 time with its day. */
export const dayAndTime = (time) => `${DAY.format(new Date(time))} ${timeOfDay(time)}`;

/** Returns the seconds from one RFC 3339 time to another. */
export const secondsBetween = (start, end) => (Date.parse(end) - Date.parse(start)) / 1000;
