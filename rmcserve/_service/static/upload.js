// Uploads a matrix, vector or mesh, and names it in the problem.

import { uploadData } from "./api.js";
import { byId, element, fill, onSubmit } from "./dom.js";
import { dataOf, nameOfFile, withData } from "./edits.js";
import { editor } from "./problem.js";

const dialog = byId("upload-dialog");
const form = dialog.querySelector("form");
let isNameTyped = false;

/** The name under which the problem already asks for this file or for a mesh, or else the file's own. */
function nameFor(file) {
  const mesh = /\.(stl|obj|ply)(\.gz)?$/i.test(file) && /\bmesh\(\s*([\p{L}\w]+)/u.exec(editor.text);
  const stem = file.split(".")[0].replace(/[^\p{L}\w]+/gu, "_");
  return nameOfFile(editor.text, file) || mesh?.[1] || stem.replace(/^(?!\p{L})/u, "data_");
}

byId("upload").addEventListener("click", () => {
  fill(
    byId("data-names"),
    [...dataOf(editor.text).keys()].map((value) => element("option", { value })),
  );
  dialog.showModal();
});
form.elements.label.addEventListener("input", () => (isNameTyped = form.elements.label.value !== ""));
form.elements.file.addEventListener("change", ({ target: { files } }) => {
  if (files.length > 0 && !isNameTyped) form.elements.label.value = nameFor(files[0].name);
});

onSubmit(dialog, async (fields) => {
  const [file, name] = [fields.file.files[0], fields.label.value.trim()];
  if (!/^[\p{L}_][\p{L}\w]*$/u.test(name))
    throw new Error("A name starts with a letter, and has only letters, digits and _.");
  const { id } = await uploadData(file.name, file);
  // Dismissed while the file was on its way.
  if (!dialog.open) return;
  dialog.close();
  form.reset();
  isNameTyped = false;
  editor.rewrite(withData(editor.text, name, id, file.name));
});
