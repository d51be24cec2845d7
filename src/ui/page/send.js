// Choosing files or writing a note, and handing them to the node.

import { act, upload } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { findWay } from "./choice.js";
import { byId, field, onSubmit, say } from "./dom.js";
import { chosenEntries, droppedEntries, noteEntries } from "./files.js";
import { size } from "./words.js";

/** @type {Entry[]} */
let chosen = [];
/** @type {Recipient | null} */
let recipient = null;

export function setUpSending() {
  for (const id of ["files", "folder"]) {
    byId(`choose-${id}`).onclick = () => field(id).click();
    field(id).onchange = () => {
      choose(chosenEntries(/** @type {FileList} */ (field(id).files)));
      field(id).value = "";
    };
  }
  byId("unchoose").onclick = () => choose([]);
  byId("no-recipient").onclick = () => address(null, "");
  field("to").oninput = field("answers").onchange = showChoices;
  // Anywhere on the page, since a near miss would have the browser open the file in its place.
  document.ondragover = document.ondragleave = document.ondrop = onDrag;
  onSubmit(byId("send-form"), send);
}

/**
 * What is sent next goes to them.
 * @param {Recipient | null} to
 * @param {string} name
 */
export function address(to, name) {
  recipient = to;
  say(byId("recipient-name"), `To ${name}`);
  byId("recipient").hidden = !to;
  fill("to", "");
  if (to) location.hash = "send";
}

/** @param {DragEvent} event */
async function onDrag(event) {
  if (!event.dataTransfer || !event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  byId("drop").classList.toggle("over", event.type === "dragover");
  if (event.type !== "drop") return;
  location.hash = "send";
  try {
    choose(await droppedEntries(event.dataTransfer));
  } catch (error) {
    choose([]);
    alert(`Not all of that could be read, so none of it was taken. ${error}`);
  }
}

/** @param {Entry[]} entries */
function choose(entries) {
  chosen = entries;
  const roots = [...new Set(entries.map(({ path }) => path.split("/")[0]))];
  const sizes = entries.flatMap(({ content }) => (content ? [content.size] : []));
  const names = roots.slice(0, 3).join(", ") + (roots.length > 3 ? ", …" : "");
  const count = sizes.length === 1 ? "1 file" : `${sizes.length} files`;
  say(byId("chosen-text"), `${names} (${count}, ${size(sizes.reduce((sum, one) => sum + one, 0))})`);
  byId("chosen").hidden = !entries.length;
  byId("note-label").hidden = entries.length > 0;
  if (entries.length) byId("send-button").focus();
}

/** Only those that fit where the files are going. */
function showChoices() {
  const way = recipient ? "known" : field("to").value.trim() ? "inbox" : "link";
  for (const choice of Array.from(byId("send-form").querySelectorAll("[data-when]"))) {
    choice.toggleAttribute("hidden", !(choice.getAttribute("data-when") || "").includes(way));
  }
  byId("answers-label").hidden = !field("answers").checked;
  say(byId("send-button"), way === "link" ? "Make a link" : "Deliver");
}

/** @param {(text: string) => void} tell */
async function send(tell) {
  const [note, link, bar] = [field("note").value, field("to").value.trim(), byId("staging")];
  if (link && (await readBox("to")) === undefined) return;
  if (!chosen.length && !note) throw new Error("choose files, or write a note");
  const entries = chosen.length ? chosen : noteEntries(note);
  const rate = Math.round(Number(field("rate").value) * 2 ** 20) || null;
  const isOffer = !link && !recipient;
  const terms = {
    ...recipient,
    is_note: !chosen.length,
    rate_limit: rate,
    keeps_times: field("keep-times").checked,
    receivers: isOffer ? Number(field("receivers").value) : null,
    answers: link && field("answers").checked ? field("answers-out").value : null,
    nearby: (isOffer && field("send-nearby").checked) || (await findWay(isOffer)),
  };
  tell("Looking the inbox up…");
  const inbox = link ? await act({ action: "find_inbox", link }) : null;
  tell("Making a private copy. Keep this page open until that is done.");
  window.onbeforeunload = (event) => event.preventDefault();
  bar.hidden = false;
  try {
    await upload(entries, { ...terms, inbox }, (share) => bar.setAttribute("value", `${share}`));
  } finally {
    window.onbeforeunload = null;
    bar.hidden = true;
  }
  if (terms.is_note) field("note").value = "";
  // The next files must not go to the same people, or on the same terms, by oversight.
  [field("receivers").value, field("answers").checked, field("keep-times").checked] = ["1", false, false];
  address(null, "");
  choose([]);
}
