// What all parts of the page use. Whatever the server says goes into the page as text.

const REQUEST_TIMEOUT_MS = 5000;
/** The classes that colour a text by how things stand. */
const STANDINGS = ["good", "warn", "bad"];

/** Returns the first element that matches a selector. */
export const find = (selector, within = document) => within.querySelector(selector);

/** Returns a new copy of the template that has this id. */
export const clone = (id) => find(`#${id}`).content.firstElementChild.cloneNode(true);

/** Waits for some milliseconds. */
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Returns the API's URL for a channel, or for something under it. */
export const channelUrl = (name, rest = "") => `api/channels/${encodeURIComponent(name)}${rest}`;

/** Returns the fragment of the page's address that opens a channel's own view. */
export const channelHash = (name) => `#${encodeURIComponent(name)}`;

/** Writes a value to three digits, in the best of `units`, each a thousand times the last. */
function scaled(value, units) {
  const thousands = Math.floor(Math.log10(Math.abs(value)) / 3);
  const power = Math.min(Math.max(thousands, 0), units.length - 1);
  return `${Number((value / 1000 ** power).toPrecision(3))} ${units[power]}`;
}

export const bitRate = (bits) => scaled(bits, ["b/s", "kb/s", "Mb/s", "Gb/s"]);
export const duration = (microseconds) => scaled(microseconds, ["µs", "ms", "s"]);
export const fileSize = (bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB"]);

/** Sets an element's text, and colours it by `standing`, if that is given. */
export function show(element, text, standing) {
  // Text that is written again would lose its selection, and be read out again.
  if (element.textContent !== text) element.textContent = text;
  for (const name of STANDINGS) element.classList.toggle(name, name === standing);
}

/** Gives a list an item for each line, unless it has just those already. */
export function showList(list, lines) {
  const wanted = JSON.stringify(lines);
  if (list.dataset.shown === wanted) return;
  list.dataset.shown = wanted;

  list.replaceChildren();
  for (const line of lines) list.appendChild(document.createElement("li")).textContent = line;
}

/** Makes a request of the API. It throws an error that is fit to be shown, unless it succeeds. */
export async function ask(url, method = "GET", body = undefined) {
  let reply;
  try {
    reply = await fetch(url, { method, body, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  } catch {
    throw new Error("The controller does not answer.");
  }

  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply;
}

/** Does `work`, and shows its failure in the element `place`. Returns whether it succeeded. */
export async function attempt(place, work) {
  try {
    await work();
    place.textContent = "";
    return true;
  } catch (error) {
    place.textContent = error.message;
    return false;
  }
}

/**
 * Asks before something goes off air, and returns a promise of whether to go ahead.
 * `text` says what will happen, and `verb` is the label of the button that does it.
 */
export function confirmAction(text, verb) {
  const dialog = clone("confirmation");
  find("p", dialog).textContent = text;
  find(".proceed", dialog).textContent = verb;
  find(".proceed", dialog).onclick = () => dialog.close("proceed");
  find(".cancel", dialog).onclick = () => dialog.close();
  document.body.append(dialog);
  dialog.showModal();

  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "proceed");
    };
  });
}
