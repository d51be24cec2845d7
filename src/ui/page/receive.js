// Looking a link up, and taking or declining its offer.

import { act } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { findWay } from "./choice.js";
import { byId, field, onSubmit, say } from "./dom.js";

export function setUpReceiving() {
  const offerForm = byId("offer-form");
  let [ticket, nearby] = ["", false];
  onSubmit(byId("find-form"), async (tell) => {
    offerForm.hidden = true;
    const [link, reading] = [field("link").value, await readBox("link")];
    if (reading === undefined) return;
    if (reading && reading.kind === "reply") {
      await act({ action: "import", reply: link });
      fill("link", "");
      return "The reply is in.";
    }
    nearby = Boolean(reading && reading.kind === "nearby");
    if (nearby && !field("receive-nearby").checked) throw new Error("to connect to that device, tick “Nearby”");
    if (reading && !nearby) {
      if (reading.has_invitation) fill("address", link);
      await findWay(false);
    }
    tell("Looking it up…");
    const found = await act({ action: "find_offer", link, nearby });
    ticket = found.ticket;
    say(byId("offer"), found.offer);
    offerForm.hidden = false;
    byId("out").focus();
  });
  onSubmit(offerForm, async (_, buttonId) => {
    const action = buttonId === "decline" ? "decline" : "accept";
    await act({ action, ticket, nearby, folder: field("out").value });
    offerForm.hidden = true;
    fill("link", "");
  });
}
