// Takes a token, and tries it before it is kept.

import { request, setToken } from "./api.js";
import { code, complaint, field, form, quiet } from "./widgets.js";

const { h } = preact;
const { useState } = preactHooks;

/** @param {{ close?: () => void }} properties */
export function SignIn({ close }) {
  const [error, setError] = useState(/** @type {Error | undefined} */ (undefined));
  const submit = async (/** @type {FormData} */ fields) => {
    const token = String(fields.get("token")).trim();
    try {
      await request("whoami", {}, token);
      setToken(token);
      close?.();
    } catch {
      setError(new Error("the server does not take that token"));
    }
  };
  return [
    quiet("Make one with ", code("windrose token create NAME --role operator"), ". It is kept until this tab closes."),
    form(
      submit,
      field("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
      h("button", { class: "primary" }, "Sign in"),
      close && h("button", { type: "button", onClick: close }, "Cancel"),
    ),
    complaint(error),
  ];
}
