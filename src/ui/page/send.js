// Choosing files or writing a note, and handing them to the node.

import { act, upload } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { findWay } from "./choice.js";
import { byId, field, onSubmit, say } from "./dom.js";
import { chosenEntries, droppedEntries } from "./files.js";
import { size } from "./words.js";

/** @type {Entry[]} */
let chosen = [];

export function setUpSending() {
  for (const id of ["files", "folder"]) {
    byId(`choose-${id}`).onclick = () => field(id).click();
    field(id).onchange = () => {
      choose(chosenEntries(/** @type {FileList} */ (field(id).files)));
      field(id).value = "";
    };
  }
  byId("unchoose").onclick = () => choose([]);
  field("to").oninput = nameButton;
  // Anywhere on the page, since a near miss would have the browser open the file in its place.
  document.ondragover = document.ondragleave = document.ondrop = onDrag;
  onSubmit(byId("send-form"), send);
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

function nameButton() {
  say(byId("send-button"), field("to").value.trim() ? "Deliver" : "Make a link");
}

/** @param {(text: string) => void} tell */
async function send(tell) {
  const [note, link, bar] = [field("note").value, field("to").value.trim(), byId("staging")];
  if (link && (await readBox("to")) === undefined) return;
  if (!chosen.length && !note) throw new Error("choose files, or write a note");
  const entries = chosen.length ? chosen : [{ path: "note.txt", content: new Blob([note]) }];
  const rate = Math.round(Number(field("rate").value) * 2 ** 20) || null;
  const nearby = (!link && field("send-nearby").checked) || (await findWay(!link));
  const terms = { is_note: !chosen.length, rate_limit: rate, nearby };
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
  // The next files must not go to the same inbox by oversight.
  fill("to", "");
  choose([]);
}
