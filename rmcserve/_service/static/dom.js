// Builds elements. Text only ever enters the page as text nodes and attribute values, never as markup.

export const byId = (id) => document.getElementById(id);

const isPresent = (value) => value !== null && value !== undefined && value !== false;

/** A function under `onclick` and the like is a listener. Null and false leave an attribute or a child out. */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice("on".length), value);
    else if (isPresent(value)) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(isPresent));
  return node;
}

/** Leaves unchanged text alone, so that a selection in it survives and a screen reader does not repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const shown = new WeakMap();

/** Rebuilds a node's children only when the data behind them has changed. */
export function fillOnChange(node, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(node) !== key) fill(node, build(data));
  shown.set(node, key);
}

export function table(headings, rows, label) {
  const head = element(
    "tr",
    {},
    headings.map((text) => element("th", { scope: "col" }, text)),
  );
  const body = rows.map((cells) =>
    element(
      "tr",
      {},
      cells.map((text) => element("td", {}, text)),
    ),
  );
  const content = element("table", {}, element("thead", {}, head), element("tbody", {}, body));
  return element("div", { class: "scroller", tabindex: 0, role: "group", "aria-label": label }, content);
}

export function download(name, type, text) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Runs a button's action once at a time. Unlike `disabled`, this keeps the keyboard's focus on the button. */
export async function whileBusy(button, action) {
  if (button.ariaDisabled === "true") return;
  button.ariaDisabled = "true";
  try {
    await action();
  } finally {
    button.ariaDisabled = null;
  }
}

/** A dialog stays open, with what was typed in it, until its action succeeds. */
export function onSubmit(dialog, action) {
  const form = dialog.querySelector("form");
  const complaint = dialog.querySelector("[role=alert]");
  dialog.addEventListener("close", () => setText(complaint, ""));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    whileBusy(form.querySelector("[type=submit]"), async () => {
      try {
        await action(form.elements);
        dialog.close();
      } catch (error) {
        setText(complaint, error.message);
      }
    });
  });
}
