// One channel's tile on the wall. A compact wall shows only its screen, its name and its badges.

import { Badges } from "./badges.js";
import { channelHash, clone, find, show, showEach } from "./common.js";
import { Screen } from "./screen.js";
import { Switches } from "./switches.js";
import { UNKNOWN, bitRate, count } from "./units.js";
import { describeAlarm, isFault, judgeChannel, judgePaths } from "./verdicts.js";

/** A tile lists no more alarms than this. The channel's own view has them all. */
const MOST_ALARMS = 2;

export class Tile {
  element = clone("tile");
  screen;
  #badges = new Badges();
  #switches = new Switches(this.element);

  constructor(name) {
    this.screen = new Screen(name);
    this.element.dataset.channel = name;
    this.#part(".face").href = channelHash(name);
    this.#part(".open").href = channelHash(name);
    this.#part(".face").prepend(this.screen.element);
    this.#part(".face").append(this.#badges.element);
    // Alarms lie over the picture, so that one which comes or goes moves no button.
    this.#part(".picture").append(this.#part(".alarms"));
  }

  /** Shows a new status of the channel. */
  update(channel, isCompact) {
    const verdict = judgeChannel(channel);
    const isNew = channel.active_alarms.some((alarm) => !alarm.acknowledged);
    this.element.dataset.fault = isFault(verdict) ? verdict.standing : "";
    this.element.classList.toggle("unacknowledged", isNew);

    show(this.#part("h2"), channel.label);
    this.#part("h2").title = channel.label;
    show(this.#part(".state"), verdict.text, verdict.standing);
    this.#part(".face").ariaLabel = `Open ${channel.label}: ${verdict.text}`;
    this.screen.update(channel, isCompact || channel.levels_db.length > 16 ? 16 : 8);
    this.#badges.update(channel, isCompact);
    // On a large tile REC has a place of its own, so that the row of badges never wraps.
    const place = isCompact ? this.#badges.element : this.#part(".recording");
    if (this.#badges.recording.parentElement !== place) place.append(this.#badges.recording);
    if (isCompact) return;

    show(this.#part(".timecode"), channel.timecode ?? "");
    this.#showFigures(channel);
    this.#showAlarms(channel.active_alarms);
    this.#switches.update(channel);
  }

  /** Gives the tile the keyboard's focus. */
  focus() {
    this.#part(".face").focus();
  }

  #part(selector) {
    return find(selector, this.element);
  }

  #showFigures(channel) {
    const { receiver, senders, levels_db: levels } = channel;
    const audio = levels.length > 0 ? `${levels.length} ch audio` : UNKNOWN;
    show(this.#part(".format"), channel.format ?? audio);
    show(this.#part(".fps"), (channel.format && channel.frames_per_second?.toFixed(1)) ?? UNKNOWN);

    const isKnown = channel.running && channel.state !== "unknown";
    const streams = [receiver, ...senders].filter((stream) => isKnown && stream?.enabled);
    const total = (some, figure) =>
      some.length > 0 ? some.reduce((sum, stream) => sum + figure(stream), 0) : null;

    // The rate is the receiver's if there is one, and otherwise that of all the senders.
    const rated = receiver ? streams.filter((stream) => stream === receiver) : streams;
    show(this.#part(".way"), receiver ? "in" : "out");
    show(this.#part(".rate"), bitRate(total(rated, (stream) => stream.bits_per_second)));

    const lost = total(streams, (stream) => stream.since_reset.packets_lost);
    show(this.#part(".lost"), count(lost), lost > 0 ? "minor" : undefined);

    const paths = streams.flatMap((stream) => stream.paths);
    const unprotected = { text: streams.length > 0 ? "single" : UNKNOWN };
    const { text, standing } = paths.length > 0 ? judgePaths(paths) : unprotected;
    show(this.#part(".paths"), text, standing);
  }

  #showAlarms(alarms) {
    // The screen says this one in large letters.
    const others = alarms.filter(({ code }) => code !== "no_signal");
    const lines = others.map((alarm) => ({ text: describeAlarm(alarm), standing: alarm.severity }));
    const left = lines.splice(MOST_ALARMS).length;
    if (left > 0) lines.push(`and ${left} more`);
    showEach(this.#part(".alarms"), "li", lines);
  }
}
