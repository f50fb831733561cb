// The panel of a channel's recording: what was asked for, what is written, and the room left.

import { ask, clone, find, show, showRows } from "./common.js";
import { UNKNOWN, estimate, fileSize, stopwatch } from "./units.js";
import { judgeRecording } from "./verdicts.js";

/** What each state of a recorder that was asked to record means. */
const MEANINGS = {
  starting: "Asked to record, and starting",
  waiting: "Asked to record, but waiting for a signal",
  stalled: "Asked to record, but stalled: nothing is written",
  failed: "Asked to record, but failed: nothing is written",
};

function describe({ state, running, recording, recorder }) {
  if (state === "unknown") return "Not known";
  if (!recording) return recorder ? "Closing its file" : "Not recording";
  if (!running) return "It will record when the channel is started";
  if (recorder?.state === "writing") return `Writing ${recorder.file ?? ""}`;
  return MEANINGS[recorder?.state ?? "starting"];
}

export class RecordingPanel {
  element = clone("recording-panel");
  #name;

  constructor(name) {
    this.#name = name;
  }

  /** Shows a new status of the channel, and of the recordings' folder. */
  update(channel, storage) {
    const verdict = judgeRecording(channel);
    const standing = verdict?.isWriting ? "good" : (verdict?.standing ?? "neutral");
    show(find(".recorder", this.element), describe(channel), standing);

    const isKnown = channel.state !== "unknown";
    const recorder = isKnown ? channel.recorder : null;
    show(find(".elapsed", this.element), stopwatch(recorder?.elapsed_seconds));
    show(find(".written", this.element), fileSize(recorder?.bytes));
    show(find(".free", this.element), isKnown ? fileSize(storage?.free_bytes) : UNKNOWN);

    // All recorders share the folder, so the time left is at the rate of them all.
    const secondsLeft = storage?.seconds_left ?? recorder?.seconds_left;
    show(find(".left", this.element), recorder ? estimate(secondsLeft) : UNKNOWN);
  }

  /** Fetches the list of files. It stays as it is until the server answers. */
  async refreshFiles() {
    let files;
    try {
      const reply = await ask("api/recordings");
      files = await reply.json();
    } catch {
      return;
    }

    // A recording is named after its channel, as in NAME-0001.mxf or NAME-audio-0001.wav.
    const ending = /-(audio-\d+\.wav|\d+\.[a-z.]+)$/;
    const isOurs = (file) => file.name.replace(ending, "") === this.#name;
    const newestFirst = files.filter(isOurs).reverse();
    const rows = newestFirst.map((file) => [file.name, fileSize(file.bytes)]);
    showRows(find("#recordings", this.element), rows);
  }
}
