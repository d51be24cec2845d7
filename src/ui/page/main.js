// Sets the page up, and keeps it in step with the node.

import { act, pause } from "./api.js";
import { setUpBoxes } from "./boxes.js";
import { setUpChoice, showChoice } from "./choice.js";
import { setUpContacts, showContacts } from "./contacts.js";
import { byId, field } from "./dom.js";
import { setUpInbox } from "./inbox.js";
import { isWiped, setUpLock, showLock, showLocked } from "./lock.js";
import { showMail } from "./mail.js";
import { setUpPairing } from "./pairing.js";
import { setUpReceiving } from "./receive.js";
import { setUpSending } from "./send.js";
import { showSquad } from "./squad.js";
import { setUpSwarm, showSwarm } from "./swarm.js";
import { showTransfers } from "./transfers.js";

/** The least time between two drawings, and the wait for a node that has stopped. */
const PAUSE_MILLISECONDS = 250;

function showTab() {
  const links = Array.from(document.querySelectorAll("a"));
  const current = links.find((link) => link.hash === location.hash) || links[0];
  links.forEach((link) => link.setAttribute("aria-current", `${link === current}`));
  document.querySelectorAll("section").forEach((section) => {
    section.hidden = !(section.dataset.tab || "").split(" ").includes(current.hash.slice(1));
  });
}

/** @param {Overview} overview */
function begin({ cover, folder }) {
  ["out", "inbox-out", "contact-out", "answers-out"].forEach((id) => (field(id).value = folder));
  if (cover.level === "no_swarm" && !location.hash) location.replace("#swarm");
}

async function follow() {
  /** @type {number | null} */
  let after = null;
  for (let hasBegun = false; ; await pause(PAUSE_MILLISECONDS)) {
    // The server answers when something has changed since that version.
    /** @type {{ overview?: Overview, code?: string }} */
    const answer = await act({ action: "overview", after }).then((overview) => ({ overview }), (error) => error);
    const { overview, code } = answer;
    if (isWiped()) return;
    showLocked(code === "locked");
    after = overview ? overview.version : null;
    byId("loading").hidden = true;
    byId("stopped").hidden = Boolean(overview) || code === "locked";
    field("live").disabled = !overview;
    if (!overview) continue;
    if (!hasBegun) begin(overview);
    hasBegun = true;
    [showChoice, showSwarm, showTransfers, showContacts, showMail, showSquad, showLock].forEach((show) => show(overview));
  }
}

const tasks = [setUpSending, setUpReceiving, setUpInbox, setUpLock, setUpContacts, setUpPairing, setUpSwarm];
[setUpBoxes, setUpChoice, ...tasks, showTab].forEach((step) => step());
window.onhashchange = showTab;
follow();
