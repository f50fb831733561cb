// The multiviewer. It follows the status, and shows the wall, the alarm log or one channel's view.

import { ask, attempt, channelHash, find } from "./common.js";
import { Detail } from "./detail.js";
import { followStatus } from "./feed.js";
import { showHeader, showSilence } from "./header.js";
import { Log } from "./log.js";
import { keepPicturesFresh } from "./pictures.js";
import { PLOT_SPAN_MS } from "./plot.js";
import { unknownChannel } from "./verdicts.js";
import { Wall } from "./wall.js";

/** The fragment of the page's address that opens the alarm log. No channel can have this name. */
const LOG_HASH = "#/alarms";

const wall = new Wall();
const log = new Log();
/** The view of one channel, or null while another view is shown. */
let detail = null;
/** The studio's latest status, or null until one has come. */
let studio = null;
/** Each channel's latency and jitter over the plots' span, by the channel's name. */
let histories = new Map();

function extendHistories(channels) {
  const time = performance.now();
  const extended = new Map();
  for (const { name, latency_us: latency, jitter_us: jitter } of channels) {
    const history = histories.get(name) ?? [];
    history.push({ time, latency, jitter });
    while (time - history[0].time > PLOT_SPAN_MS) history.shift();
    extended.set(name, history);
  }
  histories = extended;
}

/** Shows the latest status in the view that the page's address names. */
function showView() {
  if (!studio) return;
  const channel = studio.channels.find(({ name }) => channelHash(name) === location.hash);
  const isLog = location.hash === LOG_HASH;
  const isWall = !channel && !isLog;
  const previous = detail?.name;

  wall.element.hidden = !isWall;
  find("#wall-tools").hidden = !isWall;
  log.element.hidden = !isLog;
  find("#home").ariaCurrent = isWall ? "page" : null;
  find("#to-log").ariaCurrent = isLog ? "page" : null;
  if (channel?.name !== previous) {
    detail?.close();
    detail = channel ? new Detail(channel.name) : null;
  }

  if (channel) detail.update(channel, studio, histories.get(channel.name));
  else if (isLog) log.update(studio);
  else wall.update(studio.channels);

  // Back on the wall, the keyboard carries on from the channel that was open.
  if (isWall && previous) wall.focus(previous);
}

function takeStatus(status) {
  studio = status;
  document.body.classList.remove("stale");
  extendHistories(studio.channels);
  showHeader(studio);
  showView();
}

function takeSilence(cause) {
  document.body.classList.add("stale");
  showSilence(cause, studio);
  if (!studio) return;

  studio = { ...studio, channels: studio.channels.map(unknownChannel) };
  extendHistories(studio.channels);
  try {
    showView();
  } catch (error) {
    // The strip has said that nothing is known, and the polling must go on.
    console.error(error);
  }
}

window.onhashchange = showView;
document.onkeydown = (event) => {
  const hasOwnEscape = find("dialog") || event.target.matches("input, select, #sdp");
  if (event.key === "Escape" && !hasOwnEscape) location.hash = "";
};
find("#reset-all").onclick = () => {
  attempt(find("#reset-error"), () => ask("api/counters/reset", "POST"));
};

keepPicturesFresh(() => (detail ?? wall).screens());
followStatus(takeStatus, takeSilence);
