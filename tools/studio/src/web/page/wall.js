// The wall of tiles: large ones that scroll, or compact ones that share one screen.

import { arrange, find } from "./common.js";
import { Tile } from "./tile.js";

/** With more channels than this, the wall is compact until the operator chooses. */
const MOST_LARGE_TILES = 9;
/** The key under which the browser keeps that choice. */
const CHOICE_KEY = "grainline.wall";
/** In pixels: a compact tile's least size, and what its text and its meters take of it. */
const COMPACT = { leastWidth: 112, leastHeight: 84, textHeight: 40, metersWidth: 36 };

/** Returns the number of columns that gives `tiles` the largest pictures in a space. */
function bestColumns(tiles, width, height) {
  const most = Math.max(1, Math.floor(width / COMPACT.leastWidth));
  let best = { columns: most, pictureWidth: 0 };

  for (let columns = 1; columns <= most; columns++) {
    const tileHeight = height / Math.ceil(tiles / columns);
    const pictureWidth = Math.min(
      width / columns - COMPACT.metersWidth,
      ((tileHeight - COMPACT.textHeight) * 16) / 9,
    );
    if (tileHeight >= COMPACT.leastHeight && pictureWidth > best.pictureWidth) {
      best = { columns, pictureWidth };
    }
  }
  return best.columns;
}

/** Returns the browser's storage, or a stand-in where it is forbidden. */
function storage() {
  try {
    return window.localStorage ?? {};
  } catch {
    return {};
  }
}

export class Wall {
  element = find("#wall");
  /** Each channel's tile, by the channel's name. */
  #tiles = new Map();
  #channels = [];
  #storage = storage();

  constructor() {
    new ResizeObserver(() => this.#fit()).observe(this.element);
    for (const size of ["large", "compact"]) {
      find(`#${size}`).onclick = () => {
        this.#storage[CHOICE_KEY] = size;
        this.update(this.#channels);
      };
    }
  }

  /** Shows a new status of every channel. */
  update(channels) {
    const hasResized = channels.length !== this.#channels.length;
    this.#channels = channels;
    const choice = this.#storage[CHOICE_KEY];
    const isCompact = choice ? choice === "compact" : channels.length > MOST_LARGE_TILES;
    this.element.classList.toggle("compact", isCompact);
    find("#compact").ariaPressed = isCompact;
    find("#large").ariaPressed = !isCompact;

    const tiles = new Map();
    for (const channel of channels) {
      const tile = this.#tiles.get(channel.name) ?? new Tile(channel.name);
      tile.update(channel, isCompact);
      tiles.set(channel.name, tile);
    }
    for (const [name, tile] of this.#tiles) {
      if (!tiles.has(name)) tile.screen.discard();
    }

    this.#tiles = tiles;
    const elements = [...tiles.values()].map((tile) => tile.element);
    arrange(this.element, elements);
    if (hasResized) this.#fit();
  }

  /** Returns every tile's screen. */
  screens() {
    return [...this.#tiles.values()].map((tile) => tile.screen);
  }

  /** Gives a channel's tile the keyboard's focus. */
  focus(name) {
    this.#tiles.get(name)?.focus();
  }

  #fit() {
    const { clientWidth, clientHeight, style } = this.element;
    style.setProperty("--across", bestColumns(this.#channels.length, clientWidth, clientHeight));
  }
}
