// The panels that hold an SDP: a sender's, to copy, and the receiver's, to paste into.

import { ask, attempt, channelUrl, clone, confirmAction, find, show } from "./common.js";
import { count } from "./units.js";

/** Names the core of a packet thread, and its queue on each interface. */
function thread({ core, queues }) {
  const known = queues.filter((queue) => queue !== null);
  return known.length ? `core ${core}, queue ${known.join(" and ")}` : `core ${core}`;
}

/** Describes a sender or a receiver: where it runs, why it does not, and its pacing. */
function describe(stream) {
  if (!stream.enabled) return `Off, on ${stream.interfaces.join(" and ")}`;

  const place = [stream.addresses.join(" and "), stream.port, ...stream.threads.map(thread)];
  const lines = [place.filter(Boolean).join(" · "), stream.fewer_cores, stream.error];
  if (stream.is_mux || stream.sdi?.carries.video) {
    lines.push(`SDI over IP (ST 2022-6), ${stream.sdi.fec ? `FEC ${stream.sdi.fec}` : "no FEC"}`);
  }
  if (stream.frames_on_time !== null) {
    lines.push(`Pacing: ${count(stream.frames_on_time)} of ${count(stream.frames)} frames on time`);
  }
  return lines.filter(Boolean).join("\n");
}

/** Copies the text of a text area, and returns whether that worked. */
async function copy(textArea) {
  textArea.select();
  try {
    await navigator.clipboard.writeText(textArea.value);
    return true;
  } catch {
    // The clipboard's own interface exists only on loopback and HTTPS.
    return document.execCommand("copy");
  }
}

/** The panel of one sender, with its SDP. */
export class SenderPanel {
  element = clone("sender");
  #sdpUrl;

  /** `number` says which of the channel's senders, counted from 1. */
  constructor(channelName, number) {
    this.#sdpUrl = channelUrl(channelName, `/senders/${number}/sdp`);
    show(find("h2", this.element), `Sender ${number}`);

    const link = find(".download", this.element);
    link.href = this.#sdpUrl;
    link.download = `${channelName}.sdp`;

    find(".copy", this.element).onclick = async () => {
      const copied = await copy(find("textarea", this.element));
      find(".note", this.element).textContent = copied ? "Copied" : "Selected; press Ctrl-C";
    };
    this.refreshSdp();
  }

  update(stream) {
    show(find(".facts", this.element), describe(stream));
  }

  refreshSdp() {
    attempt(find(".error", this.element), async () => {
      const reply = await ask(this.#sdpUrl);
      const sdp = (await reply.text()).replaceAll("\r", "");
      // Writing the same text again would lose the selection.
      const textArea = find("textarea", this.element);
      if (textArea.value !== sdp) textArea.value = sdp;
    });
  }
}

/** The panel that connects the receiver by an SDP, or disconnects it. */
export class ReceiverPanel {
  element = clone("receiver-panel");
  #channel;
  #textArea = find("textarea", this.element);

  constructor() {
    find("#connect", this.element).onclick = () => this.#connect();
    find("#disconnect", this.element).onclick = () => this.#disconnect();
  }

  update(channel) {
    this.#channel = channel;
    this.element.hidden = !channel.receiver;
    if (channel.receiver) show(find(".facts", this.element), describe(channel.receiver));
  }

  async #connect() {
    const question = `Replace the source of “${this.#channel.label}”? The present one goes off air.`;
    if (await this.#mayInterrupt(question, "Replace source")) {
      this.#request("PUT", this.#textArea.value);
    }
  }

  async #disconnect() {
    const question = `Disconnect “${this.#channel.label}”? Its video, audio and data go off air.`;
    if (await this.#mayInterrupt(question, "Disconnect")) this.#request("DELETE");
  }

  /** Asks, unless the receiver is known to be connected to nothing. */
  async #mayInterrupt(question, verb) {
    const isFree = this.#channel.state !== "unknown" && !this.#channel.receiver.enabled;
    return isFree || confirmAction(question, verb);
  }

  async #request(method, sdp) {
    const change = () => ask(channelUrl(this.#channel.name, "/receiver"), method, sdp);
    const isDone = await attempt(find(".error", this.element), change);
    this.#textArea.ariaInvalid = !isDone;
  }
}
