// How far client groups are from each site.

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
    h(Chart, { title: "Mean of new round trips in ms", series, lines: byPart(series, (it) => it.means), height: 240 });
  return [
    h("h1", null, "Latency"),
    loaded(report, (it) => [
      it.is_measured
        ? [measured(it), card("Over time", ranges("latency", { range }), loaded(history, chart))]
        : card(
            "By site",
            null,
            quiet("Nothing is measured. Set ", code("active"), " or ", code("reflect"), " in ", code("[latency]"), "."),
          ),
      it.rules.length > 0 && rules(it.rules),
    ]),
  ];
}

/** @param {Api["LatencyReport"]} report */
function measured({ sites, groups, sampled }) {
  const total = sites.reduce((sum, it) => sum + it.fastest_for, 0) || 1;
  const rows = sites.map((it) => [it.name, number(it.groups), number(it.median_ms), number(it.p90_ms)]);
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
      bars(sites.map((it) => [it.name, it.fastest_for / total, `${percent(it.fastest_for / total)} of groups`])),
    ),
  );
}

/** @param {Api["LatencyRule"][]} rules */
function rules(rules) {
  const sites = [...new Set(rules.flatMap((it) => Object.keys(it.milliseconds)))].sort();
  const row = (/** @type {Api["LatencyRule"]} */ { networks, milliseconds }) => {
    const [figures, lowest] = [new Map(Object.entries(milliseconds)), Math.min(...Object.values(milliseconds))];
    return [
      networks.join(", "),
      ...sites.map((it) => h(figures.get(it) === lowest ? "strong" : "span", null, number(figures.get(it)))),
    ];
  };
  return card(
    "Given by rules",
    quiet("In ms, with the lowest in bold"),
    table(["Networks", ...sites.map((it) => `>${it}`)], rules.map(row)),
  );
}
