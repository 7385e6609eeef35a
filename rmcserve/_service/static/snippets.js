// The request as a curl command or as Python. The token is never written into either.

import { checkProblem, mediaType, ROOT } from "./api.js";
import { byId, setText, whileBusy } from "./dom.js";
import { asPython, quoted } from "./literals.js";
import { editor, showFault } from "./problem.js";
import { token } from "./token.js";

const dialog = byId("snippet-dialog");
const shellWord = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/** In a here-document with a quoted delimiter the shell expands nothing, and y' needs no escape. */
function asCurl(text) {
  let delimiter = "PROBLEM";
  while (text.includes(delimiter)) delimiter += "_";
  const words = [
    `curl ${shellWord(`${ROOT}/v1/solve`)}`,
    ...(token() === null ? [] : ['-H "Authorization: Bearer $RMCSERVE_TOKEN"']),
    `-H 'Content-Type: ${mediaType(text)}'`,
    `--data-binary @- <<'${delimiter}'`,
  ];
  return `${words.join(" \\\n  ")}\n${text.replace(/[\s\0\x1a]+$/, "")}\n${delimiter}\n`;
}

function asScript(problem) {
  return [
    "import rmcserve",
    "",
    `problem = ${asPython(problem)}`,
    `client = rmcserve.Client(${quoted(ROOT)})${token() === null ? "" : "  # reads its token from RMCSERVE_TOKEN"}`,
    "result = client.solve(problem)",
    "print(result)",
    "",
  ].join("\n");
}

async function copy() {
  getSelection().selectAllChildren(byId("snippet"));
  // Plain HTTP beyond loopback has only the older way to the clipboard.
  const isCopied = await Promise.resolve()
    .then(() => navigator.clipboard.writeText(byId("snippet").textContent))
    .then(
      () => true,
      () => document.execCommand("copy"),
    );
  if (isCopied) getSelection().removeAllRanges();
  setText(
    byId("copied"),
    isCopied ? "Copied to the clipboard." : "The browser would not copy it. It is selected for you.",
  );
}

function offer(id, title, write) {
  byId(id).addEventListener("click", () =>
    whileBusy(byId(id), async () => {
      const text = editor.text;
      try {
        setText(byId("snippet"), write(text, (await checkProblem(text)).problem));
      } catch (error) {
        return showFault(error, text, { goThere: true });
      }
      setText(byId("snippet-title"), title);
      setText(byId("copied"), "");
      dialog.showModal();
      await copy();
    }),
  );
}

offer("copy-curl", "The request as curl", asCurl);
offer("copy-python", "The request in Python", (_, problem) => asScript(problem));
byId("copy-again").addEventListener("click", copy);
