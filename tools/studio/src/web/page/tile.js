// One channel's tile: its picture, its meters, its figures, its alarms and its buttons.

import {
  ask,
  attempt,
  bitRate,
  channelHash,
  channelUrl,
  clone,
  find,
  show,
  showList,
} from "./common.js";

/** The level at the foot of an audio meter, in dBFS. */
const METER_FLOOR_DB = -60;
/** What stands for a figure that is not known. */
const UNKNOWN = "–";

export class Tile {
  /** The element, which moves between the wall and the channel's own view. */
  element = clone("tile");
  /** The channel's latest status. */
  status = null;
  #name;
  #pictures = 0;

  constructor(name) {
    this.#name = name;
    this.element.dataset.channel = name;
    this.#part(".screen").href = channelHash(name);
    this.#part(".open").href = channelHash(name);
    this.#part(".run").onclick = () => this.#toggle("running");
    this.#part(".record").onclick = () => this.#toggle("recording");
  }

  /** Shows a new status of the channel. */
  update(status) {
    this.status = status;
    this.#showState();
    this.#showTraffic();
    this.#showPaths();
    this.#showMeters();
  }

  /** Loads the latest picture, if the channel has one. */
  async refreshPicture() {
    if (!this.status?.format) return;
    const image = this.#part("img");
    // The query makes each address a new one, which the browser then fetches.
    image.src = channelUrl(this.#name, `/picture.png?${this.#pictures++}`);
    // A picture that fails is replaced at the next turn.
    await image.decode().catch(() => {});
  }

  /** Gives the tile the keyboard's focus. */
  focus() {
    this.#part(".screen").focus();
  }

  #part(selector) {
    return find(selector, this.element);
  }

  #toggle(key) {
    attempt(this.#part(".error"), async () => {
      const change = JSON.stringify({ [key]: !this.status[key] });
      const reply = await ask(channelUrl(this.#name), "PATCH", change);
      this.update(await reply.json());
    });
  }

  #showState() {
    const { status } = this;
    show(this.#part("h2"), status.label);
    this.#part(".screen").setAttribute("aria-label", `Open ${status.label}`);

    if (status.state === "live") {
      show(this.#part(".state"), status.state, "good");
      show(this.#part(".notice"), "");
    } else if (status.state === "no signal") {
      show(this.#part(".state"), status.state, "bad");
      show(this.#part(".notice"), status.state, "bad");
    } else {
      show(this.#part(".state"), status.state, "warn");
      show(this.#part(".notice"), status.state);
    }

    this.#part("img").hidden = !status.format;
    show(this.#part(".timecode"), status.timecode ?? "");
    show(this.#part(".format"), status.format ?? UNKNOWN);
    show(this.#part(".fps"), status.frames_per_second?.toFixed(1) ?? UNKNOWN);

    this.#part(".rec").hidden = !status.recording;
    show(this.#part(".run"), status.running ? "Stop" : "Start");
    show(this.#part(".record"), status.recording ? "Stop recording" : "Record");

    this.element.classList.toggle("alarmed", status.alarms.length > 0);
    showList(this.#part(".alarms"), status.alarms);
  }

  /** Shows the receiver's traffic if there is one, and otherwise that of all the senders. */
  #showTraffic() {
    const { receiver, senders } = this.status;
    const streams = receiver ? [receiver] : senders;
    show(this.#part(".way"), receiver ? "in" : "out");
    if (streams.length === 0) {
      show(this.#part(".rate"), UNKNOWN);
      show(this.#part(".lost"), UNKNOWN);
      return;
    }

    const total = (key) => streams.reduce((sum, stream) => sum + stream[key], 0);
    const lost = total("packets_lost");
    show(this.#part(".rate"), bitRate(total("bits_per_second")));
    show(this.#part(".lost"), lost.toLocaleString("en"), lost > 0 ? "warn" : undefined);
  }

  #showPaths() {
    const { receiver, senders } = this.status;
    const streams = receiver ? [receiver, ...senders] : senders;
    const paths = streams.flatMap((stream) => stream.paths);
    if (paths.length === 0) {
      show(this.#part(".paths"), streams.length > 0 ? "single" : UNKNOWN);
      return;
    }

    const up = paths.filter((path) => path.up).length;
    show(this.#part(".paths"), `${up} of ${paths.length} up`, up < paths.length ? "bad" : "good");
  }

  #showMeters() {
    const levels = this.status.levels_db;
    const meters = this.#part(".meters");
    if (meters.children.length !== levels.length) {
      meters.replaceChildren(...levels.map(() => document.createElement("i")));
    }

    for (const [index, level] of levels.entries()) {
      const unlitPercent = Math.min(100, (100 * level) / METER_FLOOR_DB);
      meters.children[index].style.setProperty("--unlit", `${unlitPercent}%`);
      meters.children[index].classList.toggle("data", this.status.data_channels.includes(index + 1));
    }
  }
}
