// Stands between the page and its server, for page_states.rs. Its arguments are a real status, and
// a real status of a live channel.

const [status, channel] = arguments;
const realFetch = window.fetch;

const copy = (_, index) => ({
  ...structuredClone(channel),
  name: `c${index}`,
  label: `Channel ${index}`,
  active_alarms: [],
});
const alarm = (id, severity, text, keys) => ({
  id,
  severity,
  text,
  code: "made_up",
  channel: "c0",
  started: "2025-01-01T10:00:00.000Z",
  ended: "2025-01-01T10:01:30.000Z",
  acknowledged: null,
  ...keys,
});

const fake = {
  status: { ...status, active_alarms: [], channels: Array.from({ length: 40 }, copy) },
  log: {
    alarms: [
      alarm(2, "major", "the second", { stream: "sender2", flow: "audio", path: 1 }),
      alarm(1, "minor", "the first", { started: "2025-01-01T10:00:30.000Z" }),
    ],
    dropped: 5,
  },
  /** How the status is served: "answers", "repeats" or "hangs". */
  manner: "answers",
  posts: [],
  /** How often each picture has been asked for, by the end of its path. */
  pictures: new Map(),
  picturesUnderWay: 0,
  mostPicturesAtOnce: 0,
};

async function picture(path, file) {
  fake.pictures.set(path, (fake.pictures.get(path) ?? 0) + 1);
  fake.picturesUnderWay++;
  fake.mostPicturesAtOnce = Math.max(fake.mostPicturesAtOnce, fake.picturesUnderWay);
  try {
    return await realFetch(`api/channels/${channel.name}/${file}`);
  } finally {
    fake.picturesUnderWay--;
  }
}

window.fetch = async (url, options) => {
  if (options?.method === "POST") {
    fake.posts.push(url);
    return Response.json({});
  }
  if (url === "api/alarms") return Response.json(fake.log);

  if (url === "api/status") {
    if (fake.manner === "hangs") await new Promise(() => {});
    if (fake.manner === "answers") fake.status.time = new Date().toISOString();
    return Response.json(fake.status);
  }
  const wanted = url.match(/c\d+\/(\w+\.png)$/);
  return wanted ? picture(...wanted) : realFetch(url, options);
};

window.fake = fake;
window.alarm = alarm;
window.change = (index, keys) => Object.assign(fake.status.channels[index], keys);
/** Returns the box of an element's text, with whatever of it is cut off. */
window.textBox = (selector) => {
  const range = document.createRange();
  range.selectNodeContents(document.querySelector(selector));
  return range.getBoundingClientRect();
};
window.boxes = (selector) =>
  [...document.querySelectorAll(selector)].map((element) => element.getBoundingClientRect());
