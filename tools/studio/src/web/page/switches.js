// The buttons that start and stop a channel and its recording. Stopping is always confirmed.

import { ask, attempt, channelUrl, confirmAction, find, show } from "./common.js";

/** Says all that stopping a channel takes off air. */
function stopQuestion({ label, senders, recording }) {
  const sending = senders.filter((sender) => sender.enabled).length;
  const sentences = [`Stop “${label}”? It goes off air.`];
  if (sending > 0) sentences.push(sending === 1 ? "Its sender stops." : "Its senders stop.");
  if (recording) sentences.push("Its recording ends.");
  return sentences.join(" ");
}

export class Switches {
  #within;
  #channel;

  /** Takes charge of the buttons `.run` and `.record`, and of `.error`, in an element. */
  constructor(within) {
    this.#within = within;
    find(".run", within).onclick = () => this.#switchChannel();
    find(".record", within).onclick = () => this.#switchRecording();
  }

  /** Shows a new status of the channel. */
  update(channel) {
    this.#channel = channel;
    show(find(".run", this.#within), channel.running ? "Stop" : "Start");
    show(find(".record", this.#within), channel.recording ? "Stop recording" : "Record");
  }

  async #switchChannel() {
    const running = !this.#channel.running;
    if (running || (await confirmAction(stopQuestion(this.#channel), "Stop channel"))) {
      this.#request({ running });
    }
  }

  async #switchRecording() {
    const recording = !this.#channel.recording;
    const question = `Stop recording “${this.#channel.label}”? Its file is closed and kept.`;
    if (recording || (await confirmAction(question, "Stop recording"))) {
      this.#request({ recording });
    }
  }

  #request(change) {
    attempt(find(".error", this.#within), async () => {
      const reply = await ask(channelUrl(this.#channel.name), "PATCH", JSON.stringify(change));
      this.update(await reply.json());
    });
  }
}
