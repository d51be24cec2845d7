// Asking a relay's owner, before its first link, contact or download, whether it is to go on relaying.

import { act } from "./api.js";
import { byId } from "./dom.js";

/** Resolves once the owner has chosen, or at once if there is nothing to ask. */
export async function settleListing() {
  if (!(await act({ action: "check_listing" }))) return;
  const dialog = /** @type {HTMLDialogElement} */ (byId("listing"));
  dialog.returnValue = "";
  byId("stop-relaying").onclick = () => dialog.close("stop");
  byId("go-on-relaying").onclick = () => dialog.close("relay");
  dialog.showModal();
  await new Promise((resolve) => (dialog.onclose = resolve));
  if (!dialog.returnValue) throw new Error("nothing was done: choose whether this device is to go on relaying");
  await act({ action: "choose_listing", relays: dialog.returnValue === "relay" });
}
