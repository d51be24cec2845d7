// Opening an inbox.

import { act } from "./api.js";
import { findWay } from "./choice.js";
import { byId, field, onSubmit } from "./dom.js";

export function setUpInbox() {
  onSubmit(byId("inbox-form"), async (tell) => {
    await findWay(false);
    tell("Publishing its link…");
    const quota = Math.round(Number(field("quota").value) * 2 ** 30);
    const days = Number(field("days").value);
    await act({ action: "open_inbox", folder: field("inbox-out").value, quota, days });
  });
}
