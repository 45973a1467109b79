// The Explain page: why a client gets a particular answer.

import { useApi } from "../api.js";
import { endpointLabel, number } from "../format.js";
import { badge, card, code, field, form, loaded, pageUrl, quiet, serviceLink, table } from "../widgets.js";

const { h } = preact;
const { useState } = preactHooks;
const HOLD_REASONS = {
  pinned: "A [[client]] rule pins the client to a site, where the server chose by weight.",
  persistent: "The client group has affinity to the endpoint that it was given before.",
};

/** @param {{ query: Record<string, string> }} properties */
export function Explain({ query }) {
  const [submissions, setSubmissions] = useState(0);
  const input = (/** @type {string} */ label, /** @type {string} */ name, /** @type {string} */ placeholder) =>
    field(label, name, { placeholder, defaultValue: query[name] ?? "", required: name === "name" });
  const submit = (/** @type {FormData} */ fields) => {
    location.hash = pageUrl(
      "explain",
      Object.fromEntries([...fields].map(([key, value]) => [key, String(value).trim()])),
    );
    setSubmissions(submissions + 1);
  };
  return [
    h("h1", null, "Explain"),
    card(
      "Question",
      null,
      form(
        submit,
        input("Name", "name", "www.example.com"),
        input("Client subnet (ECS)", "client", "203.0.113.7"),
        input("Resolver", "resolver", "127.0.0.1"),
        input("Type", "type", "A"),
        h("button", { class: "primary" }, "Explain"),
      ),
    ),
    query.name && h(Result, { key: submissions, query }),
  ];
}

/** @param {{ query: Record<string, string> }} properties */
function Result({ query: { name, client, resolver, type } }) {
  return loaded(useApi("explain", { name, client, resolver, type }), (report) => [
    card(
      "Reply",
      badge(report.rcode === "NOERROR" ? "good" : "bad", `${report.rcode}, ${report.outcome}`),
      report.answers.length > 0 && h("pre", null, report.answers.join("\n")),
      report.scope != null &&
        quiet(
          `ECS scope /${report.scope}: a resolver may give this reply to ${report.scope ? `the client's /${report.scope} only` : "all its clients"}.`,
        ),
      !report.decisions.length &&
        quiet("No policy was called, because the query does not resolve to a service's addresses."),
    ),
    report.decisions.map(decision),
  ]);
}

/** @param {Api["DecisionReport"]} report */
function decision({ service, endpoints, trials, hold, calls }) {
  const row = (/** @type {Api["EndpointReport"]} */ endpoint) => [
    endpointLabel(endpoint.address, endpoint.site),
    endpoint.eligible ? badge("good", "eligible") : badge("paused", "excluded"),
    endpoint.weight,
    number(endpoint.load),
    [endpoint.reason, endpoint.error && quiet(endpoint.error)],
  ];
  return card(
    "Decision",
    serviceLink(service),
    hold && h("p", null, HOLD_REASONS[hold]),
    calls.map(call),
    trials.map((trial) => h("p", null, badge("note", "trial"), " ", trial)),
    table(["Endpoint", "State", ">Weight", ">Load", "Why"], endpoints.map(row)),
  );
}

/** @param {Api["CallReport"]} report */
function call({ role, part, policy, facts, values, picks, ttl, fuel, log, fault }) {
  const result = h("strong", null, ttl == null ? picks.join(", ") : `${ttl} s`);
  const summary = fault
    ? ` failed: ${fault}`
    : [
        ` read ${facts.join(", ") || "nothing"} about the client, and ${part === "shadow" ? "would choose" : "chose"} `,
        result,
        `, using ${number(fuel)} fuel.`,
      ];
  const details = [...values, ...log.map((line) => `log: ${line}`)];
  return h(
    "div",
    null,
    h(
      "p",
      null,
      `${role === "ttl" ? "TTL" : "Selection"}${part === "live" ? "" : ` (${part})`}: `,
      policy ? [code(policy), summary] : ["a constant of ", result],
    ),
    details.length > 0 && h("pre", null, details.join("\n")),
  );
}
