// A plot of a value over the last minute, newest at the right.

const MARGIN = { left: 62, top: 10, bottom: 20 };
/** The time that a plot spans. */
export const PLOT_SPAN_MS = 60_000;
const COLOURS = { grid: "#2c333d", text: "#98a3b3", line: "#6cb2ff" };

/** Rounds up to one significant digit, so that an axis ends on a round number. */
function roundUp(value) {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / power) * power;
}

/** Clears the canvas, and returns a context that draws in CSS pixels at the screen's resolution. */
function prepare(canvas, width, height) {
  const scale = window.devicePixelRatio;
  canvas.width = width * scale;
  canvas.height = height * scale;

  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

/**
 * Draws `samples`, each with its `age` in milliseconds and a `value`, which is null for a gap.
 * `label` turns a value into text for the axis.
 */
export function draw(canvas, samples, label) {
  const values = samples.map((sample) => sample.value);
  const width = canvas.clientWidth;
  const height = canvas.clientHeight;
  const pen = prepare(canvas, width, height);

  const known = values.filter((value) => value !== null);
  const low = -roundUp(-Math.min(0, ...known));
  const high = roundUp(Math.max(1, ...known));
  const plotHeight = height - MARGIN.top - MARGIN.bottom;
  const x = (index) => width - (samples[index].age / PLOT_SPAN_MS) * (width - MARGIN.left);
  const y = (value) => MARGIN.top + ((high - value) * plotHeight) / (high - low);

  pen.textAlign = "right";
  for (const value of [low, (low + high) / 2, high]) {
    pen.fillStyle = COLOURS.grid;
    pen.fillRect(MARGIN.left, y(value), width, 1);
    pen.fillStyle = COLOURS.text;
    // Adding zero turns a negative zero into a plain one.
    pen.fillText(label(value + 0), MARGIN.left - 8, y(value));
  }
  pen.fillText("now", width, height - 7);
  pen.textAlign = "left";
  pen.fillText("a minute ago", MARGIN.left, height - 7);

  for (const [index, value] of values.entries()) {
    if (value === null) continue;
    const followsGap = index === 0 || values[index - 1] === null;
    if (followsGap) pen.moveTo(x(index), y(value));
    else pen.lineTo(x(index), y(value));
  }
  pen.strokeStyle = COLOURS.line;
  pen.lineWidth = 1.5;
  pen.lineJoin = "round";
  pen.stroke();
}
