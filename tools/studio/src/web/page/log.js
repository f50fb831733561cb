// The alarm log: every alarm in the controller's history, with filters and acknowledgement.

import { arrange, ask, attempt, channelHash, clone, find, show } from "./common.js";
import { count, dayAndTime, secondsBetween, stopwatch } from "./units.js";
import { SEVERITIES, describeAlarm, newestFirst, standingAlarms } from "./verdicts.js";

/** The history is fetched when the status shows a change in it, and otherwise this often. */
const REFRESH_MS = 5000;
/** The value of the channel filter for the studio's own alarms. No channel can have this name. */
const STUDIO = "/";

/** Returns whether an alarm passes the filters, as they are set now. */
function passesFilters(alarm, label) {
  const passesState = { all: true, standing: !alarm.ended, new: !alarm.acknowledged };
  const words = `${label} ${alarm.code} ${describeAlarm(alarm)}`.toLowerCase();
  return (
    passesState[find("#filter-state").value] &&
    SEVERITIES.indexOf(alarm.severity) <= SEVERITIES.indexOf(find("#filter-severity").value) &&
    ["", alarm.channel ?? STUDIO].includes(find("#filter-channel").value) &&
    words.includes(find("#filter-text").value.trim().toLowerCase())
  );
}

export class Log {
  element = find("#log");
  #studio;
  #history = { alarms: [], dropped: 0 };
  /** Each alarm's row, by the alarm's id. */
  #rows = new Map();
  #fetched = { at: -Infinity, summary: "" };
  #isFetching = false;

  constructor() {
    find(".filters", this.element).oninput = () => this.#showRows();
    find("#acknowledge-all").onclick = () => this.#acknowledge("api/alarms/acknowledge");
  }

  /** Shows a new status of the studio. */
  update(studio) {
    this.#studio = studio;
    for (const alarm of this.#history.alarms) {
      if (!alarm.ended && this.#rows.has(alarm.id)) this.#showRow(this.#rows.get(alarm.id), alarm);
    }

    const summary = [studio.unacknowledged, ...standingAlarms(studio).map(({ id }) => id)].join();
    const isOld = performance.now() - this.#fetched.at > REFRESH_MS;
    if (!this.#isFetching && (isOld || summary !== this.#fetched.summary)) this.#fetch(summary);
  }

  async #fetch(summary) {
    this.#isFetching = true;
    this.#fetched = { at: performance.now(), summary };
    await attempt(find("#log-error"), async () => {
      const reply = await ask("api/alarms");
      this.#history = await reply.json();
      this.#offerChannels();
      this.#showRows();
    });
    this.#isFetching = false;
  }

  async #acknowledge(url) {
    // The button is about to go, and would take the keyboard's place with it.
    document.activeElement.closest("tr")?.focus();
    await attempt(find("#acknowledge-error"), () => ask(url, "POST"));
  }

  /** Returns a channel's label, or its name if it has left the channel file. */
  #label(name) {
    if (name === null) return "Studio";
    return this.#studio.channels.find((channel) => channel.name === name)?.label ?? name;
  }

  /** Lists in the filter each channel that has had an alarm. */
  #offerChannels() {
    const filter = find("#filter-channel");
    const offered = new Set([...filter.options].map((option) => option.value));
    for (const { channel } of this.#history.alarms) {
      if (channel === null || offered.has(channel)) continue;
      offered.add(channel);
      const label = this.#label(channel);
      const next = [...filter.options].slice(2).find(({ text }) => text.localeCompare(label) > 0);
      filter.add(new Option(label, channel), next);
    }
  }

  #showRows() {
    const { alarms, dropped } = this.#history;
    // The history is in the order of raising, and some alarms are raised well after their start.
    const passes = (alarm) => passesFilters(alarm, this.#label(alarm.channel));
    const passed = newestFirst(alarms.filter(passes));
    // What stands comes first, so that old faults are not buried under new ones that have passed.
    passed.sort((a, b) => Boolean(a.ended) - Boolean(b.ended));

    const rows = new Map();
    for (const alarm of passed) {
      const row = this.#rows.get(alarm.id) ?? clone("alarm");
      this.#showRow(row, alarm);
      rows.set(alarm.id, row);
    }
    this.#rows = rows;
    arrange(find("tbody", this.element), [...rows.values()]);

    const gone = dropped > 0 ? ` ${count(dropped)} older ones have left the history.` : "";
    const shown = `Showing ${count(passed.length)} of ${count(alarms.length)} alarms.${gone}`;
    show(find("#log-count"), alarms.length > 0 ? shown : "There has been no alarm.");
  }

  #showRow(row, alarm) {
    const { id, severity, channel, started, ended, acknowledged } = alarm;
    row.dataset.fault = ended ? "" : severity;
    show(find(".severity", row), severity, severity);
    show(find("a", row), this.#label(channel));
    if (channel !== null) find("a", row).href = channelHash(channel);
    show(find(".text", row), describeAlarm(alarm));
    show(find(".started", row), dayAndTime(started));
    show(find(".ended", row), ended ? dayAndTime(ended) : "standing");
    show(find(".lasted", row), stopwatch(secondsBetween(started, ended ?? this.#studio.time)));

    show(find(".acknowledged", row), acknowledged ? dayAndTime(acknowledged) : "");
    find("button", row).hidden = Boolean(acknowledged);
    find("button", row).onclick = () => this.#acknowledge(`api/alarms/${id}/acknowledge`);
  }
}
