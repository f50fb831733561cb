// The tables of a channel's own view: its flows, its streams with their paths, and its processes.

import { find, show, showRows } from "./common.js";
import { UNKNOWN, bitRate, count, dayAndTime, duration } from "./units.js";
import { ESSENCES, isEmbedded, judgeEssence } from "./verdicts.js";

/** Returns the cell for a count of faults, which stands out unless it is zero. */
const faults = (number) => ({ text: count(number), standing: number > 0 ? "minor" : undefined });

function flowRow(channel, essence) {
  const flow = channel.receiver?.flows?.[essence];
  const row = [ESSENCES[essence], judgeEssence(channel, essence)];
  if (isEmbedded(channel, essence)) return [...row, "embedded", "", ""];
  return [...row, duration(flow?.delay_us), count(flow?.packets_lost), count(flow?.outages)];
}

/** Judges what a stream does against what it was asked to do. */
function judgeStream(channel, stream) {
  if (channel.state === "unknown") return { text: "unknown", standing: "neutral" };
  if (!channel.running || !stream.enabled) return { text: "off", standing: "neutral" };
  if (stream.error) return { text: "failed", standing: "critical" };

  if (stream.active) {
    const faulty = Object.keys(ESSENCES).find((key) => !["ok", "off"].includes(stream.essences[key]));
    if (!faulty) return { text: "active", standing: "good" };
    const { text, standing } = judgeEssence(stream, faulty);
    return { text: `${ESSENCES[faulty]} ${text}`, standing };
  }
  const hasNothingToSend = ["unconnected", "ended"].includes(channel.state);
  return { text: "on, no packets", standing: hasNothingToSend ? "neutral" : "critical" };
}

function streamRows(channel, stream, name) {
  const verdict = judgeStream(channel, stream);
  const { packets_lost, frames_damaged, frames_dropped } = stream.since_reset;
  const rate = channel.state === "unknown" ? UNKNOWN : bitRate(stream.bits_per_second);
  const rows = [[name, verdict, rate, ...[packets_lost, frames_damaged, frames_dropped].map(faults)]];

  for (const [index, path] of stream.paths.entries()) {
    let state = { text: "up", standing: "good" };
    if (!path.up) state = { text: "down", standing: "major" };
    if (verdict.standing === "neutral") state = verdict;
    const label = `└ Path ${index + 1}, ${stream.interfaces[index] ?? stream.interfaces[0]}`;
    rows.push([label, state, "", faults(path.packets_lost_since_reset), "", ""]);
  }
  return rows;
}

/** Returns the row of a receiver's SDI signal, with its counts since the last reset. */
function sdiRow({ fec, fec_delay_us, since_reset }) {
  const { crc_errors, timing_errors, fec_repaired, fec_unrepaired } = since_reset;
  const protection = fec ? `${fec}, waits ${duration(fec_delay_us)}` : "none";
  return [protection, ...[fec_repaired, fec_unrepaired, crc_errors, timing_errors].map(faults)];
}

function judgeProcess(channel, { pid, progressing }) {
  if (channel.state === "unknown") return { text: "unknown", standing: "neutral" };
  if (pid === null && channel.state === "ended") return { text: "ended", standing: "neutral" };
  if (pid === null) return { text: "not running", standing: "critical" };
  if (progressing === false) return { text: "stalled", standing: "critical" };
  return { text: "working", standing: "good" };
}

/** Shows a new status of the channel in the tables within an element. */
export function showTables(within, channel) {
  const flows = Object.keys(ESSENCES).map((essence) => flowRow(channel, essence));
  showRows(find(".flows", within), flows);
  find(".flows", within).classList.toggle("unreceived", !channel.receiver);

  const streams = channel.receiver ? streamRows(channel, channel.receiver, "Receiver") : [];
  for (const [index, sender] of channel.senders.entries()) {
    streams.push(...streamRows(channel, sender, `Sender ${index + 1}`));
  }
  showRows(find(".streams", within), streams);
  const sdi = channel.receiver?.sdi;
  showRows(find(".sdi", within), sdi ? [sdiRow(sdi)] : []);
  find(".traffic", within).hidden = streams.length === 0;
  const reset = channel.counters_reset;
  show(find(".since", within), reset ? `Counted since ${dayAndTime(reset)}` : "");

  const processes = channel.processes.map((process) => [
    process.role,
    judgeProcess(channel, process),
    String(process.pid ?? UNKNOWN),
    count(process.restarts),
    count(process.stalls),
  ]);
  showRows(find(".processes", within), processes);
  show(find(".no-processes", within), processes.length > 0 ? "" : "None is running.");
}
