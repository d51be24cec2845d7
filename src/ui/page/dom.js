// All text reaches the document through here, as text nodes. The content security policy forbids
// every way of parsing a string as HTML.

import { printable, remark } from "./words.js";

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
export function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return element;
}

/**
 * Hides it when there is nothing to say. Text that is the same is left, and so stays selected.
 * @param {HTMLElement} element
 * @param {string | null | undefined} text
 */
export function say(element, text) {
  const shown = printable(text || "");
  element.hidden = !shown;
  if (element.textContent !== shown) element.textContent = shown;
}

/**
 * Draws anew only when `data` has changed.
 * @param {HTMLElement} element
 * @param {unknown} data
 * @param {() => Node[]} draw
 */
export function redraw(element, data, draw) {
  const drawn = JSON.stringify(data || null);
  if (element.dataset.drawn !== drawn) {
    element.dataset.drawn = drawn;
    element.replaceChildren(...(data ? draw() : []));
  }
}

/**
 * Keeps one card for each item, so that a refresh moves neither the focus nor a selection.
 * @template Item
 * @param {(item: Item) => string} keyOf
 * @param {(item: Item) => { element: HTMLElement, update: (item: Item) => void }} addCard
 * @returns {(items: Item[]) => HTMLElement[]}
 */
export function cards(keyOf, addCard) {
  /** @type {Map<string, ReturnType<typeof addCard>>} */
  let shown = new Map();
  return (items) => {
    const before = shown;
    shown = new Map();
    for (const item of items) {
      const card = before.get(keyOf(item)) || addCard(item);
      shown.set(keyOf(item), card);
      card.update(item);
    }
    before.forEach((card, key) => shown.has(key) || card.element.remove());
    return Array.from(shown.values(), (card) => card.element);
  };
}

/**
 * Runs `work` when the form is submitted, and shows in its output what that tells, returns or throws.
 * @param {HTMLElement} form
 * @param {(tell: (text: string) => void, buttonId: string) => Promise<string | void>} work
 */
export function onSubmit(form, work) {
  const output = /** @type {HTMLElement} */ (form.querySelector("output"));
  const tell = (/** @type {string} */ text) => void (output.textContent = printable(text));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.getAttribute("aria-busy") === "true") return;
    form.setAttribute("aria-busy", "true");
    output.className = "";
    tell("");
    try {
      tell((await work(tell, event.submitter ? event.submitter.id : "")) || "");
    } catch (error) {
      output.className = "error";
      tell(remark(/** @type {Error} */ (error).message));
    }
    form.setAttribute("aria-busy", "false");
  });
}

/**
 * A form of one button.
 * @param {string} label
 * @param {() => Promise<unknown>} work
 */
export function action(label, work) {
  const form = make("form", "", make("button", "", label), make("output", ""));
  onSubmit(form, async () => void (await work()));
  return form;
}
