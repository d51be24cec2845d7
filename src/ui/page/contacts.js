// Contacts: making a card, adding one, and a card on the page for each person.

import { act } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { action, byId, cards, field, make, onSubmit, redraw, say } from "./dom.js";
import { handing } from "./links.js";
import { settleListing } from "./listing.js";
import { address } from "./send.js";
import { remark } from "./words.js";

const ADVICE = "Show it to them alone: whoever adds it first becomes this contact.";

const showCards = cards((/** @type {Contact} */ contact) => contact.id, addContact);

export function setUpContacts() {
  field("card").oninput = () => say(byId("contact-button"), field("card").value.trim() ? "Add them" : "Make a card");
  onSubmit(byId("contact-form"), async () => {
    const card = field("card").value.trim() || null;
    if (card && (await readBox("card")) === undefined) return;
    await settleListing();
    await act({ action: "add_contact", name: field("contact-name").value, card, folder: field("contact-out").value });
    field("contact-name").value = "";
    fill("card", "");
  });
}

/** @param {Overview} overview */
export function showContacts({ contacts }) {
  showCards(contacts);
}

/** @param {Contact} contact */
function addContact({ name, folder }) {
  const [state, card, comment] = [make("span", ""), make("div", ""), make("p", "")];
  const [problem, words] = [make("p", "error"), make("p", "words")];
  const advice = make("p", "hint", "Safety words. They see the same, unless someone else used the card.");
  const safety = make("div", "", advice, words);
  const write = action("Send to them", async () => address({ contact: name }, name));
  const remove = action("Remove", async () => {
    const question = "End this contact for good? What they have sent stays in its folder.";
    if (confirm(question)) await act({ action: "remove_contact", name });
  });
  const place = make("p", "hint", `What they send is saved in ${folder}`);
  const parts = [card, comment, problem, safety, place, make("div", "actions", write, remove)];
  const element = make("article", "card", make("div", "row", make("h3", "grow", name), state), ...parts);
  byId("contacts").append(element);

  /** @param {Contact} contact */
  function update(contact) {
    say(state, contact.state);
    state.className = `state ${contact.state}`;
    redraw(card, contact.link, () => [handing(contact.link || "", ADVICE)]);
    say(comment, remark(contact.note || (contact.new ? `${contact.new} new, on the Inbox tab` : "")));
    say(problem, remark(contact.warning || ""));
    say(words, contact.safety_words);
    safety.hidden = !contact.safety_words;
    write.hidden = contact.state === "ended";
  }
  return { element, update };
}
