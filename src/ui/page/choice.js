// The first minute: the public swarm, an invitation, or nearby. What was asked for then goes on.

import { act } from "./api.js";
import { fill, readBox } from "./boxes.js";
import { byId, field, onSubmit, say } from "./dom.js";
import { settleListing } from "./listing.js";
import { remark } from "./words.js";

let hasSwarm = false;
/**
 * What waits for the choice, and the tab that it is on.
 * @type {{ tab: string, goOn: (isNearby: boolean) => void }[]}
 */
let waiting = [];

export function setUpChoice() {
  onSubmit(byId("public-form"), async (tell) => {
    if (!(await mayJoin(null))) return;
    tell("Asking the IPFS network…");
    return join({ action: "join_public", name: field("swarm-name").value });
  });
  onSubmit(byId("join-form"), async (tell) => {
    if ((await readBox("address")) === undefined || !(await mayJoin(field("address").value))) return;
    tell("Calling it…");
    const result = await join({ action: "join_swarm", text: field("address").value });
    fill("address", "");
    return result;
  });
  onSubmit(byId("nearby-form"), async () => goOn(true));
}

/** @param {Overview} overview */
export function showChoice({ cover }) {
  hasSwarm = cover.level !== "no_swarm";
  say(byId("choice-title"), hasSwarm ? "Other ways to reach people" : "How is this device to reach others?");
}

/**
 * If the device has no swarm, has the user choose, and if it relays, asks whether it should go on.
 * Resolves to whether they chose nearby.
 * @param {boolean} mayBeNearby
 * @returns {Promise<boolean>}
 */
export async function findWay(mayBeNearby) {
  const isNearby = hasSwarm ? false : await chooseWay(mayBeNearby);
  if (!isNearby) await settleListing();
  return isNearby;
}

/**
 * @param {boolean} mayBeNearby
 * @returns {Promise<boolean>}
 */
function chooseWay(mayBeNearby) {
  const tab = location.hash;
  say(byId("choice-why"), "That needs a way to reach others. Choose one, and it goes on.");
  byId("nearby-form").hidden = !mayBeNearby;
  location.hash = "swarm";
  return new Promise((resolve) => waiting.push({ tab, goOn: resolve }));
}

/** @param {string | null} text The invitation, unless the swarm is found by name. */
async function mayJoin(text) {
  const caution = await act({ action: "check_swarm", text });
  return !caution || confirm(`${remark(caution)} Join it all the same?`);
}

/** @param {object} action */
async function join(action) {
  // The overview may show the swarm before this answer comes.
  const isNew = !hasSwarm || waiting.length > 0;
  /** @type {{ is_first: boolean }} */
  const { is_first } = await act(action);
  hasSwarm = true;
  field("send-nearby").checked = field("receive-nearby").checked = false;
  if (is_first && !waiting.length) {
    return "This device is the first of that swarm. If you expected others, check the name.";
  }
  if (isNew) goOn(false);
  return "The swarm answers.";
}

/** @param {boolean} isNearby */
function goOn(isNearby) {
  field("send-nearby").checked = field("receive-nearby").checked = isNearby;
  location.hash = (waiting.length && waiting[waiting.length - 1].tab) || "send";
  waiting.forEach((task) => task.goOn(isNearby));
  waiting = [];
  say(byId("choice-why"), "");
  byId("nearby-form").hidden = false;
}
