// The multiviewer. It polls the status, and shows a wall of tiles or one channel's own view.

import { ask, channelHash, find, pause, show } from "./common.js";
import { Detail } from "./detail.js";
import { Tile } from "./tile.js";

const POLL_MS = 250;
const PICTURE_MS = 100;
/** The samples in a minute, which is what the plots show. */
const HISTORY_LENGTH = 60_000 / POLL_MS;
/** An open view fetches its SDPs and recordings once in this many polls. */
const POLLS_PER_FILE_REFRESH = 8;

/** Each channel's tile, and its history of latency and jitter, by the channel's name. */
const channels = new Map();
/** The view of one channel, or null while the wall is shown. */
let detail = null;

function addChannel(name) {
  const channel = { tile: new Tile(name), history: [] };
  channels.set(name, channel);
  keepPictureFresh(name, channel);
}

/** Runs for as long as the channel exists, and fetches pictures only while they can be seen. */
async function keepPictureFresh(name, channel) {
  while (channels.get(name) === channel) {
    await pause(PICTURE_MS);
    if (!document.hidden && !detail) await channel.tile.refreshPicture();
  }
}

function updateChannels(statuses) {
  for (const name of channels.keys()) {
    if (!statuses.some((status) => status.name === name)) channels.delete(name);
  }

  for (const status of statuses) {
    if (!channels.has(status.name)) addChannel(status.name);
    const { tile, history } = channels.get(status.name);
    tile.update(status);
    history.push({ latency: status.latency_us, jitter: status.jitter_us });
    if (history.length > HISTORY_LENGTH) history.shift();
  }
}

function showHeader(status) {
  let alarms = status.alarms.length;
  for (const channel of status.channels) alarms += channel.alarms.length;

  const title = `${status.name} · Grainline`;
  document.title = alarms > 0 ? `(${alarms}) ${title}` : title;
  show(find("#studio"), status.name);
  show(find("#banner"), status.alarms.join(" "));

  if (alarms === 0) show(find("#count"), "No alarms", "good");
  else show(find("#count"), alarms === 1 ? "1 alarm" : `${alarms} alarms`, "bad");

  if (status.ptp.locked) show(find("#ptp"), `PTP ${status.ptp.grandmaster}`, "good");
  else show(find("#ptp"), "PTP not locked", "warn");
  find("#ptp").title = status.ptp.description;

  if (status.nmos.registry) show(find("#nmos"), "NMOS registered", "good");
  else show(find("#nmos"), "NMOS: no registry");
}

/** Puts these channels' tiles on the wall. It moves none needlessly, so that the focus stays. */
function arrangeWall(names) {
  const wall = find("#wall");
  const tiles = names.map((name) => channels.get(name).tile.element);
  const isArranged =
    tiles.length === wall.children.length &&
    tiles.every((tile, index) => wall.children[index] === tile);
  if (!isArranged) wall.replaceChildren(...tiles);
}

/** Shows the view that the page's address names. Returns whether that is a change of view. */
function followAddress(names) {
  const wanted = names.find((name) => channelHash(name) === location.hash);
  const previous = detail?.name;
  const hasChanged = wanted !== previous;

  if (hasChanged) {
    detail?.close();
    find("#wall").hidden = Boolean(wanted);
    detail = wanted ? new Detail(wanted, channels.get(wanted).tile.element) : null;
  }
  arrangeWall(names.filter((name) => name !== wanted));

  // Back on the wall, the keyboard carries on from the channel that was open.
  if (hasChanged && !wanted) channels.get(previous)?.tile.focus();
  return hasChanged;
}

function showStatus(status, poll) {
  updateChannels(status.channels);
  showHeader(status);
  const isNewView = followAddress(status.channels.map((channel) => channel.name));
  if (!detail) return;

  const { tile, history } = channels.get(detail.name);
  detail.update(tile.status, history, HISTORY_LENGTH);
  if (isNewView || poll % POLLS_PER_FILE_REFRESH === 0) detail.refreshFiles();
}

/** Returns the status, or else shows why there is none and returns null. */
async function fetchStatus() {
  try {
    const reply = await ask("api/status");
    return await reply.json();
  } catch (error) {
    show(find("#banner"), error.message);
    return null;
  }
}

document.onkeydown = (event) => {
  if (find("dialog")) return;
  if (event.key === "Escape" && event.target.id !== "sdp") location.hash = "";
};

for (let poll = 0; ; poll++) {
  find("#clock").textContent = new Date().toLocaleTimeString("en-GB");
  const status = await fetchStatus();
  document.body.classList.toggle("stale", !status);
  if (status) showStatus(status, poll);
  await pause(POLL_MS);
}
