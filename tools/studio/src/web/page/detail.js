// One channel's own view: its proxy, its plots, its receiver, its senders and its recordings.

import {
  ask,
  attempt,
  bitRate,
  channelUrl,
  clone,
  duration,
  fileSize,
  find,
  show,
  showList,
} from "./common.js";
import { play } from "./player.js";
import { draw } from "./plot.js";

/** Writes a count with its thousands set apart. */
const count = (number) => number.toLocaleString("en");

/** Names the core of a packet thread, and its queue on each interface. */
function thread({ core, queues }) {
  const known = queues.filter((queue) => queue !== null);
  return known.length ? `core ${core}, queue ${known.join(" and ")}` : `core ${core}`;
}

/** Describes a sender or a receiver: a line each for its place, its counts and its pacing. */
function describe(stream) {
  if (!stream.enabled) return `Off, on ${stream.interfaces.join(" and ")}`;

  const place = [stream.addresses.join(" and "), stream.port, ...stream.threads.map(thread)];
  const counts = [
    bitRate(stream.bits_per_second),
    `${count(stream.packets_lost)} packets lost`,
    `${count(stream.frames_damaged + stream.frames_dropped)} frames damaged or dropped`,
  ];
  const lines = [place.filter(Boolean).join(" · "), stream.fewer_cores, counts.join(" · ")];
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
class SenderPanel {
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

/** The view of one channel, while it is open. Only one is open at a time. */
export class Detail {
  /** The channel's name. */
  name;
  #senders = [];
  #stopPlayer;

  /** Opens the view, and moves the element of the channel's tile into it. */
  constructor(name, tileElement) {
    this.name = name;
    const tell = (text) => show(find(".proxy .note"), text);
    this.#stopPlayer = play(find("video"), channelUrl(name, "/proxy/"), tell);

    find("#connect").onclick = () => this.#changeReceiver("PUT", find("#sdp").value);
    find("#disconnect").onclick = () => this.#changeReceiver("DELETE");
    find("#own").replaceChildren(tileElement);
    find("#detail").hidden = false;
    find("#detail h1").focus();
  }

  /** Closes the view, and clears what was typed into it. */
  close() {
    this.#stopPlayer();
    find("#detail").hidden = true;
    find("#own").replaceChildren();
    find("#senders").replaceChildren();
    find("#sdp").value = "";
    find("#sdp").removeAttribute("aria-invalid");
    find("#sdp-error").textContent = "";
  }

  /** Shows a new status. The plots show `history`, and have room for `capacity` samples. */
  update(status, history, capacity) {
    show(find("#detail h1"), status.label);
    show(find("#detail .signal"), status.signal ?? "");
    find("#receiver").hidden = !status.receiver;
    if (status.receiver) show(find("#receiver .facts"), describe(status.receiver));
    this.#showSenders(status.senders);

    const meanings = {
      latency: status.receiver ? "timestamp to first packet" : "end of frame to bus reader",
      jitter: "RFC 3550, between frames",
    };
    for (const [key, meaning] of Object.entries(meanings)) {
      const value = status[`${key}_us`];
      const values = history.map((sample) => sample[key]);
      show(find(`#${key}`), value === null ? meaning : `${duration(value)}, ${meaning}`);
      draw(find(`#${key}-plot`), values, capacity, duration);
    }
  }

  /** Fetches what the status does not hold: the senders' SDPs, and the recordings. */
  refreshFiles() {
    for (const panel of this.#senders) panel.refreshSdp();
    // The list stays as it is until the server answers again.
    this.#refreshRecordings().catch(() => {});
  }

  #showSenders(senders) {
    if (this.#senders.length !== senders.length) {
      this.#senders = senders.map((_, index) => new SenderPanel(this.name, index + 1));
      find("#senders").replaceChildren(...this.#senders.map((panel) => panel.element));
    }
    for (const [index, sender] of senders.entries()) this.#senders[index].update(sender);
  }

  async #refreshRecordings() {
    const reply = await ask("api/recordings");
    const files = await reply.json();

    // A recording is named after its channel, as in NAME-0001.mxf.
    const isOurs = (file) => file.name.replace(/-\d+\.[a-z.]+$/, "") === this.name;
    const newestFirst = files.filter(isOurs).reverse();
    const lines = newestFirst.map((file) => `${file.name}, ${fileSize(file.bytes)}`);
    showList(find("#recordings"), lines.length > 0 ? lines : ["None yet"]);
  }

  async #changeReceiver(method, sdp) {
    const change = () => ask(channelUrl(this.name, "/receiver"), method, sdp);
    const isDone = await attempt(find("#sdp-error"), change);
    find("#sdp").setAttribute("aria-invalid", String(!isDone));
  }
}
