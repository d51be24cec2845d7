// What has come, by conversation, the newest first.

import { act, upload } from "./api.js";
import { action, byId, cards, make, onSubmit, say } from "./dom.js";
import { noteEntries } from "./files.js";
import { address } from "./send.js";
import { moment, size } from "./words.js";

const showCards = cards((/** @type {Conversation} */ conversation) => conversation.id, addConversation);

/** @param {Overview} overview */
export function showMail({ conversations, older_conversations }) {
  const unread = conversations.flatMap(({ deliveries }) => deliveries).filter((mail) => mail.new).length;
  say(byId("new-count"), unread ? `${unread} new` : "");
  say(byId("older"), older_conversations ? `${older_conversations} older ones are not shown.` : "");
  byId("no-mail").hidden = conversations.length > 0;
  arrange(byId("conversations"), showCards(conversations));
}

/**
 * Moves only those that are out of place, since moving one takes the focus from it.
 * @param {HTMLElement} list
 * @param {HTMLElement[]} elements
 */
function arrange(list, elements) {
  elements.forEach((element, at) => list.children[at] === element || list.insertBefore(element, list.children[at]));
}

/** @param {Conversation} conversation */
function addConversation({ id, contact }) {
  const name = contact || `conversation ${id.slice(0, 8)}`;
  const [list, box] = [make("div", ""), Object.assign(document.createElement("textarea"), { rows: 2, required: true })];
  const showList = cards((/** @type {Mail} */ mail) => mail.id, addMail);
  /** @type {string[]} */
  let unread = [];
  const markRead = () => act({ action: "mark_read", ids: unread });
  const read = action("Mark as read", markRead);
  const files = make("button", "", "Answer with files");
  files.setAttribute("type", "button");
  files.onclick = () => address({ conversation: id }, name);
  const buttons = [make("button", "main", "Answer"), files];
  const answer = make("form", "", make("label", "", "Your answer", box), ...buttons, make("output", ""));
  box.spellcheck = false;
  onSubmit(answer, async () => {
    await upload(noteEntries(box.value), { is_note: true, conversation: id }, () => {});
    box.value = "";
    await markRead();
    return "Handed over. An answer is listed above once it has arrived.";
  });
  const mute = make("p", "hint", "There is no way to answer.");
  const title = make("h3", "grow", contact || `Conversation ${id.slice(0, 8)}`);
  const element = make("article", "card", make("div", "row", title, read), list, answer, mute);

  /** @param {Conversation} conversation */
  function update({ can_answer, deliveries }) {
    unread = deliveries.filter((mail) => mail.new).map((mail) => mail.id);
    [read.hidden, answer.hidden, mute.hidden] = [!unread.length, !can_answer, can_answer];
    arrange(list, showList(deliveries));
  }
  return { element, update };
}

/** @param {Mail} mail */
function addMail({ id, direction, time, name, bytes, entries, is_text, path }) {
  const [mark, note, place] = [make("span", "count", "new"), make("p", "note"), make("p", "hint")];
  const what = is_text ? "a note" : `${name}${entries > 1 ? `, ${entries} items` : ""} (${size(bytes)})`;
  const line = make("p", "", `${direction === "send" ? "You sent" : "They sent"} ${what}`, mark);
  const element = make("div", "", line, note, place);
  note.hidden = true;
  say(place, moment(time) + (path ? ` · Saved in ${path}` : ""));
  if (is_text && path) act({ action: "read_mail", id }).then((text) => say(note, text), () => {});

  /** @param {Mail} mail */
  function update(mail) {
    mark.hidden = !mail.new;
    element.className = `mail ${direction === "send" ? "sent" : mail.new ? "new" : ""}`;
  }
  return { element, update };
}
