// Why a client gets the answer that it does.

import { useApi } from "../api.js";
import { number, placed } from "../format.js";
import { address, badge, card, code, field, form, loaded, quiet, serviceLink, table } from "../widgets.js";

const { h } = preact;
const { useState } = preactHooks;
const HOLDS = {
  pinned: "A [[client]] rule pins the client to a site, where the host chose by weight.",
  persistent: "The client group keeps the endpoint that it was given before.",
};

/** @param {{ query: Record<string, string> }} properties */
export function Explain({ query }) {
  const [round, setRound] = useState(0);
  const input = (/** @type {string} */ label, /** @type {string} */ name, /** @type {string} */ placeholder) =>
    field(label, name, { placeholder, defaultValue: query[name] ?? "", required: name === "name" });
  const submit = (/** @type {FormData} */ fields) => {
    location.hash = address(
      "explain",
      Object.fromEntries([...fields].map(([key, value]) => [key, String(value).trim()])),
    );
    setRound(round + 1);
  };
  return [
    h("h1", null, "Explain"),
    card(
      "Question",
      null,
      form(
        submit,
        input("Name", "name", "www.example.com"),
        input("Client subnet", "client", "203.0.113.7"),
        input("Resolver", "resolver", "127.0.0.1"),
        input("Type", "type", "A"),
        h("button", { class: "primary" }, "Explain"),
      ),
    ),
    query.name && h(Result, { key: round, query }),
  ];
}

/** @param {{ query: Record<string, string> }} properties */
function Result({ query: { name, client, resolver, type } }) {
  return loaded(useApi("explain", { name, client, resolver, type }), (it) => [
    card(
      "Reply",
      badge(it.rcode === "NOERROR" ? "good" : "bad", `${it.rcode}, ${it.outcome}`),
      it.answers.length > 0 && h("pre", null, it.answers.join("\n")),
      it.scope != null &&
        quiet(
          `Scope /${it.scope}: a resolver may give this reply to ${it.scope ? `the client's /${it.scope} only` : "all its clients"}.`,
        ),
      !it.decisions.length && quiet("No policy takes part, as the query reaches no service's addresses."),
    ),
    it.decisions.map(decision),
  ]);
}

/** @param {Api["DecisionReport"]} report */
function decision({ service, endpoints, trials, hold, calls }) {
  const row = (/** @type {Api["EndpointReport"]} */ it) => [
    placed(it.address, it.site),
    it.eligible ? badge("good", "eligible") : badge("paused", "left out"),
    it.weight,
    number(it.load),
    [it.reason, it.error && quiet(it.error)],
  ];
  return card(
    "Decision",
    serviceLink(service),
    hold && h("p", null, HOLDS[hold]),
    calls.map(call),
    trials.map((it) => h("p", null, badge("note", "trial"), " ", it)),
    table(["Endpoint", "State", ">Weight", ">Load", "Why"], endpoints.map(row)),
  );
}

/** @param {Api["CallReport"]} report */
function call({ role, part, policy, facts, values, picks, ttl, fuel, log, fault }) {
  const result = h("strong", null, ttl == null ? picks.join(", ") : `${ttl} s`);
  const story = fault
    ? ` gave nothing: ${fault}`
    : [
        ` read ${facts.join(", ") || "nothing"} about the client, and ${part === "shadow" ? "would choose" : "chose"} `,
        result,
        ` on ${number(fuel)} fuel.`,
      ];
  const details = [...values, ...log.map((it) => `log: ${it}`)];
  return h(
    "div",
    null,
    h(
      "p",
      null,
      `${role === "ttl" ? "TTL" : "Selection"}${part === "live" ? "" : ` (${part})`}: `,
      policy ? [code(policy), story] : ["a constant of ", result],
    ),
    details.length > 0 && h("pre", null, details.join("\n")),
  );
}
