// A link to hand over, with its QR code.

import { act } from "./api.js";
import { make, say } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";

/**
 * @param {string} link
 * @param {string} advice
 */
export function handing(link, advice) {
  const copy = make("button", "", "Copy");
  copy.setAttribute("type", "button");
  copy.onclick = () =>
    navigator.clipboard.writeText(link).then(
      () => say(copy, "Copied"),
      () => say(copy, "Select it, and copy it yourself"),
    );
  const text = make("div", "", make("p", "link", link), make("p", "hint", advice), copy);
  const whole = make("div", "handing", text);
  // Without its code the link still serves.
  act({ action: "qr_code", text: link }).then((rows) => rows && whole.append(qrCode(rows)), () => {});
  return whole;
}

/** @param {string[]} rows */
function qrCode(rows) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS(SVG, tag));
  const squares = rows.flatMap((row, y) => [...row].map((c, x) => (c === "#" ? `M${x} ${y}h1v1h-1z` : "")));
  path.setAttribute("d", squares.join(""));
  svg.setAttribute("viewBox", `0 0 ${rows.length} ${rows.length}`);
  svg.setAttribute("class", "qr");
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", "The same as a QR code");
  svg.append(path);
  return svg;
}
