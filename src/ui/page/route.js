// The half of a route that this device picked.

import { make } from "./dom.js";

/** @param {Route} route */
export function drawRoute([outward, inward]) {
  const here = () => make("li", "", "You");
  const beyond = () => make("li", "unknown", "Their layers");
  return [
    make("p", "hint", "Out"),
    make("ol", "route", here(), ...outward.map(layer), beyond()),
    make("p", "hint", "Back"),
    make("ol", "route", beyond(), ...inward.map(layer), here()),
    make("p", "hint", "Any one relay of a layer is enough. A full dot is one that you are connected to."),
  ];
}

/** @param {Relay[]} relays */
function layer(relays) {
  const dots = relays.map(({ peer_id, is_connected }) =>
    Object.assign(make("span", is_connected ? "relay connected" : "relay"), { title: peer_id }),
  );
  const noun = relays.every((relay) => relay.is_guard) ? "guard" : "relay";
  const name = `${relays.length} ${noun}${relays.length === 1 ? "" : "s"}`;
  return make("li", "", name, make("span", "", ...dots));
}
