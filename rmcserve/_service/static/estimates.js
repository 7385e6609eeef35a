// A card for each estimate: a number with its narrowing interval, or a grid as curves, a map or a table.

import { element, fill, setText, table } from "./dom.js";
import { curves, hasHistory, heatMap, narrowing } from "./figures.js";
import { axesOf, placesOf, pointAt, sizeOf, summaryOf, sweptNames } from "./grids.js";
import { bound, brief, coordinate, counted, isKnown, percent, rounded } from "./numbers.js";
import { Plot } from "./plot.js";
import { badge, describeStatus, isAbsent, statusCounts } from "./status.js";

const MOST_CURVES = 8;
const MOST_CURVES_IN_SPACE = 3;
const ROWS_A_PAGE = 100;

const level = (status, confidence) => (status === "unreliable" ? "nominal " : "") + percent(confidence);

export function cardFor(result, index, problem) {
  const estimate = result.estimates[index];
  return axesOf(estimate).length ? new GridCard(result, index, problem) : new NumberCard(estimate, index);
}

class Card {
  plots = [];
  note = element("p", { class: "note" });
  #flag = element("span", { class: "flag" });

  constructor(estimate, index, shape) {
    this.index = index;
    this.head = element("header", {}, element("h3", {}, estimate.name), this.#flag);
    this.node = element("article", { class: `estimate card ${shape}` }, this.head);
  }

  show(result) {
    // Each card shows its worst status, so that no screenful shows a doubtful number without it.
    const counts = statusCounts([result.estimates[this.index]]);
    [this.best, this.worst] = [0, -1].map((end) => counts.at(end)?.[0] ?? result.status);
    Object.assign(this.node.dataset, { status: this.worst, tone: describeStatus(this.worst).tone });
    this.node.classList.toggle("mixed", counts.length > 1);
    const flags = counts.map(([status, count]) => {
      const { flag } = describeStatus(status);
      return flag && (counts.length > 1 ? `${counted(count, "value")} ${flag}` : flag);
    });
    setText(this.#flag, flags.filter(Boolean).join(", "));
  }

  dispose() {
    for (const plot of this.plots.splice(0)) plot.dispose();
  }
}

class NumberCard extends Card {
  #value = element("p", { class: "value" });

  constructor(estimate, index) {
    super(estimate, index, "number");
    this.plots = [new Plot()];
    this.node.append(this.#value, this.note, this.plots[0].node);
  }

  show(result) {
    super.show(result);
    const estimate = result.estimates[this.index];
    const { mean, error } = pointAt(estimate, []);
    const text = rounded(mean, error);
    if (this.#value.textContent !== text) {
      const [, before, spread = "", after = ""] = /^([^±]*)(±[^)]*)?(.*)$/.exec(text);
      fill(this.#value, before, element("span", { class: "spread" }, spread), after);
      this.#value.style.setProperty("--characters", text.length);
    }
    const parts = [
      error !== null && `${level(this.worst, result.confidence)} interval`,
      isKnown(estimate.std_error) && `standard error ${brief(estimate.std_error, 2)}`,
      estimate.bias > 0 && `bias about ${brief(estimate.bias, 2)}`,
      isKnown(estimate.variance) && `variance ${brief(estimate.variance)}`,
    ];
    setText(this.note, parts.filter(Boolean).join(" · "));
    this.plots[0].node.hidden = !isKnown(mean) || !hasHistory(result);
    this.plots[0].show(`The interval of ${estimate.name} against work`, (theme) =>
      narrowing(result, this.index, theme),
    );
  }
}

class GridCard extends Card {
  #axes;
  #form;
  #across;
  #up;
  #held;
  #page = 0;
  #result;
  #summary;
  #controls = element("div", { class: "controls" });
  #body = element("div");

  constructor(result, index, problem) {
    const estimate = result.estimates[index];
    super(estimate, index, "grid");
    const axes = (this.#axes = axesOf(estimate));
    const length = (at) => axes[at]?.values.length ?? 0;
    const byLength = [...axes.keys()].sort((a, b) => length(b) - length(a));
    const isCoordinate = (at) => problem.kind === "pde" && !sweptNames(result).includes(axes[at].name);
    const inSpace = byLength.filter((at) => isCoordinate(at) && length(at) > MOST_CURVES_IN_SPACE);
    const [longest, next = null] = inSpace.length > 1 ? inSpace : byLength;
    const isField = inSpace.length > 1 || length(next) > MOST_CURVES;
    this.#form = isField ? "Map" : "Curves";
    [this.#across, this.#up] = isField && next < longest ? [next, longest] : [longest, next];
    this.#held = axes.map((axis) => axis.order[axis.order.length >> 1]);
    const forms = [...(length(next) > 1 ? ["Map"] : []), "Curves", "Table"].map((form) => {
      const onchange = () => this.#change(() => (this.#form = form));
      const input = element("input", { type: "radio", name: `form-${index}`, checked: form === this.#form, onchange });
      return element("label", {}, input, form === "Curves" && axes.length === 1 ? "Curve" : form);
    });
    this.head.append(element("div", { class: "switch", role: "radiogroup", "aria-label": "View" }, forms));
    this.node.append(this.note, this.#controls, this.#body);
    this.#arrange();
  }

  show(result) {
    super.show(result);
    this.#result = result;
    const { known, unbounded, widest } = (this.#summary = summaryOf(result.estimates[this.index], this.best));
    const size = sizeOf(this.#axes);
    const parts = [
      counted(size, "value"),
      known > unbounded && `${level(this.best, result.confidence)} intervals up to ± ${bound(widest)}`,
      unbounded > 0 && `${unbounded.toLocaleString("en")} with no known interval`,
      known > 0 && known < size && `${(size - known).toLocaleString("en")} outside the domain or not known`,
      known === 0 && "none is known",
    ];
    setText(this.note, parts.filter(Boolean).join(" · "));
    this.#body.hidden = known === 0;
    this.#draw();
  }

  /** The axis whose values get a curve each, if they are few enough to tell apart. */
  get #family() {
    return this.#axes[this.#up]?.values.length <= MOST_CURVES ? this.#up : null;
  }

  #change(action) {
    const focused = this.#controls.contains(document.activeElement) && document.activeElement.name;
    action();
    this.#arrange();
    this.#draw();
    if (focused) this.#controls.querySelector(`[name=${focused}]`)?.focus();
  }

  #arrange() {
    this.dispose();
    this.#body.className = this.#form === "Map" ? "maps" : "";
    if (this.#form === "Table") return void fill(this.#controls, this.#pager());
    const isMap = this.#form === "Map";
    const inView = [this.#across, isMap ? this.#up : this.#family];
    const choosable = [...this.#axes.keys()].filter((at) => this.#axes[at].values.length > 1);
    const choosers = [
      choosable.length > (isMap ? 2 : 1) && this.#chooser("across", choosable),
      choosable.length > 2 && isMap && this.#chooser("up", choosable),
    ];
    fill(
      this.#controls,
      choosers,
      this.#axes.map((_, at) => !inView.includes(at) && this.#slider(at)),
    );
    this.plots = isMap ? [new Plot(), new Plot()] : [new Plot()];
    const captioned = (plot, at) =>
      element("figure", {}, element("figcaption", {}, ["Estimate", "Half-width"][at]), plot.node);
    fill(this.#body, isMap ? this.plots.map(captioned) : this.plots[0].node);
  }

  #chooser(name, choosable) {
    const current = name === "across" ? this.#across : this.#up;
    const options = choosable.map((at) =>
      element("option", { value: at, selected: at === current }, this.#axes[at].name),
    );
    const onchange = (event) =>
      this.#change(() => {
        const chosen = Number(event.target.value);
        const swapped = (at) => (at === current ? chosen : at === chosen ? current : at);
        [this.#across, this.#up] = [swapped(this.#across), swapped(this.#up)];
      });
    return element("label", {}, name, element("select", { name, onchange }, options));
  }

  #slider(at) {
    const { name, order, values } = this.#axes[at];
    const readout = element("span", { class: "readout" });
    const range = { type: "range", min: 0, max: order.length - 1, value: order.indexOf(this.#held[at]) };
    const input = element("input", { ...range, "aria-label": name, hidden: order.length === 1 });
    const label = () => (input.ariaValueText = readout.textContent = `${name} = ${coordinate(values[this.#held[at]])}`);
    input.addEventListener("input", () => {
      this.#held[at] = order[input.valueAsNumber];
      label();
      this.#draw();
    });
    label();
    return element("label", {}, input, readout);
  }

  #pager() {
    const size = sizeOf(this.#axes);
    const options = Array.from({ length: Math.ceil(size / ROWS_A_PAGE) }, (_, page) => {
      const rows = `${page * ROWS_A_PAGE + 1} to ${Math.min((page + 1) * ROWS_A_PAGE, size)}`;
      return element("option", { selected: page === this.#page }, rows);
    });
    const onchange = (event) => {
      this.#page = event.target.selectedIndex;
      this.#draw();
    };
    return options.length > 1 && element("label", {}, "rows", element("select", { onchange }, options));
  }

  #draw() {
    const result = this.#result;
    const estimate = result.estimates[this.index];
    if (this.#form === "Table") return this.#tabulate(estimate);
    const [axes, summary] = [this.#axes, this.#summary];
    const choices = { across: this.#across, up: this.#up, family: this.#family, held: [...this.#held] };
    const view = { axes, summary, best: this.best, ...choices };
    if (this.#form === "Curves") {
      this.plots[0].show(`${estimate.name} with its interval`, (theme) => curves(estimate, view, theme));
    } else {
      const map = (statistic) => (theme, width) => heatMap(result, estimate, view, statistic, theme, width);
      this.plots[0].show(`A map of ${estimate.name}`, map("mean"));
      this.plots[1].show(`A map of the half-width of ${estimate.name}`, map("error"));
    }
  }

  #tabulate(estimate) {
    const [axes, first] = [this.#axes, this.#page * ROWS_A_PAGE];
    const isMixed = this.best !== this.worst;
    const rows = Array.from(placesOf(axes, first, Math.min(first + ROWS_A_PAGE, sizeOf(axes))), (place) => {
      const { mean, error, status } = pointAt(estimate, place);
      const mark = isMixed ? [status !== this.best && !isAbsent({ mean, status }) && badge(status)] : [];
      return [...axes.map((axis, at) => coordinate(axis.values[place[at]])), rounded(mean, error), ...mark];
    });
    const headings = [...axes.map((axis) => axis.name), "value", ...(isMixed ? ["status"] : [])];
    const fresh = table(headings, rows, `Values of ${estimate.name}`);
    // The scroller is kept, and with it the reader's place and focus.
    const scroller = this.#body.querySelector(".scroller");
    if (scroller) scroller.replaceChildren(...fresh.children);
    else fill(this.#body, fresh);
  }
}
