// Fetches a page from chosen sites, and shows a waterfall for each.

import { post, useApi } from "../api.js";
import { compact, number } from "../format.js";
import { badge, card, errorNotice, field, form, quiet, table } from "../widgets.js";

const { h } = preact;
const { useState } = preactHooks;

/** @type {[keyof Api["Timings"], string][]} */
const PHASES = [
  ["dns", "DNS"],
  ["connect", "Connect"],
  ["tls", "TLS"],
  ["first_byte", "First byte"],
  ["download", "Download"],
];

/** @param {Api["Timings"]} timings */
const end = (timings) => PHASES.reduce((sum, [phase]) => sum + timings[phase], timings.start);

export function PageCheck() {
  const sites = useApi("overview").data?.sites.filter((site) => site.can_fetch) ?? [];
  /** @type {{ isBusy?: boolean, report?: Api["PageReport"], error?: Error }} */
  const initial = {};
  const [{ isBusy, report, error }, setState] = useState(initial);
  const submit = async (/** @type {FormData} */ fields) => {
    if (isBusy) return;
    setState({ isBusy: true });
    setState(
      await post("page-check", { url: fields.get("url"), sites: fields.getAll("site") }).then(
        (report) => ({ report }),
        (error) => ({ error }),
      ),
    );
  };
  const boxes = sites.map(({ name }) =>
    h("label", null, h("input", { type: "checkbox", name: "site", value: name }), name),
  );
  // One scale for all, so that sites can be compared.
  const longest = Math.max(
    ...(report?.visits ?? []).flatMap((result) => result.fetches.map(({ timings }) => end(timings))),
  );
  return [
    h("h1", null, "Page check"),
    card(
      "Page",
      null,
      form(
        submit,
        field("URL", "url", { placeholder: "https://www.example.com/", required: true, size: 44 }),
        sites.length > 0 && h("fieldset", null, h("legend", null, "From (all if none)"), boxes),
        h("button", { class: "primary" }, isBusy ? "Fetching…" : "Check"),
      ),
      quiet(
        "Only the names and endpoints of services are fetched. Each resource has its own DNS lookup and connection.",
      ),
      errorNotice(error),
    ),
    report?.visits.map((result) => visit(result, longest)),
  ];
}

/**
 * @param {Api["Visit"]} visit
 * @param {number} longest
 */
function visit({ site, error, fetches, skipped }, longest) {
  const part = (/** @type {string} */ kind, /** @type {number} */ time) =>
    h("i", { class: kind, style: { width: `${(time / longest) * 100}%` } });
  const row = (/** @type {Api["Fetch"]} */ { url, address, status, bytes, timings, error }) => [
    [url, quiet([address, `${compact(bytes)} bytes`, error].filter(Boolean).join(" · "))],
    badge(error || (status ?? 0) >= 400 ? "bad" : "good", error ? "failed" : String(status)),
    ...PHASES.map(([phase]) => number(timings[phase])),
    h(
      "div",
      { class: "waterfall", "aria-hidden": true },
      part("start", timings.start),
      PHASES.map(([phase]) => part(phase, timings[phase])),
    ),
  ];
  return card(
    `From ${site ?? "this server"}`,
    fetches.length > 0 && h("strong", null, `${number(Math.max(...fetches.map((fetch) => end(fetch.timings))))} ms`),
    error && errorNotice(new Error(error)),
    table(["URL", "Status", ...PHASES.map(([, text]) => `>${text}`), "Waterfall"], fetches.map(row)),
    fetches.length > 0 &&
      h(
        "div",
        { class: "key" },
        PHASES.map(([phase, text]) => h("span", { class: "waterfall sample" }, h("i", { class: phase }), text)),
        h("span", { class: "quiet" }, "Times are in ms"),
      ),
    skipped.map(([url, cause]) => quiet(`Not fetched: ${url}, as ${cause}.`)),
  );
}
