// Numbers and other people's text, made fit to show.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
// Control characters but tab and newline, and those that reorder their neighbours.
const DECEPTIVE = /(?![\t\n])[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;
/** @type {[RegExp, string][]} */
const IN_THE_PAGE = [
  [/\bRun `/g, "Use `"],
  [/\brun `/g, "use `"],
  [/`spores guards reset`/g, "“Draw new guards” on the Swarm tab"],
  [/`spores node`/g, "“Relay for others” on the Swarm tab"],
  [/`spores swarm invite`/g, "“Invite others” on the Swarm tab"],
  [/`spores contact[^`]*`/g, "the Contacts tab"],
  [/`spores wipe`/g, "“Erase this device”"],
  [/`spores inbox list`/g, "the Inbox tab"],
  [/`spores squad leave`/g, "“Leave” on the Devices tab"],
  [/`spores squad[^`]*`/g, "the Devices tab"],
  [/`spores join[^`]*`/g, "the Swarm tab"],
  [/`spores receive --nearby`/g, "the Receive tab, with “Nearby” ticked"],
  [/`spores (receive|import)`/g, "the Receive tab"],
  [/`spores (send|status)[^`]*`/g, "the Send tab"],
  [/--nearby/g, "“Nearby”"],
  [/--local on every device/g, "an invitation to that swarm, given on the Swarm tab"],
  [/, or hand over a ticket with --ticket FILE|: give one with --name/g, ""],
];

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${UNITS[power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** @param {number} time In Unix seconds. */
export function moment(time) {
  return new Date(1000 * time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/** @param {number} share */
export function percent(share) {
  return `${Math.round(100 * share)}%`;
}

/** @param {string} text */
function sentence(text) {
  return text && text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
}

/**
 * One of the node's messages as a sentence, with the place on this page for each command in it.
 * @param {string} text
 */
export function remark(text) {
  return sentence(IN_THE_PAGE.reduce((said, [command, place]) => said.replace(command, place), text));
}

/** @param {string} text */
export function printable(text) {
  const spell = (/** @type {string} */ found) => `\\u{${found.charCodeAt(0).toString(16)}}`;
  return text.replace(/\r\n/g, "\n").replace(DECEPTIVE, spell);
}
