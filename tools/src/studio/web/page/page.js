// The multiviewer, and the view of one channel. Whatever the server says goes in as text.

import { play } from "./player.js";
import { draw } from "./plot.js";

const POLL_MS = 250;
const PICTURE_MS = 100;
const HISTORY = 60_000 / POLL_MS;
const METER_FLOOR_DB = -60;

const find = (selector, within = document) => within.querySelector(selector);
const clone = (name) => find(`#${name}`).content.firstElementChild.cloneNode(true);
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const route = (name, rest = "") => `api/channels/${encodeURIComponent(name)}${rest}`;
const scaled = (value, units) => {
  const power = Math.min(Math.max(Math.floor(Math.log10(Math.abs(value)) / 3), 0), units.length - 1);
  return `${Number((value / 1000 ** power).toPrecision(3))} ${units[power]}`;
};
const bitRate = (bits) => scaled(bits, ["b/s", "kb/s", "Mb/s", "Gb/s"]);
const duration = (microseconds) => scaled(microseconds, ["µs", "ms", "s"]);

/** By channel: its tile, its latest status, and its history. */
const channels = new Map();
/** The channel whose view is open, and how to stop its player. */
let opened = null;

function show(element, text, standing) {
  if (element.textContent !== text) element.textContent = text;
  for (const name of ["good", "warn", "bad"]) element.classList.toggle(name, name === standing);
}

function showList(list, lines) {
  if (list.dataset.shown === JSON.stringify(lines)) return;
  list.dataset.shown = JSON.stringify(lines);
  list.replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
}

async function ask(path, method = "GET", body = undefined) {
  const reply = await fetch(path, { method, body, signal: AbortSignal.timeout(5000) }).catch(() => {
    throw new Error("The controller does not answer.");
  });
  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply;
}

/** Shows a failure in `place`, and says whether there was none. */
async function attempt(place, work) {
  try {
    await work();
    place.textContent = "";
    return true;
  } catch (error) {
    place.textContent = error.message;
    return false;
  }
}

function addChannel(name) {
  const entry = { tile: clone("tile"), status: null, history: [] };
  const { tile } = entry;
  tile.dataset.channel = name;
  find(".screen", tile).href = find(".open", tile).href = `#${encodeURIComponent(name)}`;
  for (const [button, key] of [[".run", "running"], [".record", "recording"]]) {
    const toggle = async () => {
      entry.status = await (await ask(route(name), "PATCH", JSON.stringify({ [key]: !entry.status[key] }))).json();
      showTile(entry);
    };
    find(button, tile).onclick = () => attempt(find(".error", tile), toggle);
  }
  channels.set(name, entry);
  refreshPicture(name, entry);
  return entry;
}

async function refreshPicture(name, entry) {
  const image = find("img", entry.tile);
  for (let turn = 0; channels.get(name) === entry; turn++) {
    await pause(PICTURE_MS);
    if (document.hidden || opened || !entry.status?.format) continue;
    image.src = route(name, `/picture.png?${turn}`);
    // A picture that fails is replaced at the next turn.
    await image.decode().catch(() => {});
  }
}

function showTile({ tile, status }) {
  const part = (selector) => find(selector, tile);
  const streams = status.receiver ? [status.receiver] : status.senders;
  const total = (key) => streams.reduce((sum, stream) => sum + stream[key], 0);
  const paths = [status.receiver, ...status.senders].flatMap((stream) => stream?.paths ?? []);
  const live = status.state === "live";
  tile.classList.toggle("alarmed", status.alarms.length > 0);
  part("img").hidden = !status.format;
  part(".rec").hidden = !status.recording;
  part(".screen").setAttribute("aria-label", `Open ${status.label}`);
  show(part("h2"), status.label);
  show(part(".state"), status.state, live ? "good" : status.state === "no signal" ? "bad" : "warn");
  show(part(".notice"), live ? "" : status.state, status.state === "no signal" ? "bad" : undefined);
  show(part(".timecode"), status.timecode ?? "");
  show(part(".format"), status.format ?? "–");
  show(part(".fps"), status.frames_per_second?.toFixed(1) ?? "–");
  show(part(".way"), status.receiver ? "in" : "out");
  show(part(".rate"), streams.length ? bitRate(total("bits_per_second")) : "–");
  show(part(".lost"), streams.length ? total("packets_lost").toLocaleString("en") : "–", total("packets_lost") ? "warn" : undefined);
  const pathsUp = paths.filter((path) => path.up).length;
  show(part(".paths"), paths.length ? `${pathsUp} of ${paths.length} up` : streams.length ? "single" : "–", paths.length ? (pathsUp < paths.length ? "bad" : "good") : undefined);
  show(part(".run"), status.running ? "Stop" : "Start");
  show(part(".record"), status.recording ? "Stop recording" : "Record");
  showList(part(".alarms"), status.alarms);
  const meters = part(".meters");
  if (meters.children.length !== status.levels_db.length) meters.replaceChildren(...status.levels_db.map(() => document.createElement("i")));
  status.levels_db.forEach((level, index) => meters.children[index].style.setProperty("--unlit", `${Math.min(100, (100 * level) / METER_FLOOR_DB)}%`));
}

function describe(stream) {
  if (!stream.enabled) return `Off, on ${stream.interfaces.join(" and ")}`;
  const counts = `${bitRate(stream.bits_per_second)}, ${stream.packets_lost} packets lost, ${stream.frames_damaged + stream.frames_dropped} frames damaged or dropped`;
  return [stream.addresses.join(" and "), stream.port, counts].filter(Boolean).join(" · ");
}

function senderPanel(name, number) {
  const panel = clone("sender");
  const [text, note, path] = [find("textarea", panel), find(".note", panel), route(name, `/senders/${number}/sdp`)];
  panel.refresh = () => attempt(find(".error", panel), async () => {
    const sdp = (await (await ask(path)).text()).replaceAll("\r", "");
    if (text.value !== sdp) text.value = sdp;
  });
  show(find("h2", panel), `Sender ${number}`);
  Object.assign(find(".download", panel), { href: path, download: `${name}.sdp` });
  find(".copy", panel).onclick = async () => {
    text.select();
    // The clipboard's own interface exists only on loopback and HTTPS.
    const copied = await (navigator.clipboard?.writeText(text.value) ?? Promise.reject()).then(() => true, () => document.execCommand("copy"));
    note.textContent = copied ? "Copied" : "Selected; press Ctrl-C";
  };
  panel.refresh();
  return panel;
}

function showDetail({ status, history }, slowly) {
  show(find("#detail h1"), status.label);
  show(find("#detail .signal"), status.signal ?? "");
  find("#receiver").hidden = !status.receiver;
  if (status.receiver) show(find("#receiver .facts"), describe(status.receiver));
  const senders = find("#senders");
  if (senders.children.length !== status.senders.length) senders.replaceChildren(...status.senders.map((_, index) => senderPanel(status.name, index + 1)));
  status.senders.forEach((sender, index) => show(find(".facts", senders.children[index]), describe(sender)));
  const meanings = { latency: status.receiver ? "timestamp to first packet" : "end of frame to bus reader", jitter: "RFC 3550, between frames" };
  for (const [key, meaning] of Object.entries(meanings)) {
    const value = status[`${key}_us`];
    show(find(`#${key}`), value === null ? meaning : `${duration(value)}, ${meaning}`);
    draw(find(`#${key}-plot`), history.map((sample) => sample[key]), HISTORY, duration);
  }
  if (!slowly) return;
  for (const panel of senders.children) panel.refresh();
  const isOurs = (file) => file.name.replace(/-\d+\.[a-z.]+$/, "") === status.name;
  const list = (files) => showList(find("#recordings"), files.length ? files.map((file) => `${file.name}, ${scaled(file.bytes, ["B", "kB", "MB", "GB", "TB"])}`) : ["None yet"]);
  ask("api/recordings").then((reply) => reply.json()).then((files) => list(files.filter(isOurs).reverse()), () => {});
}

/** Puts each tile where the address says, moving none that is there already, so that the focus stays. */
function arrange(names) {
  const wanted = names.find((name) => `#${encodeURIComponent(name)}` === location.hash);
  const [wall, left] = [find("#wall"), opened?.name];
  if (wanted !== left) {
    opened?.stop();
    opened = wanted ? { name: wanted, stop: play(find("video"), route(wanted, "/proxy/"), (text) => show(find(".proxy .note"), text)) } : null;
    wall.hidden = Boolean(wanted);
    find("#detail").hidden = !wanted;
    find("#own").replaceChildren(...(wanted ? [channels.get(wanted).tile] : []));
    find("#senders").replaceChildren();
    find("#sdp").value = find("#sdp-error").textContent = "";
    find("#sdp").removeAttribute("aria-invalid");
  }
  const tiles = names.filter((name) => name !== wanted).map((name) => channels.get(name).tile);
  if (tiles.length !== wall.children.length || tiles.some((tile, index) => wall.children[index] !== tile)) wall.replaceChildren(...tiles);
  if (wanted !== left) (wanted ? find("#detail h1") : channels.has(left) && find(".screen", channels.get(left).tile))?.focus?.();
  return wanted !== left;
}

function showAll(status, turn) {
  const names = status.channels.map((channel) => channel.name);
  for (const name of channels.keys()) if (!names.includes(name)) channels.delete(name);
  for (const channel of status.channels) {
    const entry = channels.get(channel.name) ?? addChannel(channel.name);
    entry.status = channel;
    entry.history = [...entry.history.slice(1 - HISTORY), { latency: channel.latency_us, jitter: channel.jitter_us }];
    showTile(entry);
  }
  const alarms = status.channels.reduce((sum, channel) => sum + channel.alarms.length, status.alarms.length);
  document.title = `${alarms ? `(${alarms}) ` : ""}${status.name} · Grainline`;
  show(find("#studio"), status.name);
  show(find("#banner"), status.alarms.join(" "));
  show(find("#count"), alarms ? `${alarms} alarm${alarms > 1 ? "s" : ""}` : "No alarms", alarms ? "bad" : "good");
  show(find("#ptp"), status.ptp.locked ? `PTP ${status.ptp.grandmaster}` : "PTP not locked", status.ptp.locked ? "good" : "warn");
  find("#ptp").title = status.ptp.description;
  show(find("#nmos"), status.nmos.registry ? "NMOS registered" : "NMOS: no registry", status.nmos.registry ? "good" : undefined);
  const moved = arrange(names);
  if (opened) showDetail(channels.get(opened.name), moved || turn % 8 === 0);
}

for (const [button, method] of [["#connect", "PUT"], ["#disconnect", "DELETE"]]) {
  find(button).onclick = async () => {
    const done = await attempt(find("#sdp-error"), () => ask(route(opened.name, "/receiver"), method, method === "PUT" ? find("#sdp").value : undefined));
    find("#sdp").setAttribute("aria-invalid", String(!done));
  };
}
document.onkeydown = (event) => {
  if (event.key === "Escape" && event.target.id !== "sdp") location.hash = "";
};

for (let turn = 0; ; turn++) {
  find("#clock").textContent = new Date().toLocaleTimeString("en-GB");
  const status = await ask("api/status").then((reply) => reply.json()).catch((error) => show(find("#banner"), error.message));
  document.body.classList.toggle("stale", !status);
  if (status) showAll(status, turn);
  await pause(POLL_MS);
}
