// Joining a swarm, and how well it hides the user.

import { act } from "./api.js";
import { byId, field, make, onSubmit, redraw, say } from "./dom.js";
import { sentence, size } from "./words.js";

const REACHED = {
  directly: "Directly",
  through_circuits: "Through circuit relays",
  outbound_only: "Only over connections that it opens",
};

export function setUpSwarm() {
  onSubmit(byId("join-form"), async (tell) => {
    tell("Calling it…");
    const addresses = field("address").value.split(/[\s,]+/).filter(Boolean);
    /** @type {(string | null)[]} */
    const failures = await act({ action: "join", addresses });
    if (failures.every(Boolean)) {
      throw new Error(`no answer: ${failures.join("; ")}. The address is remembered, and will be tried again`);
    }
    return "The swarm answers.";
  });
}

/** @param {Overview} overview */
export function showSwarm({ cover, status }) {
  const banner = /** @type {HTMLDetailsElement} */ (byId("cover"));
  if (!banner.classList.contains(cover.level)) banner.open = cover.level.startsWith("no_");
  banner.className = `banner ${cover.level}`;
  banner.hidden = false;
  say(byId("cover-headline"), cover.headline);
  redraw(byId("cover-details"), cover.details, () => cover.details.map((text) => make("li", "", sentence(text))));
  const facts = [
    ["Relays known", `${status.relays_known}`],
    ["Guards", `${status.guards}`],
    ["Guards used in 90 days", `${status.guards_used}`],
    ["Relayed for others", size(status.relayed_bytes)],
    ["Reached", REACHED[status.reached]],
    ["This device", status.peer_id],
  ];
  redraw(byId("facts"), facts, () => facts.flatMap(([name, value]) => [make("dt", "", name), make("dd", "", value)]));
}
