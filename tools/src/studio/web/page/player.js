// Plays our own live DASH proxy through Media Source Extensions, near its newest segment.

const POLL_MS = 400;
/** Further behind than this many seconds, it skips ahead. */
const MOST_BEHIND = 3.5;
const KEPT_SECONDS = 20;

const once = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

async function get(url) {
  const reply = await fetch(url);
  if (!reply.ok) throw new Error(reply.status === 503 ? "Starting the proxy…" : "Waiting for the proxy…");
  return reply;
}

async function readManifest(folder) {
  const manifest = new DOMParser().parseFromString(await (await get(`${folder}live.mpd`)).text(), "text/xml");
  const tracks = [...manifest.querySelectorAll("Representation")].map((track) => {
    const template = track.querySelector("SegmentTemplate");
    const count = [...template.querySelectorAll("S")].reduce((sum, run) => sum + 1 + Number(run.getAttribute("r")), 0);
    const url = (key, number) => folder + template.getAttribute(key).replace("$RepresentationID$", track.id).replace("$Number$", number);
    return { type: `${track.getAttribute("mimeType")}; codecs="${track.getAttribute("codecs")}"`, url, last: Number(template.getAttribute("startNumber")) + count - 1 };
  });
  return { start: manifest.documentElement.getAttribute("availabilityStartTime"), tracks };
}

async function append(buffer, url) {
  buffer.appendBuffer(await (await get(url)).arrayBuffer());
  await once(buffer, "updateend");
}

/** Returns when the proxy has started afresh, or playing is no longer wanted. */
async function follow(video, folder, isWanted, tell) {
  const [first, source] = [await readManifest(folder), new MediaSource()];
  if (!isWanted()) return;
  URL.revokeObjectURL(video.src);
  video.src = URL.createObjectURL(source);
  await once(source, "sourceopen");
  const feeds = first.tracks.map((track) => ({ buffer: source.addSourceBuffer(track.type), next: Math.max(1, track.last - 1) }));
  await Promise.all(feeds.map((feed, index) => append(feed.buffer, first.tracks[index].url("initialization"))));
  for (let manifest = first, started = false; isWanted() && manifest.start === first.start; manifest = await readManifest(folder)) {
    for (const [index, feed] of feeds.entries()) {
      while (feed.next <= manifest.tracks[index].last) await append(feed.buffer, manifest.tracks[index].url("media", feed.next++));
      if (feed.buffer.buffered.length && feed.buffer.buffered.start(0) < video.currentTime - 2 * KEPT_SECONDS) {
        feed.buffer.remove(0, video.currentTime - KEPT_SECONDS);
        await once(feed.buffer, "updateend");
      }
    }
    const ranges = video.buffered;
    const [start, end] = ranges.length ? [ranges.start(ranges.length - 1), ranges.end(ranges.length - 1)] : [0, 0];
    if (end > 0 && (!started || (!video.paused && (video.currentTime < start || end - video.currentTime > MOST_BEHIND)))) {
      video.currentTime = Math.max(start, end - 2);
      // A browser that refuses shows its own button.
      video.play().catch(() => {});
      started = true;
    }
    tell("A proxy, two to three seconds behind.");
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

/** Returns a function that stops it. `tell` is given a line on how it is going. */
export function play(video, folder, tell) {
  let wanted = true;
  (async () => {
    while (wanted) {
      await follow(video, folder, () => wanted, tell).catch((error) => wanted && tell(error.message));
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  })();
  return () => {
    wanted = false;
    video.removeAttribute("src");
    video.load();
  };
}
