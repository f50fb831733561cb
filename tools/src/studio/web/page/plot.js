// A value over the last minute, newest at the right.

const MARGIN = { left: 62, top: 10, bottom: 20 };

/** `values` may hold null for a gap, and has room for `capacity`. `label` words a value. */
export function draw(canvas, values, capacity, label) {
  const [width, height, scale] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  Object.assign(canvas, { width: width * scale, height: height * scale });
  const pen = canvas.getContext("2d");
  const known = values.filter((value) => value !== null);
  const rounded = (value) => {
    const power = 10 ** Math.floor(Math.log10(value));
    return value > 0 ? Math.ceil(value / power) * power : 0;
  };
  const [low, high] = [-rounded(-Math.min(0, ...known)), rounded(Math.max(1, ...known))];
  const x = (index) => width - ((values.length - 1 - index) * (width - MARGIN.left)) / (capacity - 1);
  const y = (value) => MARGIN.top + ((high - value) * (height - MARGIN.top - MARGIN.bottom)) / (high - low);
  pen.scale(scale, scale);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  for (const value of [low, (low + high) / 2, high]) {
    pen.fillStyle = "#2c333d";
    pen.fillRect(MARGIN.left, y(value), width, 1);
    pen.fillStyle = "#98a3b3";
    pen.fillText(label(value + 0), MARGIN.left - 8, y(value));
  }
  pen.fillText("now", width, height - 7);
  pen.textAlign = "left";
  pen.fillText("a minute ago", MARGIN.left, height - 7);
  values.forEach((value, index) => {
    if (value !== null) pen[index > 0 && values[index - 1] !== null ? "lineTo" : "moveTo"](x(index), y(value));
  });
  Object.assign(pen, { strokeStyle: "#6cb2ff", lineWidth: 1.5, lineJoin: "round" });
  pen.stroke();
}
