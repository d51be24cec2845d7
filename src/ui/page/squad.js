// Each of the user's devices: when it was online, and what it predicts.

import { act } from "./api.js";
import { action, byId, cards, make, redraw, say } from "./dom.js";
import { duration, percent, remark, size } from "./words.js";

const showCards = cards((/** @type {Device} */ device) => device.peer_id, addDevice);
let isAlone = true;

/** @param {Overview} overview */
export function showSquad({ squad: { devices, warning } }) {
  isAlone = devices.length === 1;
  say(byId("squad-warning"), remark(warning || ""));
  showCards(devices);
}

/** @param {Device} device */
function addDevice({ peer_id, is_this_device }) {
  const [title, state, chart] = [make("h3", "grow"), make("span", ""), make("div", "chart")];
  const axis = make("p", "axis hint", make("span", "", "Online in the last 24 hours"), make("span", "", "Predicted"));
  const forecast = make("p", "");
  const request = is_this_device ? "leave" : { remove: { device: peer_id } };
  const question = is_this_device ? "Leave your other devices?" : "Remove that device for good?";
  const part = action(is_this_device ? "Leave" : "Remove", async () => {
    if (confirm(question)) await act({ action: "squad", request });
  });
  const element = make("article", "card", make("div", "row", title, state), chart, axis, forecast, part);
  chart.setAttribute("role", "img");
  byId("squad").append(element);

  /** @param {Device} device */
  function update({ name, online, last_seen, presence, next_round, next_day, bytes_in_custody }) {
    const away = last_seen ? `seen ${duration(Date.now() / 1000 - last_seen)} ago` : "not seen yet";
    say(title, name || "Not paired yet");
    say(state, is_this_device ? "this device" : online ? "online" : away);
    state.className = online ? "state online" : "state";
    const predicted = [next_round || 0, next_day || 0];
    redraw(chart, [presence, predicted], () => [
      ...presence.map((share) => column("", share)),
      ...predicted.map((share) => column("predicted", share)),
    ]);
    const mean = presence.reduce((sum, share) => sum + share, 0) / presence.length;
    chart.setAttribute("aria-label", `Online for ${percent(mean)} of the last 24 hours`);
    const [round, day] = predicted.map(percent);
    const prediction = next_round === null ? "" : `It predicts ${round} for the next round, and ${day} of the next day.`;
    say(forecast, prediction + (bytes_in_custody ? ` ${size(bytes_in_custody)} is held here for it.` : ""));
    part.hidden = isAlone;
  }
  return { element, update };
}

/**
 * @param {string} className
 * @param {number} share
 */
function column(className, share) {
  const fill = make("div", "");
  fill.style.height = share > 0 ? `max(2px, ${percent(share)})` : "0";
  return Object.assign(make("div", className, fill), { title: percent(share) });
}
