// A card for each transfer, and for each that the node is still preparing.

import { act } from "./api.js";
import { action, byId, cards, make, redraw, say } from "./dom.js";
import { handing } from "./links.js";
import { drawRoute } from "./route.js";
import { duration, percent, remark, size } from "./words.js";

/** @typedef {Transfer & { route?: Route }} Shown */

const ENDED = ["complete", "cancelled", "failed"];
const NOUNS = { send: ["Sending", "Sent"], receive: ["Receiving", "Received"], inbox: ["Inbox", "Inbox"] };
const SECRECY = [
  "No forward secrecy: whoever records it, and later takes the key of its link, can read it.",
  "Forward secrecy: once it has ended, no key on either device opens a recording of it.",
];

const showDrafts = cards((/** @type {Draft} */ draft) => `${draft.number}`, addDraft);
const showCards = cards((/** @type {Shown} */ transfer) => transfer.id, addTransfer);

/** @param {Overview} overview */
export function showTransfers({ status: { transfers }, drafts, routes }) {
  byId("no-transfers").hidden = transfers.length + drafts.length > 0;
  showDrafts(drafts);
  // Each new card goes on top, so after a reload the open ones are first.
  const ordered = [...transfers].sort((one, other) => Number(hasEnded(other)) - Number(hasEnded(one)));
  showCards(ordered.map((transfer) => ({ ...transfer, route: routes[transfer.id] })));
}

/** @param {Transfer} transfer */
function hasEnded(transfer) {
  return ENDED.includes(transfer.state);
}

/** @param {Draft} draft */
function addDraft({ number, name }) {
  const [text, problem] = [make("p", ""), make("p", "error")];
  const dismiss = action("Discard", () => act({ action: "dismiss", draft: number }));
  const element = make("article", "card", make("h3", "", `Sending: ${name}`), text, problem, dismiss);
  byId("drafts").prepend(element);
  element.scrollIntoView({ block: "nearest" });
  /** @param {Draft} draft */
  function update({ step, error }) {
    const { hashing, waiting } = step || { hashing: undefined, waiting: undefined };
    const reading = hashing && `reading it, ${percent(hashing.done / Math.max(hashing.total, 1))}`;
    say(text, error ? "" : remark(reading || waiting || "preparing it"));
    say(problem, error && remark(error.message));
  }
  return { element, update };
}

/** @param {Shown} transfer */
function addTransfer({ id, direction, nearby }) {
  const [title, state, link] = [make("h3", "grow"), make("span", ""), make("div", "")];
  const [done, held] = [make("div", "done"), make("div", "held")];
  const [bar, figures] = [make("div", "bar", done, held), make("p", "figures")];
  const [comment, problem, note] = [make("p", ""), make("p", "error"), make("p", "note")];
  const [words, layers] = [make("p", "words"), make("div", "")];
  const advice = make("p", "hint", "Safety words. The other side sees the same, unless someone else is in between.");
  const secrecy = make("p", "hint");
  const safety = make("div", "", advice, words, secrecy);
  const route = make("details", "", make("summary", "", "Route"), layers);
  const cancel = action(direction === "inbox" ? "Close the inbox" : "Cancel", async () => {
    if (confirm("End it for good, and erase its keys?")) await act({ action: "cancel", id });
  });
  const exposure = make("p", "hint", "Nearby: straight across this network, and not anonymous.");
  exposure.hidden = !nearby;
  const parts = [exposure, link, bar, figures, comment, problem, note, safety, route, cancel];
  const element = make("article", "card", make("div", "row", title, state), ...parts);
  bar.setAttribute("role", "progressbar");
  bar.setAttribute("aria-label", "Confirmed");
  state.setAttribute("role", "status");
  note.hidden = true;
  byId("transfers").prepend(element);
  // The node forgets the name when the transfer ends.
  let [name, hasAskedForNote] = ["", false];

  /** @param {Shown} transfer */
  function update(transfer) {
    const { bytes_done, bytes_held, bytes_total } = transfer;
    const isOpen = !hasEnded(transfer);
    const isOffered = isOpen && direction !== "receive" && !transfer.safety_words;
    const isHanded = isOffered && !transfer.contact && !transfer.answers;
    const isOpenInbox = isOpen && direction === "inbox";
    name = transfer.name || name;
    say(title, name ? `${nounFor(transfer)}: ${name}` : nounFor(transfer));
    say(state, isOpenInbox ? "open" : transfer.state);
    state.className = `state ${isOpenInbox ? "online" : transfer.state}`;
    redraw(link, isHanded && transfer.link, () => [handing(transfer.link || "", adviceOn(transfer))]);
    bar.hidden = !isOpen || isOffered;
    done.style.width = `${(100 * bytes_done) / Math.max(bytes_total, 1)}%`;
    held.style.width = `${(100 * bytes_held) / Math.max(bytes_total, 1)}%`;
    bar.setAttribute("aria-valuenow", `${Math.floor(parseFloat(done.style.width))}`);
    say(figures, describe(transfer, isOffered));
    say(comment, remarkOn(transfer));
    say(problem, transfer.error && remark(transfer.error.message));
    say(words, transfer.safety_words);
    say(secrecy, transfer.forward_secret === undefined ? "" : SECRECY[Number(transfer.forward_secret)]);
    safety.hidden = !transfer.safety_words || Boolean(transfer.error);
    route.hidden = !transfer.route;
    redraw(layers, transfer.route, () => drawRoute(/** @type {Route} */ (transfer.route)));
    cancel.hidden = !isOpen;
    if (transfer.path && !hasAskedForNote) {
      hasAskedForNote = true;
      act({ action: "read_note", id }).then((text) => say(note, text), (error) => say(note, error.message));
    }
  }
  return { element, update };
}

/** @param {Transfer} transfer */
function nounFor({ direction, state, inbox, offer, contact, answers }) {
  if (direction === "inbox" && answers) return "Inbox for answers";
  const noun = inbox ? "Delivery" : NOUNS[direction][Number(state === "complete")];
  if (offer) return `${noun} to one of the receivers`;
  return contact ? `${noun} ${direction === "send" ? "to" : "from"} ${contact}` : noun;
}

/** @param {Transfer} transfer */
function adviceOn({ direction, receivers }) {
  if (direction === "inbox") return "Anyone who has it can deliver to you.";
  const takers = receivers ? `the first ${receivers} who use it get` : "whoever uses it first gets";
  return `Hand it over in private: ${takers} the files.`;
}

/**
 * @param {Transfer} transfer
 * @param {boolean} isOffered
 */
function describe(transfer, isOffered) {
  const { direction, state, bytes_done, bytes_held, bytes_total, bytes_per_second, seconds, seconds_left } = transfer;
  if (direction === "inbox") return ENDED.includes(state) ? "" : `${size(bytes_done)} of ${size(bytes_total)} used`;
  if (state === "complete") return `${transfer.size_is_rounded ? "About " : ""}${size(bytes_total)} in ${duration(seconds || 0)}`;
  if (isOffered || ENDED.includes(state)) return size(bytes_total);
  const parts = [`${size(bytes_done)} of ${size(bytes_total)} confirmed`];
  if (bytes_held) parts.push(`${size(bytes_held)} held by their other devices`);
  if (bytes_per_second) parts.push(`${size(bytes_per_second)}/s`, `${duration(seconds_left || 0)} left`);
  return parts.join(" · ");
}

/** @param {Transfer} transfer */
function remarkOn({ direction, note, path, renamed_count, unpublished, answers }) {
  if (!path) return direction === "inbox" && !unpublished && !answers ? "" : remark(note || "");
  return `Saved as ${path}` + (renamed_count ? ` (names that had to change: ${renamed_count})` : "");
}
