// One plotly.js figure: drawn when it is near the screen, no faster than it can be, in the theme's colours.

import { element, fill } from "./dom.js";

const library = new Promise((onload, onerror) => {
  document.head.append(element("script", { src: new URL("plotly.js", import.meta.url), onload, onerror }));
}).then(
  () => window.Plotly,
  () => null,
);

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "autosize" };
const COLOURS = ["ink", "faint", "line", "grid", "card", "accent", "caution", "danger"];
const SERIES = 8;
const plots = new Set();

/** plotly.js reads tags and entities in every label. */
export const inert = (text) => text.replace(/[&<>]/g, (char) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[char]);

export function redrawPlots() {
  for (const plot of plots) plot.redraw();
}

function themeOf(node) {
  const style = getComputedStyle(node);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const series = Array.from({ length: SERIES }, (_, at) => colour(`series-${at + 1}`));
  return { ...Object.fromEntries(COLOURS.map((name) => [name, colour(name)])), series, font: style.fontFamily };
}

function themed(layout, theme) {
  const axes = Object.entries(layout).filter(([name]) => /^[xy]axis/.test(name));
  const axis = ({ title, ...settings }) => ({
    gridcolor: theme.grid,
    linecolor: theme.line,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    ticklabelstandoff: 4,
    title: { text: inert(title ?? ""), standoff: 8, font: { size: 12 } },
    ...settings,
  });
  return {
    font: { family: theme.font, size: 11, color: theme.faint },
    paper_bgcolor: theme.card,
    plot_bgcolor: theme.card,
    margin: { l: 56, r: 12, t: 10, b: 40 },
    showlegend: false,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    // On a touch screen, a drag has to scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: "zoom stays while snapshots arrive",
    ...layout,
    ...Object.fromEntries(axes.map(([name, settings]) => [name, axis(settings)])),
  };
}

export class Plot {
  #canvas = element("div", { class: "canvas", role: "img" });
  #tip = element("div", { class: "tip", hidden: true });
  #build = null;
  #describe = null;
  #width = 0;
  #isNear = false;
  #isStale = false;
  #isDrawing = false;
  #isListening = false;
  #nearness = new IntersectionObserver(
    (changes) => {
      this.#isNear = changes.at(-1).isIntersecting;
      this.#draw();
    },
    { rootMargin: "1200px" },
  );
  #resizes = new ResizeObserver(() => this.node.clientWidth !== this.#width && this.redraw());
  node = element("div", { class: "plot" }, this.#canvas, this.#tip);

  constructor() {
    this.#nearness.observe(this.node);
    this.#resizes.observe(this.node);
    plots.add(this);
  }

  /** `build(theme, width)` gives traces, a layout, and `describe(point)`: the lines of a tooltip. */
  show(label, build) {
    this.#canvas.ariaLabel = label;
    this.#build = build;
    this.redraw();
  }

  redraw() {
    this.#isStale = this.#build !== null;
    // A figure that has yet to catch up is dimmed by the style sheet.
    this.node.ariaBusy = "true";
    this.#draw();
  }

  dispose() {
    this.#nearness.disconnect();
    this.#resizes.disconnect();
    this.#isNear = false;
    plots.delete(this);
    if (!this.#isDrawing) window.Plotly?.purge(this.#canvas);
  }

  async #draw() {
    if (this.#isDrawing || !this.#isStale || !this.#isNear) return;
    this.#isDrawing = true;
    try {
      const Plotly = await library;
      if (!Plotly) return void fill(this.#canvas, "Plots cannot be drawn: plotly.js did not load. Reload the page.");
      while (this.#isStale && this.#isNear && this.node.clientWidth > 0) {
        const began = performance.now();
        await this.#drawWith(Plotly);
        // A rest as long as the work leaves the page responsive, however large the grid.
        await new Promise((resolve) => setTimeout(resolve, performance.now() - began));
      }
      if (!plots.has(this)) Plotly.purge(this.#canvas);
    } finally {
      this.#isDrawing = false;
    }
  }

  async #drawWith(Plotly) {
    this.#isStale = false;
    this.#width = this.node.clientWidth;
    const theme = themeOf(this.node);
    const { traces, layout, describe } = this.#build(theme, this.#width);
    this.#describe = describe;
    await Plotly.react(this.#canvas, traces, { ...themed(layout, theme), width: this.#width }, CONFIG);
    this.#tip.hidden = true;
    this.node.ariaBusy = String(this.#isStale);
    if (this.#isListening) return;
    this.#isListening = true;
    this.#canvas.on("plotly_hover", (hover) => this.#showTip(hover));
    this.#canvas.on("plotly_unhover", () => (this.#tip.hidden = true));
  }

  /** Not plotly's own label, which would show digits that the error does not support. */
  #showTip({ points, event }) {
    fill(
      this.#tip,
      this.#describe(points[0]).map((line) => element("div", {}, line)),
    ).hidden = false;
    const frame = this.node.getBoundingClientRect();
    const left = event.clientX - frame.left - this.#tip.offsetWidth / 2;
    this.#tip.style.left = `${Math.max(0, Math.min(left, frame.width - this.#tip.offsetWidth))}px`;
    this.#tip.style.top = `${event.clientY - frame.top - this.#tip.offsetHeight - 14}px`;
  }
}
