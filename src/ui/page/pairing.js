// Inviting another device, or answering its invitation.

import { act, pause } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { findWay } from "./choice.js";
import { byId, field, onSubmit, say } from "./dom.js";
import { handing } from "./links.js";

const POLL_MILLISECONDS = 300;
const ADVICE = "Within an hour, paste it on your other device. Give it to nobody else.";

/** @type {boolean | null} */
let decision = null;

export function setUpPairing() {
  onSubmit(byId("invite-form"), invite);
  onSubmit(byId("pair-form"), join);
  onSubmit(byId("knock-form"), async (_, buttonId) => void (decision = buttonId === "admit"));
}

function deviceName() {
  return field("device-name").value.trim() || null;
}

/** @param {(text: string) => void} tell */
async function invite(tell) {
  tell("Making an invitation…");
  const { link, invitation } = await act({ action: "invite", name: deviceName() });
  byId("invitation").replaceChildren(handing(link || invitation, ADVICE));
  tell("Waiting for that device.");
  decision = null;
  try {
    return await followInvitation(invitation);
  } finally {
    byId("invitation").replaceChildren();
    byId("knock-form").hidden = true;
  }
}

/** @param {string} invitation */
async function followInvitation(invitation) {
  for (;;) {
    const told = decision;
    const request = { follow_invitation: { invitation, decision: told } };
    const { knocked } = await act({ action: "squad", request });
    if (told === false) return "Refused. The invitation is spent.";
    if (knocked && knocked.is_admitted) return `"${knocked.name}" is now one of your devices.`;
    if (knocked && byId("knock-form").hidden) {
      say(byId("knock-name"), knocked.name);
      say(byId("knock-words"), knocked.safety_words);
      byId("knock-form").hidden = false;
      byId("refuse").focus();
    }
    await pause(POLL_MILLISECONDS);
  }
}

/** @param {(text: string) => void} tell */
async function join(tell) {
  const reading = await readBox("pair-link");
  if (reading === undefined) return;
  if (reading && reading.is_link) await findWay(false);
  tell("Calling the other device…");
  await act({ action: "join_squad", link: field("pair-link").value, name: deviceName() });
  for (;;) {
    const { confirming, joined } = await act({ action: "squad", request: "follow_join" });
    if (joined) break;
    if (confirming) tell(`Confirm on the other device, which should show: ${confirming.safety_words}`);
    await pause(POLL_MILLISECONDS);
  }
  fill("pair-link", "");
  return "This device is paired.";
}
