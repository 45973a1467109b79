// The Latency page: round-trip times (RTTs) between client groups and each site.

import { useApi } from "../api.js";
import { byPart, Chart } from "../chart.js";
import { number, percent, plural } from "../format.js";
import { bars, card, code, loaded, quiet, ranges, table } from "../widgets.js";

const { h } = preact;

/** @param {{ query: Record<string, string> }} properties */
export function Latency({ query: { range = "24h" } }) {
  const report = useApi("latency", {}, 10);
  const history = useApi("history/latency", { from: range }, 10);
  const chart = (/** @type {Api["Series"]} */ series) =>
    h(Chart, {
      title: "Mean of new RTT samples in ms",
      series,
      lines: byPart(series, (part) => part.means),
      height: 240,
    });
  return [
    h("h1", null, "Latency"),
    loaded(report, (data) => [
      data.is_measured
        ? [measured(data), card("Over time", ranges("latency", { range }), loaded(history, chart))]
        : card(
            "By site",
            null,
            quiet(
              "Latency is not being measured. Set ",
              code("active"),
              " or ",
              code("reflect"),
              " in ",
              code("[latency]"),
              ".",
            ),
          ),
      data.rules.length > 0 && rules(data.rules),
    ]),
  ];
}

/** @param {Api["LatencyReport"]} report */
function measured({ sites, groups, sampled }) {
  const total = sites.reduce((sum, site) => sum + site.fastest_for, 0) || 1;
  const rows = sites.map((site) => [site.name, number(site.groups), number(site.median_ms), number(site.p90_ms)]);
  return h(
    "div",
    { class: "columns even" },
    card(
      "By site",
      quiet(`${sampled < groups ? `${number(sampled)} of ` : ""}${plural(groups, "client group")}`),
      table(["Site", ">Groups", ">Median ms", ">90th percentile"], rows),
    ),
    card(
      "Fastest site",
      null,
      bars(
        sites.map((site) => [site.name, site.fastest_for / total, `${percent(site.fastest_for / total)} of groups`]),
      ),
    ),
  );
}

/** @param {Api["LatencyRule"][]} rules */
function rules(rules) {
  const sites = [...new Set(rules.flatMap((rule) => Object.keys(rule.milliseconds)))].sort();
  const row = (/** @type {Api["LatencyRule"]} */ { networks, milliseconds }) => {
    const rtts = new Map(Object.entries(milliseconds));
    const lowest = Math.min(...Object.values(milliseconds));
    return [
      networks.join(", "),
      ...sites.map((site) => h(rtts.get(site) === lowest ? "strong" : "span", null, number(rtts.get(site)))),
    ];
  };
  return card(
    "Set by rules",
    quiet("In ms, with the lowest in bold"),
    table(["Networks", ...sites.map((site) => `>${site}`)], rules.map(row)),
  );
}
