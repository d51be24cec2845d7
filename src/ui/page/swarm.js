// The swarm that this device is in, and how well it hides the user.

import { act } from "./api.js";
import { byId, field, make, onSubmit, redraw, say } from "./dom.js";
import { handing } from "./links.js";
import { remark, size } from "./words.js";

const REACHED = {
  directly: "Directly",
  through_circuits: "Through circuit relays",
  outbound_only: "Only over connections that it opens",
};

export function setUpSwarm() {
  onSubmit(byId("swarm-invite-form"), async () => {
    const { text, caution } = await act({ action: "invite_to_swarm" });
    byId("swarm-invitation").replaceChildren(handing(text, `Anyone who has it can join. ${caution || ""}`));
  });
  onSubmit(byId("relay-form"), async (tell) => {
    tell("Starting…");
    await act({ action: "relay", maps_ports: field("port-mapping").checked });
  });
  onSubmit(byId("guards-form"), async () => {
    if (!confirm("Each new guard is another chance for an attacker. Do you trust this network?")) return;
    await act({ action: "reset_guards" });
    return "The guards are given up, and new ones will be drawn.";
  });
}

/** @param {Overview} overview */
export function showSwarm({ cover, status, is_lasting }) {
  byId("membership").hidden = cover.level === "no_swarm";
  byId("relay-form").hidden = is_lasting || status.proxied;
  byId("guards-form").hidden = !status.guards_used;
  const banner = /** @type {HTMLDetailsElement} */ (byId("cover"));
  if (!banner.classList.contains(cover.level)) banner.open = cover.level.startsWith("no_");
  banner.className = `banner ${cover.level}`;
  banner.hidden = false;
  say(byId("cover-headline"), cover.headline);
  redraw(byId("cover-details"), cover.details, () => cover.details.map((text) => make("li", "", remark(text))));
  const facts = [
    ["Name", status.swarm_name || "None"],
    ["Relays known", `${status.relays_known}`],
    ["Guards", `${status.guards}`],
    ["Guards used in 90 days", `${status.guards_used}`],
    ["Relayed for others", size(status.relayed_bytes)],
    ["Reached", REACHED[status.reached]],
    ["Proxy", status.proxied ? "Every connection goes through it" : "None"],
    ["This device", status.peer_id],
  ];
  redraw(byId("facts"), facts, () => facts.flatMap(([name, value]) => [make("dt", "", name), make("dd", "", value)]));
}
