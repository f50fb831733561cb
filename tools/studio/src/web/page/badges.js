// A channel's row of indicators: each essence, its captions, and its recording.

import { clone, find, show } from "./common.js";
import { ESSENCES, isFault, judgeEssence, judgeRecording } from "./verdicts.js";

export class Badges {
  element = clone("badges");

  /** Shows a new status of the channel. With `isBrief`, each badge is as short as it can be. */
  update(channel, isBrief) {
    for (const [essence, name] of Object.entries(ESSENCES)) {
      const verdict = judgeEssence(channel, essence);
      const inFull = `${name} ${verdict.text}`;
      const text = isFault(verdict) ? inFull : name;
      this.#show(essence, isBrief ? name[0] : text, verdict.standing, inFull);
    }

    find(".captions", this.element).hidden = !channel.captions;

    const recording = judgeRecording(channel);
    const badge = find(".rec", this.element);
    badge.hidden = !recording;
    if (!recording) return;
    this.#show("rec", isBrief ? "REC" : recording.text, recording.standing, recording.text);
    badge.classList.toggle("writing", Boolean(recording.isWriting));
  }

  #show(name, text, standing, inFull) {
    const badge = find(`.${name}`, this.element);
    show(badge, text, standing);
    if (badge.title !== inFull) badge.title = inFull;
  }
}
