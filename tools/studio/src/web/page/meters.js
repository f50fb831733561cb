// Peak meters for any number of audio channels, in banks that each have a dBFS scale.

import { clone, find } from "./common.js";

/** The level at the foot of a meter, in dBFS. The scale in the style sheet agrees. */
const FLOOR_DB = -60;
/** The width that a channel's number needs, in pixels. */
const NUMBER_WIDTH = 13;
/** The least height in pixels of a bar with every mark on its scale, and of one with a scale. */
const HEIGHT_FOR = { fine: 110, coarse: 34 };

export class Meters {
  element = clone("meters");
  #bars = [];
  #banks = 0;
  #description = "";

  constructor() {
    new ResizeObserver(() => this.#thinLabels()).observe(this.element);
  }

  /** Shows a channel's levels, with at most `mostInBank` bars side by side. */
  update({ levels_db: levels, data_channels: dataChannels }, mostInBank) {
    const banks = Math.ceil(levels.length / mostInBank);
    if (levels.length !== this.#bars.length || banks !== this.#banks) {
      this.#build(levels.length, banks, banks > 1 ? mostInBank : levels.length);
    }

    for (const [index, level] of levels.entries()) {
      const unlitPercent = Math.round(Math.min(100, Math.max(0, (100 * level) / FLOOR_DB)));
      this.#bars[index].style.setProperty("--unlit", `${unlitPercent}%`);
      this.#bars[index].classList.toggle("data", dataChannels.includes(index + 1));
    }
    this.#describe(levels.length, dataChannels);
  }

  #build(channels, banks, columns) {
    this.#banks = banks;
    this.#bars = Array.from({ length: channels }, (_, index) => {
      const bar = clone("bar");
      find("b", bar).textContent = index + 1;
      return bar;
    });

    this.element.replaceChildren();
    this.element.style.setProperty("--columns", columns);
    for (let first = 0; first < channels; first += columns) {
      const bank = this.element.appendChild(clone("bank"));
      bank.append(...this.#bars.slice(first, first + columns));
    }
    this.#thinLabels();
  }

  #describe(channels, dataChannels) {
    const data = dataChannels.length > 0 ? `. Data, not audio, on ${dataChannels.join(", ")}` : "";
    const description = `Peak levels in dBFS of ${channels} audio channels${data}`;
    if (description === this.#description) return;

    this.#description = description;
    this.element.title = description;
  }

  /** Leaves out the numbers and the marks that would run into each other. */
  #thinLabels() {
    if (!this.#bars[0]?.offsetParent) return;
    const { width, height } = this.#bars[0].getBoundingClientRect();

    const needed = this.#bars.length > 9 ? NUMBER_WIDTH : NUMBER_WIDTH / 2;
    const stride = [1, 2, 4, 8].find((bars) => bars * width >= needed) ?? 16;
    for (const [index, bar] of this.#bars.entries()) {
      bar.classList.toggle("unnumbered", index % stride !== 0);
    }
    this.element.dataset.scale = ["fine", "coarse"].find((name) => height >= HEIGHT_FOR[name]) ?? "";
  }
}
