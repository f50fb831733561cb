// Plays our own live DASH proxy through Media Source Extensions, near its newest segment.
// The proxy has video, audio or both.

const POLL_MS = 400;
/** Playing starts this many seconds behind the newest picture. */
const USUAL_SECONDS_BEHIND = 2;
/** Further behind than this many seconds, the player skips ahead. */
const MOST_SECONDS_BEHIND = 3.5;
/** Once twice this many seconds have been played, all but this many are freed. */
const KEPT_SECONDS = 20;
/** A proxy that has not played for this long is no longer said to be starting. */
const PATIENCE_MS = 15_000;

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

function nextEvent(target, name) {
  return new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));
}

async function get(url) {
  const reply = await fetch(url);
  if (reply.status === 503) throw new Error("Starting the proxy…");
  if (!reply.ok) throw new Error("Waiting for the proxy…");
  return reply;
}

/** Returns a track's media type, its newest segment's number, and how to name its files. */
function readTrack(representation, folder) {
  const template = representation.querySelector("SegmentTemplate");
  const url = (attribute) =>
    folder + template.getAttribute(attribute).replace("$RepresentationID$", representation.id);

  // Each S element stands for one segment, and for `r` more of the same length.
  let segments = 0;
  for (const run of template.querySelectorAll("S")) segments += 1 + Number(run.getAttribute("r"));

  const mimeType = representation.getAttribute("mimeType");
  return {
    type: `${mimeType}; codecs="${representation.getAttribute("codecs")}"`,
    newest: Number(template.getAttribute("startNumber")) + segments - 1,
    initializationUrl: url("initialization"),
    segmentUrl: (number) => url("media").replace("$Number$", number),
  };
}

async function readManifest(folder) {
  const reply = await get(`${folder}live.mpd`);
  const manifest = new DOMParser().parseFromString(await reply.text(), "text/xml");
  const representations = [...manifest.querySelectorAll("Representation")];

  return {
    // It changes when the proxy starts afresh.
    start: manifest.documentElement.getAttribute("availabilityStartTime"),
    tracks: representations.map((representation) => readTrack(representation, folder)),
  };
}

async function append(buffer, url) {
  const reply = await get(url);
  buffer.appendBuffer(await reply.arrayBuffer());
  await nextEvent(buffer, "updateend");
}

/** Gives the video a new source. Returns each track's buffer, and its next segment's number. */
async function openFeeds(video, tracks) {
  const source = new MediaSource();
  URL.revokeObjectURL(video.src);
  video.src = URL.createObjectURL(source);
  await nextEvent(source, "sourceopen");

  // Every buffer must exist before anything is appended to one.
  const feeds = tracks.map((track) => ({
    buffer: source.addSourceBuffer(track.type),
    next: Math.max(1, track.newest - 1),
  }));
  await Promise.all(
    feeds.map((feed, index) => append(feed.buffer, tracks[index].initializationUrl)),
  );
  return feeds;
}

/** Appends a track's new segments, and frees those that were played long ago. */
async function topUp(video, feed, track) {
  const { buffer } = feed;
  while (feed.next <= track.newest) {
    await append(buffer, track.segmentUrl(feed.next));
    feed.next++;
  }

  if (buffer.buffered.length && buffer.buffered.start(0) < video.currentTime - 2 * KEPT_SECONDS) {
    buffer.remove(0, video.currentTime - KEPT_SECONDS);
    await nextEvent(buffer, "updateend");
  }
}

/** Starts playing, or skips ahead if it has fallen behind. Returns whether it has started. */
function stayNearLive(video, hasStarted) {
  const ranges = video.buffered;
  if (ranges.length === 0) return hasStarted;
  const start = ranges.start(ranges.length - 1);
  const end = ranges.end(ranges.length - 1);

  const isBehind = video.currentTime < start || end - video.currentTime > MOST_SECONDS_BEHIND;
  if (!hasStarted || (isBehind && !video.paused)) {
    video.currentTime = Math.max(start, end - USUAL_SECONDS_BEHIND);
    // In a browser that refuses, the still pictures go on.
    video.play().catch(() => {});
  }
  return true;
}

/** Returns when the proxy has started afresh, or playing is no longer wanted. */
async function follow(video, folder, isWanted, onPlaying) {
  let manifest = await readManifest(folder);
  if (!isWanted()) return;
  const { start } = manifest;
  const feeds = await openFeeds(video, manifest.tracks);

  let hasStarted = false;
  while (isWanted() && manifest.start === start) {
    for (const [index, feed] of feeds.entries()) await topUp(video, feed, manifest.tracks[index]);
    hasStarted = stayNearLive(video, hasStarted);
    onPlaying();

    await pause(POLL_MS);
    manifest = await readManifest(folder);
  }
}

/**
 * Plays the proxy whose files are in `folder`, and returns a function that stops it.
 * `tell` is given a line on how it is going.
 */
export function play(video, folder, tell) {
  let isWanted = true;
  let playedAt = performance.now();

  function onPlaying() {
    playedAt = performance.now();
    tell("The proxy is two to three seconds behind the meters and the timecode.");
  }

  async function keepPlaying() {
    while (isWanted) {
      try {
        await follow(video, folder, () => isWanted, onPlaying);
      } catch (error) {
        const isOverdue = performance.now() - playedAt > PATIENCE_MS;
        if (isWanted) tell(isOverdue ? "No proxy is playing. It is still asked for." : error.message);
      }
      await pause(POLL_MS);
    }
  }
  keepPlaying();

  return () => {
    isWanted = false;
    video.removeAttribute("src");
    video.load();
  };
}
