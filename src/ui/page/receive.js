// Looking a link up, and taking or declining its offer.

import { act } from "./api.js";
import { byId, field, onSubmit, say } from "./dom.js";

export function setUpReceiving() {
  const offerForm = byId("offer-form");
  let ticket = "";
  onSubmit(byId("find-form"), async (tell) => {
    offerForm.hidden = true;
    tell("Looking it up…");
    const found = await act({ action: "find_offer", link: field("link").value });
    ticket = found.ticket;
    say(byId("offer"), found.offer);
    offerForm.hidden = false;
    byId("out").focus();
  });
  onSubmit(offerForm, async (_, buttonId) => {
    const action = buttonId === "decline" ? "decline" : "accept";
    await act({ action, ticket, folder: field("out").value });
    offerForm.hidden = true;
    field("link").value = "";
  });
}
