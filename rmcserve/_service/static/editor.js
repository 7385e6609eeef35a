// A plain <textarea>, so that undo, input methods and screen readers work, over a coloured copy of its text.

import { element } from "./dom.js";
import { scan } from "./source.js";

// Past this, colouring would slow typing down.
const LONGEST_COLOURED = 30_000;

export class Editor {
  #frame;
  #area;
  #mark = null;

  constructor(frame, onEdit) {
    this.#frame = frame;
    this.#area = frame.querySelector("textarea");
    this.#area.addEventListener("input", () => {
      this.mark(null);
      onEdit();
    });
  }

  get text() {
    return this.#area.value;
  }

  set text(text) {
    this.#area.value = text;
    this.#frame.scrollTop = 0;
    this.mark(null);
  }

  /** Changes the text as typing would, so that undo takes it back. */
  rewrite(text) {
    const old = this.text;
    if (text === old) return;
    let [head, tail] = [0, 0];
    while (head < old.length && old[head] === text[head]) head += 1;
    while (head + tail < Math.min(old.length, text.length) && old.at(-1 - tail) === text.at(-1 - tail)) tail += 1;
    this.select({ start: head, end: old.length - tail });
    if (document.activeElement === this.#area) {
      document.execCommand("insertText", false, text.slice(head, text.length - tail));
    }
    if (this.text === text) return;
    this.#area.value = text;
    this.#area.dispatchEvent(new Event("input"));
  }

  select({ start, end }) {
    this.#area.focus({ preventScroll: true });
    this.#area.setSelectionRange(start, end);
    this.#frame.querySelector("mark")?.scrollIntoView({ block: "nearest" });
  }

  /** Underlines a span as the place of an error. Null clears it. */
  mark(span) {
    this.#mark = span;
    this.#area.ariaInvalid = span ? "true" : null;
    const isPlain = this.text.length > LONGEST_COLOURED;
    this.#frame.classList.toggle("plain", isPlain);
    this.#frame.querySelector(".painted").replaceChildren(isPlain ? "" : this.#painted());
  }

  #painted() {
    const text = this.text;
    const paints = new Array(text.length).fill("");
    for (const token of scan(text).tokens) paints.fill(token.paint ?? token.role, token.start, token.end);
    const { start = -1, end = -1 } = this.#mark ?? {};
    const isMarked = (at) => at >= start && at < Math.max(end, start + 1);
    const lines = document.createDocumentFragment();
    let first = 0;
    for (const line of text.split("\n")) {
      const [row, last] = [lines.appendChild(element("div")), first + line.length];
      for (let from = first, to = first; from < last; from = to) {
        while (to < last && paints[to] === paints[from] && isMarked(to) === isMarked(from)) to += 1;
        row.append(element(isMarked(from) ? "mark" : "span", { class: paints[from] }, text.slice(from, to)));
      }
      if (start === last) row.append(element("mark", { class: "at-end" }));
      row.classList.toggle("faulty", start >= first && start <= last);
      first = last + 1;
    }
    return lines;
  }
}
