// One channel's own view: its monitor, its alarms, its routing, and the panels below them.

import { Badges } from "./badges.js";
import { arrange, ask, attempt, channelUrl, clone, find, show, showEach } from "./common.js";
import { play } from "./player.js";
import { draw } from "./plot.js";
import { RecordingPanel } from "./recordings.js";
import { routingPanel } from "./routing.js";
import { Screen } from "./screen.js";
import { ReceiverPanel, SenderPanel } from "./sdp.js";
import { Switches } from "./switches.js";
import { showTables } from "./tables.js";
import { duration, timeOfDay } from "./units.js";
import { describeAlarm, isFault, judgeChannel, newestFirst } from "./verdicts.js";

/** The senders' SDPs and the list of recordings are fetched this often. */
const FILES_MS = 2000;
/** A proxy that has not moved for this long gives way to the still pictures. */
const PROXY_TIMEOUT_MS = 1500;
const METERS_IN_BANK = 16;

/** The view of one channel, while it is open. Only one is open at a time. */
export class Detail {
  element = clone("channel");
  /** The channel's name. */
  name;
  #screen;
  #badges = new Badges();
  #switches = new Switches(this.#part(".heading"));
  #routing = routingPanel();
  #receiver = new ReceiverPanel();
  #senders = [];
  #recording;
  #video = this.#part("video");
  #stopPlayer;
  #proxyNote = "";
  #proxyMovedAt = -Infinity;
  #filesFetchedAt = -Infinity;

  /** Opens the view. */
  constructor(name) {
    this.name = name;
    this.element.dataset.channel = name;
    this.#screen = new Screen(name);
    this.#recording = new RecordingPanel(name);
    this.#part(".monitor").prepend(this.#screen.element);
    this.#part(".picture img").after(this.#video);
    this.#part(".indicators").append(this.#badges.element);
    this.#part(".side").prepend(this.#routing.element);
    this.#part(".senders").before(this.#recording.element, this.#receiver.element);

    const reset = () => ask(channelUrl(name, "/counters/reset"), "POST");
    this.#part(".reset").onclick = () => attempt(this.#part(".traffic .error"), reset);
    this.#part(".listen").onclick = () => this.#toggleListening();
    this.#video.ontimeupdate = () => (this.#proxyMovedAt = performance.now());
    const tell = (text) => (this.#proxyNote = text);
    this.#stopPlayer = play(this.#video, channelUrl(name, "/proxy/"), tell);

    document.body.append(this.element);
    this.#part("h1").focus();
  }

  /** Closes the view. */
  close() {
    this.#stopPlayer();
    this.#screen.discard();
    this.element.remove();
  }

  /** Returns the screen, unless the proxy covers its picture. */
  screens() {
    return this.#video.classList.contains("playing") ? [] : [this.#screen];
  }

  /** Shows a new status of the channel and of its studio. The plots show `history`. */
  update(channel, studio, history) {
    this.#showMonitor(channel);
    this.#switches.update(channel);
    this.#routing.update(channel, studio);
    this.#recording.update(channel, studio.storage);
    this.#receiver.update(channel);
    this.#showSenders(channel.senders);
    showTables(this.element, channel);
    this.#showPlots(channel, history);

    if (performance.now() - this.#filesFetchedAt > FILES_MS) {
      this.#filesFetchedAt = performance.now();
      for (const panel of this.#senders) panel.refreshSdp();
      this.#recording.refreshFiles();
    }
  }

  #part(selector) {
    return find(selector, this.element);
  }

  #toggleListening() {
    this.#video.muted = !this.#video.muted;
    this.#part(".listen").ariaPressed = !this.#video.muted;
    // A browser that would not play by itself does so when a person asks.
    this.#video.play().catch(() => {});
  }

  #showMonitor(channel) {
    const verdict = judgeChannel(channel);
    show(this.#part("h1"), channel.label);
    show(this.#part(".state"), verdict.text, verdict.standing);
    show(this.#part(".signal"), channel.signal ?? "");
    show(this.#part(".timecode"), channel.timecode ?? "--:--:--:--");
    this.#part(".monitor").dataset.fault = isFault(verdict) ? verdict.standing : "";
    this.#screen.update(channel, METERS_IN_BANK);
    this.#badges.update(channel, false);
    this.#part(".no-captions").hidden = channel.captions || channel.state !== "live";

    show(this.#part(".proxy-note"), channel.state === "live" ? this.#proxyNote : "");
    const isMoving = performance.now() - this.#proxyMovedAt < PROXY_TIMEOUT_MS;
    this.#video.classList.toggle("playing", isMoving && channel.state === "live");

    const alarms = newestFirst(channel.active_alarms).map((alarm) => ({
      text: `${describeAlarm(alarm)} (${alarm.severity}, since ${timeOfDay(alarm.started)})`,
      standing: alarm.severity,
    }));
    showEach(this.#part(".alarms"), "li", alarms);
  }

  #showSenders(senders) {
    if (this.#senders.length !== senders.length) {
      this.#senders = senders.map((_, index) => new SenderPanel(this.name, index + 1));
      const elements = this.#senders.map((panel) => panel.element);
      arrange(this.#part(".senders"), elements);
    }
    for (const [index, sender] of senders.entries()) this.#senders[index].update(sender);
  }

  #showPlots(channel, history) {
    const meanings = {
      latency: channel.receiver ? "timestamp to first packet" : "end of frame to bus reader",
      jitter: "RFC 3550, between frames",
    };
    const now = performance.now();

    for (const [key, meaning] of Object.entries(meanings)) {
      const value = channel[`${key}_us`];
      const samples = history.map((sample) => ({ age: now - sample.time, value: sample[key] }));
      show(this.#part(`#${key}`), value === null ? meaning : `${duration(value)}, ${meaning}`);
      draw(this.#part(`#${key}-plot`), samples, duration);
    }
  }
}
