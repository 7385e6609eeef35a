// The bearer token: asked for at the first 401, and kept for this tab only.

import { byId, onSubmit, setText } from "./dom.js";
import { tabStore } from "./storage.js";

const dialog = byId("token-dialog");
const button = byId("enter-token");
let question = null;
let isDeclined = false;

export const token = () => tabStore.get("token");

/** Whether there is now a token other than the refused one. Requests that are refused together share one question. */
export async function replaceToken(refused) {
  if (token() === refused && !isDeclined) {
    question ??= ask(refused === null ? "" : "The service refused that token.").finally(() => (question = null));
    await question;
    isDeclined = token() === refused;
  }
  return token() !== refused;
}

function ask(complaint) {
  button.hidden = false;
  setText(dialog.querySelector("[role=alert]"), complaint);
  dialog.showModal();
  dialog.querySelector("input").select();
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
}

/** For a token that is entered after the question was dismissed. */
export function onTokenEntered(listener) {
  button.hidden = token() === null;
  button.addEventListener("click", async () => {
    const before = token();
    await ask("");
    if (token() === before) return;
    isDeclined = false;
    listener();
  });
}

onSubmit(dialog, (fields) => {
  const typed = fields.token.value.trim();
  if (!/^[ -~]+$/.test(typed)) throw new Error("A token is made of ASCII letters, digits and signs.");
  if (typed === token()) throw new Error("That is the token that was entered before.");
  tabStore.set("token", typed);
});
