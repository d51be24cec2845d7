// Any box takes any of our texts, or a picture of its QR code, and says what it is before anything is
// done. A text that is in the wrong box is moved to the right one.

import { act, scan } from "./api.js";
import { byId, field, make, say } from "./dom.js";
import { remark } from "./words.js";

/** The box for each kind of text, and its tab. */
const PLACES = {
  offer: ["link", "receive"],
  nearby: ["link", "receive"],
  reply: ["link", "receive"],
  inbox: ["to", "send"],
  card: ["card", "contacts"],
  squad: ["pair-link", "devices"],
  swarm: ["address", "swarm"],
};
const MAX_SIDE = 2048;

export function setUpBoxes() {
  new Set(Object.values(PLACES).map(([id]) => id)).forEach(setUpBox);
}

/**
 * What a box holds, for its form to act on. It is `undefined` if the text belongs elsewhere, where it
 * then waits for its user.
 * @param {string} id
 * @returns {Promise<Reading | null | undefined>}
 */
export async function readBox(id) {
  const text = field(id).value;
  say(byId(`${id}-is`), "");
  /** @type {Reading | null} */
  const reading = await act({ action: "identify", text });
  if (!reading || PLACES[reading.kind][0] === id || (id === "address" && reading.has_invitation)) {
    say(byId(`${id}-is`), reading && reading.words);
    return reading;
  }
  const [there, tab] = PLACES[reading.kind];
  fill(id, "");
  fill(there, text);
  location.hash = tab;
  const folded = field(there).closest("details");
  if (folded) folded.open = true;
  return undefined;
}

/**
 * @param {string} id
 * @param {string} text
 */
export function fill(id, text) {
  field(id).value = text;
  field(id).dispatchEvent(new Event("input"));
}

/** @param {string} id */
function setUpBox(id) {
  const [box, line, button] = [field(id), make("p", ""), make("button", "", "Read a picture of a QR code")];
  const picker = Object.assign(document.createElement("input"), { type: "file", accept: "image/*", hidden: true });
  [line.id, picker.id, line.hidden] = [`${id}-is`, `${id}-picture`, true];
  line.setAttribute("role", "status");
  button.setAttribute("type", "button");
  button.className = "quiet";
  /** @type {HTMLElement} */ (box.parentElement).after(make("div", "", button, picker), line);

  /** @param {Promise<string | null>} words */
  async function tell(words) {
    const text = box.value;
    const [className, said] = await words.then((w) => ["reading", w], (error) => ["error", remark(error.message)]);
    if (box.value !== text) return;
    line.className = className || "";
    say(line, said);
  }
  /** @param {FileList | null} files */
  function takePicture(files) {
    const picture = Array.from(files || []).find((file) => file.type.startsWith("image/"));
    if (picture) tell(readPicture(picture).then((text) => (fill(id, text), null)));
    return Boolean(picture);
  }
  box.addEventListener("input", () => {
    tell(act({ action: "identify", text: box.value }).then((reading) => reading && reading.words));
  });
  button.onclick = () => picker.click();
  picker.onchange = () => {
    if (!takePicture(picker.files)) tell(Promise.reject(new Error("that file is no picture")));
    picker.value = "";
  };
  box.onpaste = (event) => takePicture(event.clipboardData && event.clipboardData.files) && event.preventDefault();
  box.ondrop = (event) => {
    if (!takePicture(event.dataTransfer && event.dataTransfer.files)) return;
    event.preventDefault();
    event.stopPropagation();
  };
}

/**
 * @param {File} file
 * @returns {Promise<string>}
 */
async function readPicture(file) {
  const picture = await createImageBitmap(file).catch(() => Promise.reject(new Error("that picture cannot be opened")));
  const scale = Math.min(1, MAX_SIDE / Math.max(picture.width, picture.height));
  const [width, height] = [picture.width, picture.height].map((side) => Math.max(1, Math.floor(side * scale)));
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  // What is transparent counts as paper.
  context.fillStyle = "#fff";
  context.fillRect(0, 0, width, height);
  context.drawImage(picture, 0, 0, width, height);
  const { data } = context.getImageData(0, 0, width, height);
  const grey = new Uint8Array(width * height).map((_, at) => (data[4 * at] + 2 * data[4 * at + 1] + data[4 * at + 2]) / 4);
  return scan(new Blob([Uint8Array.of(width >> 8, width), grey]));
}
