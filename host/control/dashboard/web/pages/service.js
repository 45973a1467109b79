// One service: where its answers have gone over time, and why.

import { queryString, request, useApi } from "../api.js";
import { Changes } from "../changes.js";
import { byPart, Chart, rates } from "../chart.js";
import { openDialog } from "../confirm.js";
import { number, percent } from "../format.js";
import { map } from "../map.js";
import { bars, card, errorNotice, loaded, pageUrl, quiet, ranges, tabs } from "../widgets.js";
import { endpoints } from "./endpoints.js";

const { h } = preact;

/**
 * @param {string} name
 * @param {string} page
 */
export const serviceHeading = (name, page) =>
  h(
    "div",
    { class: "title" },
    h("h1", null, name),
    tabs("This service", [
      ["Traffic", pageUrl("service", { name }), page === "service"],
      ["Policies", pageUrl("policies", { name }), page === "policies"],
      ["Explain", pageUrl("explain", { name }), false],
    ]),
  );

/** @param {{ query: Record<string, string> }} properties */
export function Service({ query: { name, range = "24h" } }) {
  const status = useApi("status", { service: name }, 2);
  const history = useApi("history", { service: name, from: range }, 5);
  const chart = (/** @type {Api["Series"]} */ series) => [
    h(Chart, {
      title: "Answers per second",
      series,
      lines: byPart(series, (part) => rates(series, part.counts)),
      height: 260,
      hasMarks: true,
    }),
    series.is_fleets === false && quiet("This shows only this node, because it does not collect the fleet's history."),
  ];
  return [
    serviceHeading(name, "service"),
    loaded(status, ({ services: [service], drained_sites }) => [
      card("Answers by endpoint", ranges("service", { name, range }), loaded(history, chart)),
      endpoints(service, drained_sites),
      history.data && details(history.data, { service: name, from: range }),
    ]),
  ];
}

/**
 * @param {Api["Series"]} series
 * @param {Query} usage
 */
function details(series, usage) {
  const total = series.sites.reduce((sum, site) => sum + site.answers, 0) || 1;
  const bySite = bars(
    series.sites.map((site) => [
      site.name ?? "no site",
      site.answers / total,
      `${number(site.answers)} · ${percent(site.answers / total)}`,
    ]),
  );
  const save = h("button", { type: "button", onClick: () => download(usage) }, "Export CSV");
  return [
    card("Answers by site", save, h("div", { class: "columns" }, map(series.sites), bySite)),
    h(
      "div",
      { class: "columns even" },
      card("Load", null, h(Chart, { title: "Mean load", series, lines: byPart(series, (part) => part.means) })),
      card(
        "TTL",
        null,
        h(Chart, { title: "Mean TTL in seconds", series, lines: [{ label: "TTL", values: series.mean_ttls }] }),
      ),
    ),
    card("Changes", null, h(Changes, { events: series.events })),
  ];
}

/** Downloads the usage as CSV through the API client, because a plain link cannot send the token.
 * @param {Query} usage */
async function download(usage) {
  try {
    const response = await request(
      `usage.csv${queryString({ ...usage, by: "site", period: String(usage.from).endsWith("h") ? "hour" : "day" })}`,
    );
    const href = URL.createObjectURL(await response.blob());
    Object.assign(document.createElement("a"), { href, download: `${usage.service}.csv` }).click();
    URL.revokeObjectURL(href);
  } catch (error) {
    openDialog("Export", (close) => [
      errorNotice(/** @type {Error} */ (error)),
      h("button", { type: "button", onClick: close }, "Close"),
    ]);
  }
}
