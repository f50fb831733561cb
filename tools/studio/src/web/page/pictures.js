// Fetching pictures within a budget, so that a wall of any size costs the server the same.

import { pause } from "./common.js";

/** The least time from one request to the next, by the size of the picture. */
const SPACING_MS = { small: 25, large: 50 };
/** No screen is given pictures more often than this. */
const SCREEN_SPACING_MS = 100;

/**
 * Keeps the screens that `screens()` returns fresh for ever. One request is under way at a time,
 * so a slow server is asked less. It is for the visible screen that has waited longest.
 */
export async function keepPicturesFresh(screens) {
  for (;;) {
    const dueBefore = performance.now() - SCREEN_SPACING_MS;
    const due = document.hidden ? [] : screens().filter((screen) => screen.askedAt < dueBefore);
    const next = due.sort((a, b) => a.askedAt - b.askedAt).find((screen) => screen.wantsPicture());

    const spacing = next?.isSmall() ? SPACING_MS.small : SPACING_MS.large;
    await Promise.all([next?.refreshPicture(), pause(spacing)]);
  }
}
