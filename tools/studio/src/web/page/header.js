// The top of every view: the studio's clock, PTP, NMOS and disk, and the strip with the worst alarm.

import { find, show } from "./common.js";
import { dayAndTime, estimate, fileSize, timeOfDay } from "./units.js";
import { describeAlarm, isOffAir, judgeChannel, standingAlarms, worstFault } from "./verdicts.js";

/** Counts the channels in each state, as in "38 live, 2 stopped". */
function census(channels) {
  const counts = new Map([["live", 0]]);
  for (const { state } of channels) counts.set(state, (counts.get(state) ?? 0) + 1);
  return [...counts].map(([state, number]) => `${number} ${state}`).join(", ");
}

function showStrip({ heading, standing, text, more = "", isNew = false }) {
  find("#strip").dataset.fault = standing === "good" ? "" : standing;
  find("#strip").classList.toggle("unacknowledged", isNew);
  show(find("#count"), heading, standing);
  show(find("#banner"), text);
  find("#banner").title = text;
  show(find("#more"), more);
}

function showWorst(studio, alarms) {
  const troubled = studio.channels.find((channel) => worstFault(channel));
  if (alarms.length > 0) {
    const [{ severity, channel: name }] = alarms;
    const text = describeAlarm(alarms[0]);
    const channel = studio.channels.find((channel) => channel.name === name);
    const offAir = channel && isOffAir(channel) ? " is off air" : "";
    showStrip({
      heading: severity,
      standing: severity,
      text: channel ? `${channel.label}${offAir}: ${text}` : text,
      more: alarms.length > 1 ? `+${alarms.length - 1} more` : "",
      isNew: alarms.some((alarm) => !alarm.acknowledged),
    });
  } else if (troubled) {
    // A fault can be seen a moment before it has lasted long enough to be an alarm.
    const { standing } = judgeChannel(troubled);
    const text = `${troubled.label}: ${worstFault(troubled).text}`;
    showStrip({ heading: standing, standing, text });
  } else {
    showStrip({ heading: "No alarms", standing: "good", text: census(studio.channels) });
  }
}

function showDisk(storage, alarms) {
  find("#disk").hidden = !storage;
  if (!storage) return;

  const left = storage.seconds_left === null ? "" : `, ${estimate(storage.seconds_left)}`;
  const alarm = alarms.find(({ code }) => code.startsWith("disk"));
  show(find("#disk"), `${fileSize(storage.free_bytes)} free${left}`, alarm?.severity);
}

/** Shows a new status of the studio. */
export function showHeader(studio) {
  const alarms = standingAlarms(studio);
  const title = `${studio.name} · Grainline`;
  document.title = alarms.length > 0 ? `(${alarms.length}) ${title}` : title;
  show(find("#studio"), studio.name);
  show(find("#clock"), timeOfDay(studio.time));
  show(find("#unacknowledged"), studio.unacknowledged > 0 ? `${studio.unacknowledged} new` : "");
  showWorst(studio, alarms);
  showDisk(studio.storage, alarms);

  const ptpAlarm = alarms.find(({ code }) => code.startsWith("ptp"));
  if (studio.ptp.locked) show(find("#ptp"), "PTP locked", ptpAlarm?.severity ?? "good");
  else show(find("#ptp"), "PTP not locked", ptpAlarm?.severity ?? "neutral");
  find("#ptp").title = studio.ptp.description;

  if (studio.nmos.registry) show(find("#nmos"), "NMOS", "good");
  else show(find("#nmos"), "No registry", "neutral");
  find("#nmos").title = studio.nmos.registry ?? "The node is in no NMOS registry";

  const reset = studio.counters_reset;
  find("#reset-all").title = reset ? `Last reset ${dayAndTime(reset)}` : "Never reset";
}

/** Says why there is no fresh status. `last` is the last one, or null if none has come. */
export function showSilence(cause, last) {
  document.title = "NO CONTACT · Grainline";
  const since = last ? ` Nothing is known since ${timeOfDay(last.time)}.` : "";
  showStrip({ heading: "No contact", standing: "critical", text: cause + since, isNew: true });

  show(find("#clock"), "--:--:--");
  show(find("#ptp"), "PTP unknown", "neutral");
  show(find("#nmos"), "NMOS unknown", "neutral");
  find("#disk").hidden = true;
}
