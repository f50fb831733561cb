// Polling the status, and knowing when the last one can no longer be trusted.

import { ask, pause } from "./common.js";

/** The pause between polls: the least, and what each channel adds up to the most. */
const POLL_MS = { least: 200, perChannel: 8, most: 1000 };
/** A status is trusted for this long. */
const TRUSTED_MS = 3000;
const CHECK_MS = 250;

/**
 * Polls for ever. `onStatus` is given each fresh status. `onSilence` is given the cause, again and
 * again, while there is none: the request fails, or hangs, or brings the same status as before.
 */
export async function followStatus(onStatus, onSilence) {
  let last = null;
  let freshAt = performance.now();
  let cause = null;

  function check() {
    if (performance.now() - freshAt < TRUSTED_MS) return;
    onSilence(cause ?? "The controller does not answer.");
  }
  setInterval(() => document.hidden || check(), CHECK_MS);
  document.addEventListener("visibilitychange", check);

  for (;;) {
    try {
      const reply = await ask("api/status");
      const status = await reply.json();
      if (status.time === last?.time) {
        cause = "The controller's status has stopped changing.";
        check();
      } else {
        // A status that cannot be shown is a silence too, so this is within the `try`.
        onStatus(status);
        last = status;
        freshAt = performance.now();
        cause = null;
      }
    } catch (error) {
      cause = error.message;
      onSilence(cause);
    }

    const wanted = POLL_MS.least + POLL_MS.perChannel * (last?.channels.length ?? 0);
    await pause(document.hidden ? POLL_MS.most : Math.min(wanted, POLL_MS.most));
  }
}
