// What is seen of a channel: its picture, its meters beside that, and its worst fault in words.

import { ask, channelUrl, clone, find, show } from "./common.js";
import { Meters } from "./meters.js";
import { judgeChannel, worstFault } from "./verdicts.js";

/** A picture that is no wider than this, in the screen's pixels, is asked for in the small size. */
const SMALL_PICTURE_WIDTH = 240;
/** A picture that is older than this is not shown. */
const PICTURE_LIFETIME_MS = 15_000;
/** With no picture beside it, a bank of meters has room for this many times the bars. */
const AUDIO_ONLY_ROOM = 2;

export class Screen {
  element = clone("screen");
  /** When a picture was last asked for, by `performance.now()`. */
  askedAt = 0;
  #name;
  #meters = new Meters();
  #image = find("img", this.element);
  #hasPicture = false;

  constructor(name) {
    this.#name = name;
    this.element.append(this.#meters.element);
    this.#image.onload = () => (this.#image.hidden = !this.#hasPicture);
    this.#image.onerror = () => (this.#image.hidden = true);
  }

  /** Shows a new status of the channel. A bank of meters has at most `mostInBank` bars. */
  update(channel, mostInBank) {
    const isLive = channel.state === "live";
    const isAudioOnly = channel.has_video === false;
    this.#hasPicture = Boolean(channel.format);
    const isOld = performance.now() - this.askedAt > PICTURE_LIFETIME_MS;
    if (!this.#hasPicture || isOld) this.#image.hidden = true;
    this.element.classList.toggle("audio-only", isAudioOnly);
    this.element.classList.toggle("live", isLive);

    const room = isAudioOnly ? AUDIO_ONLY_ROOM : 1;
    this.#meters.update(channel, room * mostInBank);

    const notice = isLive ? { text: "" } : judgeChannel(channel);
    show(find(".notice", this.element), notice.text, notice.standing);
    const fault = isLive ? worstFault(channel) : null;
    show(find(".fault", this.element), fault?.text ?? "", fault?.standing);
  }

  /** Returns whether the channel has a picture, and some of it is in the window. */
  wantsPicture() {
    if (!this.#hasPicture) return false;
    const { top, bottom, width } = this.element.getBoundingClientRect();
    return width > 0 && bottom > 0 && top < window.innerHeight;
  }

  /** Returns whether the small size of picture is enough. */
  isSmall() {
    return this.#image.parentElement.clientWidth * window.devicePixelRatio <= SMALL_PICTURE_WIDTH;
  }

  /** Loads the latest picture. If that fails it shows none, since an old one would mislead. */
  async refreshPicture() {
    this.askedAt = performance.now();
    const file = this.isSmall() ? "/small.png" : "/picture.png";
    try {
      const reply = await ask(channelUrl(this.#name, file));
      const picture = await reply.blob();
      this.discard();
      this.#image.src = URL.createObjectURL(picture);
    } catch {
      this.#image.hidden = true;
    }
  }

  /** Frees the picture's file. */
  discard() {
    URL.revokeObjectURL(this.#image.src);
  }
}
