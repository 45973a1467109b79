// Asks for confirmation before a change is made, and shows the result.

import { capitalise } from "./format.js";
import { errorNotice } from "./widgets.js";

const { h, render } = preact;
const { useState } = preactHooks;

/**
 * Shows a modal dialog until it is closed. The browser traps the focus inside it, and restores the focus afterwards.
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
  const initial = {};
  const [{ isBusy, done, error }, setState] = useState(initial);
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
    done.warnings.map((warning) => h("p", { class: "notice warn" }, `${capitalise(warning)}.`)),
  ];
  const actionText = isBusy ? "Working…" : change.verb;
  const text = done ? "Close" : actionText;
  const onClick = done ? close : act;
  return [
    outcome || h("p", null, change.effect),
    errorNotice(error),
    h(
      "footer",
      null,
      !done && h("button", { key: "cancel", type: "button", onClick: close }, "Cancel"),
      h("button", { key: "act", type: "button", class: "primary", onClick }, text),
    ),
  ];
}
