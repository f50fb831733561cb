// What all parts of the page use. Whatever the server says goes into the page as text.

const REQUEST_TIMEOUT_MS = 5000;
/** The classes that colour a text by how things stand. */
const STANDINGS = ["good", "warn", "bad", "neutral", "minor", "major", "critical"];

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

/** Sets an element's text, and colours it by `standing`, if that is given. */
export function show(element, text, standing) {
  // Text that is written again would lose its selection, and be read out again.
  if (element.textContent !== text) element.textContent = text;
  for (const name of STANDINGS) element.classList.toggle(name, name === standing);
}

/** Gives `parent` just these children. It moves none needlessly, so that the focus stays. */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) {
    if (!wanted.has(child)) child.remove();
  }
  for (const [index, child] of children.entries()) {
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index]);
  }
}

/** Gives `parent` a `tag` element for each item, which is a text or has a `text` and `standing`. */
export function showEach(parent, tag, items) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  for (const [index, item] of items.entries()) {
    const child = parent.children[index] ?? parent.appendChild(document.createElement(tag));
    show(child, item.text ?? item, item.standing);
  }
}

/** Fills a table's body. Each row is a list of cells, as `showEach` takes them. */
export function showRows(table, rows) {
  const [body] = table.tBodies;
  while (body.rows.length > rows.length) body.deleteRow(-1);
  for (const [index, cells] of rows.entries()) {
    showEach(body.rows[index] ?? body.insertRow(), "td", cells);
  }
  table.hidden = rows.length === 0;
}

/** Makes a request of the API. It throws an error that is fit to be shown, unless it succeeds. */
export async function ask(url, method = "GET", body = undefined) {
  let reply;
  try {
    reply = await fetch(url, { method, body, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  } catch {
    throw new Error("The controller does not answer.");
  }

  if (reply.ok) return reply;
  // A proxy in front of the controller does not refuse in JSON.
  const refusal = await reply.json().catch(() => null);
  throw new Error(refusal?.error ?? `The controller does not answer (HTTP ${reply.status}).`);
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
