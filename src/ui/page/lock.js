// What protects a device that is taken: its passphrase, a short history, and erasing it.

import { act } from "./api.js";
import { byId, field, onSubmit, say } from "./dom.js";

export function setUpLock() {
  onSubmit(byId("unlock-form"), async () => void (await act({ action: "unlock", passphrase: take("passphrase") })));
  onSubmit(byId("passphrase-form"), async (tell, buttonId) => {
    const [old, fresh, again] = ["old-passphrase", "new-passphrase", "new-again"].map(take);
    const removes = buttonId === "remove-passphrase";
    if (!removes && fresh !== again) throw new Error("the two differ: nothing was changed");
    tell("Working…");
    await act({ action: "set_passphrase", old, new: removes ? null : fresh });
    return removes ? "It is removed." : "It is set.";
  });
  onSubmit(byId("clear-form"), async () => {
    if (!confirm("Forget it? The files stay, but those who came to an inbox can no longer be answered.")) return;
    await act({ action: "clear_history" });
    return "It is empty.";
  });
  ["wipe-form", "forgotten-form"].forEach((id) => onSubmit(byId(id), wipe));
}

/** @param {Overview} overview */
export function showLock({ has_passphrase }) {
  say(byId("lock-state"), has_passphrase ? "This device is encrypted." : "This device has none, and is not encrypted.");
  byId("old-label").hidden = byId("remove-passphrase").hidden = !has_passphrase;
}

/** @param {boolean} isLocked */
export function showLocked(isLocked) {
  if (byId("locked").hidden !== isLocked) return;
  byId("locked").hidden = !isLocked;
  document.querySelectorAll("nav, main").forEach((part) => part.toggleAttribute("hidden", isLocked));
  if (isLocked) byId("passphrase").focus();
}

export function isWiped() {
  return !byId("wiped").hidden;
}

/** @param {(text: string) => void} tell */
async function wipe(tell) {
  if (!confirm("Erase this device's keys and all that it stores, for good?")) return;
  tell("Erasing…");
  await act({ action: "wipe" });
  byId("wiped").hidden = false;
  document.querySelectorAll("nav, main, #locked, #stopped").forEach((part) => part.remove());
}

/**
 * What was typed does not stay in its box.
 * @param {string} id
 */
function take(id) {
  const text = field(id).value;
  field(id).value = "";
  return text;
}
