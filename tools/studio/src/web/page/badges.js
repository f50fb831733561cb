// A channel's row of indicators: each essence, its captions, and its recording.

import { clone, find, show } from "./common.js";
import { ESSENCES, isFault, judgeRecording, judgeThrough } from "./verdicts.js";

export class Badges {
  element = clone("badges");
  /** The recording's badge, which its owner may put somewhere else. */
  recording = find(".rec", this.element);

  /** Shows a new status of the channel. With `isBrief`, each badge is as short as it can be. */
  update(channel, isBrief) {
    for (const [essence, name] of Object.entries(ESSENCES)) {
      const verdict = judgeThrough(channel, essence);
      const inFull = `${name} ${verdict.text}`;
      const text = isFault(verdict) ? inFull : name;
      const badge = find(`.${essence}`, this.element);
      this.#show(badge, isBrief ? name[0] : text, verdict.standing, inFull);
    }

    // Captions that do not leave are not passing.
    const isDataLost = isFault(judgeThrough(channel, "ancillary"));
    find(".captions", this.element).hidden = !channel.captions || isDataLost;

    const recording = judgeRecording(channel);
    const badge = this.recording;
    badge.hidden = !recording;
    if (!recording) return;
    this.#show(badge, isBrief ? "REC" : recording.text, recording.standing, recording.text);
    badge.classList.toggle("writing", Boolean(recording.isWriting));
  }

  #show(badge, text, standing, inFull) {
    show(badge, text, standing);
    if (badge.title !== inFull) badge.title = inFull;
  }
}
