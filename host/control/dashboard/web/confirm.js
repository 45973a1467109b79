// Asks before a change is made, and shows what came of it.

import { sentence } from "./format.js";
import { complaint } from "./widgets.js";

const { h, render } = preact;
const { useState } = preactHooks;

/**
 * Shows a modal dialog until it is closed. The browser keeps the focus inside, and gives it back.
 *
 * @param {string} title
 * @param {(close: () => void) => Children} content
 */
export function openDialog(title, content) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.ariaLabel = title;
  dialog.onclose = () => {
    render(null, dialog);
    dialog.remove();
  };
  render([h("h2", null, title), content(() => dialog.close())], dialog);
  dialog.showModal();
}

/** @typedef {{ verb: string, question: string, effect: string, act: () => Promise<Api["Done"]> }} Change */

/** @param {Change} change */
export const confirm = (change) => openDialog(change.question, (close) => h(Confirmation, { change, close }));

/** @param {Change} change */
export const changeButton = (change) =>
  h(
    "button",
    { type: "button", "aria-label": change.question.replace("?", ""), onClick: () => confirm(change) },
    change.verb,
  );

/** @param {{ change: Change, close: () => void }} properties */
function Confirmation({ change, close }) {
  /** @type {{ isBusy?: boolean, done?: Api["Done"], error?: Error }} */
  const start = {};
  const [{ isBusy, done, error }, setState] = useState(start);
  const act = async () => {
    if (isBusy) return;
    setState({ isBusy: true });
    setState(
      await change.act().then(
        (done) => ({ done }),
        (error) => ({ error }),
      ),
    );
  };
  const outcome = done && [
    h("p", { class: "notice good", role: "status" }, `Done: ${done.message}.`),
    done.warnings.map((it) => h("p", { class: "notice warn" }, `${sentence(it)}.`)),
  ];
  const [text, onClick] = done ? ["Close", close] : [isBusy ? "Working…" : change.verb, act];
  return [
    outcome || h("p", null, change.effect),
    complaint(error),
    h(
      "footer",
      null,
      !done && h("button", { key: "cancel", type: "button", onClick: close }, "Cancel"),
      h("button", { key: "act", type: "button", class: "primary", onClick }, text),
    ),
  ];
}
