// What the status means to an operator. A verdict has a `text` and a `standing`, and the style
// sheet gives each standing a sign as well as a colour. Only what is known to be well is "good".

import { stopwatch } from "./units.js";

/** The severities, worst first. */
export const SEVERITIES = ["critical", "major", "minor"];
/** The essences, by their keys, with the names that the page gives them. */
export const ESSENCES = { video: "Video", audio: "Audio", ancillary: "Data" };

const verdict = (text, standing) => ({ text, standing });

/** Returns whether a verdict is of a fault. */
export const isFault = ({ standing }) => SEVERITIES.includes(standing);

/** Sorts alarms or verdicts by the key that holds their severity. Equals keep their order. */
function worstFirst(faults, key) {
  return [...faults].sort((a, b) => SEVERITIES.indexOf(a[key]) - SEVERITIES.indexOf(b[key]));
}

/** Returns every alarm that stands in the studio or in a channel, once each and worst first. */
export function standingAlarms(studio) {
  const all = [studio, ...studio.channels].flatMap((owner) => owner.active_alarms);
  const byId = new Map(all.map((alarm) => [alarm.id, alarm]));
  return worstFirst(byId.values(), "severity");
}

/** Returns alarms in the order of their starts, newest first. */
export function newestFirst(alarms) {
  return [...alarms].sort((a, b) => Date.parse(b.started) - Date.parse(a.started));
}

/** Returns an alarm's text after its stream, flow and path, which tell it from its like. */
export function describeAlarm({ stream, flow, path, text }) {
  const names = [stream?.replace(/\d+$/, " $&"), ESSENCES[flow], path && `path ${path}`];
  const place = names.filter(Boolean).join(", ").toLowerCase();
  if (!place) return text;

  // Some texts begin with the stream already.
  const rest = stream ? text.replace(/^(receiver|sender)[ \d]*: /, "") : text;
  return `${place[0].toUpperCase()}${place.slice(1)}: ${rest}`;
}

/** Judges one essence of a channel or a stream: whether it comes, and then what it holds. */
export function judgeEssence(channel, essence) {
  const state = channel.essences[essence];
  if (state === "off" || state === "unknown") return verdict(state, "neutral");
  if (state !== "ok") return verdict(state, essence === "ancillary" ? "major" : "critical");

  const faultsOfContent = { video: ["black", "frozen"], audio: ["silent"], ancillary: [] };
  const fault = faultsOfContent[essence].find((name) => channel.content?.[name]);
  if (!fault) return verdict("ok", "good");
  const alarm = channel.active_alarms.find(({ flow }) => flow === essence);
  return verdict(fault, alarm?.severity ?? "major");
}

/** Returns whether a channel receives its audio or its data within an SDI signal. */
export function isEmbedded({ receiver }, essence) {
  return essence !== "video" && Boolean(receiver?.sdi?.carries[essence]);
}

/** Returns whether a sender is meant to send an essence, and none of it leaves. */
function failsToSend({ enabled, essences, paths }, essence) {
  if (!enabled || essences[essence] === "off") return false;
  return essences[essence] !== "ok" || (paths.length > 0 && !paths.some((path) => path.up));
}

/** Judges one essence all the way through a channel: as it comes, and as its senders send it. */
export function judgeThrough(channel, essence) {
  const isComing = channel.essences[essence] === "ok";
  if (isComing && channel.senders.some((sender) => failsToSend(sender, essence))) {
    return verdict("not sent", essence === "ancillary" ? "major" : "critical");
  }
  return judgeEssence(channel, essence);
}

/** Returns whether a sender is meant to send something, and nothing leaves. */
function isSilenced(sender) {
  const wanted = Object.keys(ESSENCES).filter((essence) => sender.essences[essence] !== "off");
  return wanted.length > 0 && wanted.every((essence) => failsToSend(sender, essence));
}

/** Returns whether a channel has a signal, and none of the senders that are on gets it out. */
export function isOffAir({ state, senders }) {
  const enabled = senders.filter((sender) => sender.enabled);
  return state === "live" && enabled.length > 0 && enabled.every(isSilenced);
}

/** Judges what is written against what was asked for. Returns null if there is neither. */
export function judgeRecording({ recording, recorder, running, state }) {
  if (!recording && !recorder) return null;
  if (state === "unknown") return verdict("REC unknown", "neutral");
  if (!running) return verdict("REC when started", "neutral");
  if (!recording) return verdict("REC closing", "neutral");

  switch (recorder?.state ?? "starting") {
    case "writing":
      return { ...verdict(`REC ${stopwatch(recorder.elapsed_seconds)}`), isWriting: true };
    case "starting":
      return verdict("REC starting", "neutral");
    case "waiting":
      return verdict("REC waiting", "minor");
    default:
      return verdict(`REC ${recorder.state}`, "critical");
  }
}

/** Returns a channel's worst fault in a few words, or null. It does not wait for an alarm. */
export function worstFault(channel) {
  const faults = [];
  if (channel.state === "no signal") faults.push(verdict("no signal", "critical"));
  if (isOffAir(channel)) faults.push(verdict("off air", "critical"));
  const silenced = channel.state === "live" ? channel.senders.findIndex(isSilenced) : -1;
  if (silenced >= 0) faults.push(verdict(`sender ${silenced + 1} off air`, "critical"));

  for (const { code, severity, flow, path } of channel.active_alarms) {
    const words = code.replaceAll("_", " ").replace(/^(crc|fec|sdi)\b/, (word) => word.toUpperCase());
    let text = words;
    if (flow) text = words.replace(/^flow /, `${ESSENCES[flow]} `);
    if (path) text = text.replace(/^path /, `path ${path} `);
    faults.push(verdict(text, severity));
  }

  for (const [essence, name] of Object.entries(ESSENCES)) {
    const { text, standing } = judgeThrough(channel, essence);
    faults.push(verdict(`${name} ${text}`, standing));
  }
  faults.push(judgeRecording(channel) ?? verdict(""));
  return worstFirst(faults.filter(isFault), "standing")[0] ?? null;
}

/** Judges a whole channel in one word. */
export function judgeChannel(channel) {
  const fault = worstFault(channel);
  if (channel.state !== "live") return verdict(channel.state, fault?.standing ?? "neutral");
  if (isOffAir(channel)) return fault;
  return fault ? verdict(fault.standing, fault.standing) : verdict("live", "good");
}

/** Judges a stream's two paths together. */
export function judgePaths(paths) {
  const up = paths.filter((path) => path.up).length;
  const text = `${up} of ${paths.length} up`;
  if (up === paths.length) return verdict(text, "good");
  return verdict(text, up === 0 ? "critical" : "major");
}

/** Returns a channel's status as it is shown while the controller is silent: nothing is claimed. */
export function unknownChannel(channel) {
  return {
    ...channel,
    state: "unknown",
    essences: { video: "unknown", audio: "unknown", ancillary: "unknown" },
    active_alarms: [],
    captions: false,
    format: null,
    frames_per_second: null,
    timecode: null,
    levels_db: [],
    latency_us: null,
    jitter_us: null,
  };
}
