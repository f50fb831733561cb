// A channel's routing panel: each flow's source and health, and the sources that it can take.
// Choosing a source only preselects it. Take then switches all the preselected flows at once.

import { ask, attempt, channelUrl, confirmAction, show } from "./common.js";
import { isEmbedded, judgeEssence } from "./verdicts.js";

const FLOWS = { video: "Video", audio: "Audio", ancillary: "Data" };
const REFRESH_MS = 2000;
/** The most sources that one list shows. The filter reaches the rest. */
const MAX_ROWS = 200;
/** The value of the choice that disconnects a flow. Every other is a source's id. */
const NO_SOURCE = "none";
const OFF = { text: "off", standing: "neutral" };

const byName = new Intl.Collator("en", { numeric: true }).compare;
const capitalised = (text) => `${text[0].toUpperCase()}${text.slice(1)}`;

/** Adds a new element to `parent`, and returns it. */
function add(parent, tag, className = "", text = "") {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  element.textContent = text;
  return element;
}

const nodeName = (source) => (source.is_local ? "This studio" : source.node || "Unnamed node");

/** Puts this studio's sources first, in the order of its channels, and the others by name. */
function compareSources(a, b) {
  if (a.is_local || b.is_local) return b.is_local - a.is_local;
  return byName(nodeName(a), nodeName(b)) || byName(a.label, b.label);
}

/** Returns whether a source's name, node or format has every one of the words. */
function matches(source, words) {
  const text = `${source.label} ${source.node ?? ""} ${source.format}`.toLowerCase();
  return words.every((word) => text.includes(word));
}

/** One flow: what it is connected to, how it is doing, and its list of sources. */
class FlowColumn {
  /** The preselected source, `NO_SOURCE`, or null. */
  preset = null;
  /** The flow's entry in the status's `routes`. */
  route = null;
  /** Whether the flow is connected. One that is missing just now may be back at any moment. */
  isOnAir = false;
  #element;
  #heading;
  #health;
  #current;
  #place;
  #address;
  #list;
  #listed = "";
  #onChange;

  constructor(parent, flow, onChange) {
    this.flow = flow;
    this.#onChange = onChange;

    const column = add(parent, "div", "routing-flow");
    this.#element = column;
    column.dataset.flow = flow;
    const head = add(column, "div", "routing-head");
    this.#heading = add(head, "h3", "", FLOWS[flow]);
    this.#health = add(head, "span", "routing-health");
    this.#current = add(column, "p", "routing-current");
    this.#place = add(column, "p", "routing-place");
    this.#address = add(column, "p", "routing-address");

    this.#list = add(column, "div", "routing-list");
    this.#list.setAttribute("role", "radiogroup");
    this.#list.setAttribute("aria-label", `${FLOWS[flow]} source`);
  }

  update(channel) {
    this.route = channel.routes[this.flow];
    const { route } = this;
    const embedded = isEmbedded(channel, this.flow);
    const essence = (route || embedded) && channel.running ? channel.essences?.[this.flow] : "off";
    this.isOnAir = essence !== "off";

    // A receiver that takes only an SDI signal has one column for all of it.
    const isMux = channel.receiver?.is_mux;
    this.#element.hidden = isMux && this.flow !== "video";
    show(this.#heading, isMux ? "SDI" : FLOWS[this.flow]);

    const { text, standing } = this.isOnAir ? judgeEssence(channel, this.flow) : OFF;
    show(this.#health, text === "ok" ? "OK" : capitalised(text), standing);
    show(this.#current, embedded ? "Embedded" : (route?.label ?? route?.address ?? "No source"));
    this.#current.classList.toggle("is-address", Boolean(route && !route.label && !embedded));
    show(this.#address, route?.label ? (route.address ?? "") : "");

    let place = "";
    if (embedded) place = "In the video's SDI signal";
    else if (route?.label) place = route.node ?? "";
    else if (route) place = route.source_id ? "Its sender is not listed" : "Connected by its SDP";
    show(this.#place, place);
    this.#mark();
  }

  /** Lists these sources, which are sorted. `emptyText` stands in if there are none. */
  list(sources, emptyText) {
    const shown = sources.slice(0, MAX_ROWS);
    const listed = JSON.stringify([shown, sources.length, emptyText]);
    if (listed === this.#listed) return;
    this.#listed = listed;

    // A list that changes under the operator keeps its place, and the keyboard's.
    const focused = this.#list.querySelector(":focus")?.value;
    const { scrollTop } = this.#list;
    this.#list.replaceChildren();

    this.#addRow(NO_SOURCE, "No source", "");
    let group = null;
    for (const source of shown) {
      if (nodeName(source) !== group) {
        group = nodeName(source);
        add(this.#list, "h4", "", group);
      }
      const detail = source.active ? source.format : `${source.format} · not sending`;
      const row = this.#addRow(source.id, source.label, detail, source);
      row.classList.toggle("idle", !source.active);
    }

    const more = sources.length - shown.length;
    if (more > 0) add(this.#list, "p", "note", `${more} more. Use the filter to find them.`);
    if (sources.length === 0) add(this.#list, "p", "note", emptyText);

    this.#mark();
    this.#inputs()
      .find((input) => input.value === focused)
      ?.focus({ preventScroll: true });
    this.#list.scrollTop = scrollTop;
  }

  clear() {
    this.preset = null;
    this.#mark();
  }

  #inputs() {
    return [...this.#list.querySelectorAll("input")];
  }

  #addRow(value, label, detail, source = NO_SOURCE) {
    const row = add(this.#list, "label", "routing-source");
    const input = add(row, "input");
    input.type = "radio";
    input.name = `routing-${this.flow}`;
    input.value = value;
    input.onchange = () => {
      // Choosing what is connected already takes the preselection back.
      this.preset = value === this.#currentValue() ? null : source;
      this.#mark();
      this.#onChange();
    };

    add(row, "span", "routing-label", label);
    if (detail) add(row, "span", "routing-detail", detail);
    return row;
  }

  /** The value of the row that is connected. A flow that was given an SDP has none. */
  #currentValue() {
    return this.route ? this.route.source_id : NO_SOURCE;
  }

  #mark() {
    const current = this.#currentValue();
    const preset = this.preset?.id ?? this.preset;
    for (const input of this.#inputs()) {
      input.checked = input.value === (preset ?? current);
      input.parentElement.classList.toggle("current", input.value === current);
      input.parentElement.classList.toggle("preset", input.value === preset);
    }
  }
}

class RoutingPanel {
  element = document.createElement("section");
  /** The latest status of the channel that is shown. */
  #channel = null;
  /** Every source, sorted. It is null until the list has come. */
  #sources = null;
  #fetchedAt = -Infinity;
  #isFetching = false;
  #isTaking = false;
  #columns;
  #filter;
  #notice;
  #summary;
  #takeButton;
  #clearButton;
  #error;

  constructor() {
    this.element.className = "panel routing";
    this.element.hidden = true;

    const head = add(this.element, "div", "routing-top");
    add(head, "h2", "", "Routing");
    this.#filter = add(head, "input", "routing-filter");
    this.#filter.type = "search";
    this.#filter.placeholder = "Filter by name, node or format";
    this.#filter.setAttribute("aria-label", "Filter the sources");
    this.#filter.oninput = () => this.#list();

    const columns = add(this.element, "div", "routing-flows");
    const summarise = () => this.#summarise();
    this.#columns = Object.keys(FLOWS).map((flow) => new FlowColumn(columns, flow, summarise));
    this.#notice = add(this.element, "p", "routing-notice");

    const actions = add(this.element, "div", "actions");
    this.#summary = add(actions, "p", "routing-summary");
    this.#summary.setAttribute("role", "status");
    this.#clearButton = add(actions, "button", "routing-clear", "Clear");
    this.#clearButton.onclick = () => this.#clear();
    this.#takeButton = add(actions, "button", "routing-take", "Take");
    this.#takeButton.onclick = () => this.#take();
    this.#error = add(this.element, "p", "error");
    this.#error.setAttribute("role", "alert");
  }

  update(channel) {
    const isAnother = channel.name !== this.#channel?.name || !this.#channel.routes;
    this.#channel = channel;
    this.element.hidden = !channel.routes;
    if (!channel.routes) return;

    for (const column of this.#columns) column.update(channel);
    if (isAnother) {
      this.#clear();
      this.#list();
    }
    if (performance.now() - this.#fetchedAt >= REFRESH_MS) this.#fetchSources();
  }

  async #fetchSources() {
    if (this.#isFetching) return;
    this.#isFetching = true;
    try {
      const { sources, has_registry, error } = await (await ask("api/sources")).json();
      this.#sources = sources.sort(compareSources);
      this.#list();

      const remark = has_registry ? "" : "With no NMOS registry, only this studio is listed.";
      if (error) show(this.#notice, `${capitalised(error)}.`, "warn");
      else show(this.#notice, remark);
    } catch (error) {
      show(this.#notice, `The sources may be out of date. ${error.message}`, "warn");
    }
    this.#fetchedAt = performance.now();
    this.#isFetching = false;
  }

  #list() {
    const words = this.#filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    // A channel cannot take what it sends itself.
    const isOffered = (source) => source.channel !== this.#channel.name && matches(source, words);
    const fits = (source) => source.is_sdi || !this.#channel.receiver?.is_mux;
    const offered = this.#sources?.filter(isOffered).filter(fits) ?? [];

    let emptyText = words.length > 0 ? "Nothing matches the filter." : "There are no sources.";
    if (!this.#sources) emptyText = "Reading the sources…";
    for (const column of this.#columns) {
      const sources = offered.filter((source) => source.flow === column.flow);
      column.list(sources, emptyText);
    }
  }

  #preselected() {
    return this.#columns.filter((column) => column.preset);
  }

  #summarise() {
    const describe = ({ flow, preset }) => `${FLOWS[flow]} ← ${preset.label ?? "no source"}`;
    const changes = this.#preselected().map(describe);
    const text = changes.join(" · ") || "Choose a source for any flow, and then take it.";
    show(this.#summary, text, changes.length > 0 ? "warn" : undefined);
    this.#error.textContent = "";

    // A button that is `disabled` would lose the keyboard's focus.
    for (const button of [this.#takeButton, this.#clearButton]) {
      button.setAttribute("aria-disabled", String(changes.length === 0));
    }
  }

  #clear() {
    for (const column of this.#columns) column.clear();
    this.#summarise();
  }

  /** Says what the take would put off air, or start. A plain switch needs no question. */
  #consequences() {
    const { label, running } = this.#channel;
    const sentences = [];

    for (const { flow, preset, isOnAir } of this.#preselected()) {
      // The source may have stopped or left since it was preselected.
      const isSending = this.#sources?.find((source) => source.id === preset.id)?.active;
      if (!isOnAir || isSending) continue;
      const offAir = `The ${FLOWS[flow].toLowerCase()} of ${label} will go off air`;
      const cause = preset === NO_SOURCE ? "" : `, since ${preset.label} is not sending`;
      sentences.push(`${offAir}${cause}.`);
    }
    if (!running && this.#preselected().some(({ preset }) => preset !== NO_SOURCE)) {
      sentences.push(`${label} is stopped, and this will start it.`);
    }
    return sentences.join(" ");
  }

  async #take() {
    const preselected = this.#preselected();
    if (preselected.length === 0 || this.#isTaking) return;
    const { name } = this.#channel;
    const routes = {};
    for (const { flow, preset } of preselected) routes[flow] = preset.id ?? null;

    this.#isTaking = true;
    const consequences = this.#consequences();
    if (!consequences || (await confirmAction(consequences, "Take"))) {
      await attempt(this.#error, async () => {
        const reply = await ask(channelUrl(name, "/routes"), "PUT", JSON.stringify(routes));
        const channel = await reply.json();
        if (name !== this.#channel.name) return;
        this.update(channel);
        this.#clear();
      });
    }
    this.#isTaking = false;
  }
}

/** Makes the panel. `update` takes a channel's status, and hides it if that has no receiver. */
export function routingPanel() {
  const panel = new RoutingPanel();
  return { element: panel.element, update: (channel) => panel.update(channel) };
}
