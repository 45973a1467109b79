// The sign-in form. It verifies a token before storing it.

import { request, setToken } from "./api.js";
import { code, errorNotice, field, form, quiet } from "./widgets.js";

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
      setError(new Error("the server does not accept that token"));
    }
  };
  return [
    quiet(
      "Create a token with ",
      code("windrose token create NAME --role operator"),
      ". It is kept until this tab closes.",
    ),
    form(
      submit,
      field("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
      h("button", { class: "primary" }, "Sign in"),
      close && h("button", { type: "button", onClick: close }, "Cancel"),
    ),
    errorNotice(error),
  ];
}
