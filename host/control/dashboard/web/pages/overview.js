// The Overview page: unhealthy services, where their traffic went and recent changes, then sites, nodes and queries.

import { post, useApi } from "../api.js";
import { Changes } from "../changes.js";
import { Chart, rates } from "../chart.js";
import { changeButton } from "../confirm.js";
import { capitalise, compact, duration, endpointLabel, percent, plural, timestamp } from "../format.js";
import { badge, bars, card, loaded, quiet, serviceLink, table } from "../widgets.js";
import { CONDITIONS, services } from "./services.js";

const { h } = preact;
const { useState } = preactHooks;

export function Overview() {
  const [listing, setListing] = useState({ filter: "", skip: 0 });
  const overview = useApi("overview", listing, 2);
  const events = useApi("events", {}, 3);
  const traffic = useApi("history", {}, 10).data;
  return loaded(overview, (data) => [
    headline(data),
    data.alerts.map((alert) => h("p", { class: "notice warn" }, badge("warn", "Warning"), " ", capitalise(alert))),
    data.troubles.length > 0 && card("Needs attention", null, data.troubles.map(trouble)),
    h(
      "div",
      { class: "columns" },
      h(
        "div",
        null,
        services(data, listing, setListing, "service"),
        data.sites.length > 0 &&
          card(
            "Sites",
            null,
            table(
              [
                "Name",
                "State",
                ">Up",
                data.sites.some((summary) => summary.agents.length || summary.loss != null || summary.bandwidth != null)
                  ? "Details"
                  : "",
                "",
              ],
              data.sites.map(site),
            ),
          ),
        data.fleet &&
          card(
            "Nodes",
            null,
            table(["Name", "State", "Site", "Release", ">Last heartbeat"], data.fleet.nodes.map(node)),
          ),
        traffic &&
          card(
            "All queries",
            null,
            h(Chart, {
              title: "Queries per second",
              series: traffic,
              lines: [{ label: "Queries", values: rates(traffic, traffic.totals) }],
              height: 140,
            }),
          ),
      ),
      card(
        "Recent changes",
        null,
        loaded(events, (events) => h(Changes, { events })),
      ),
    ),
  ]);
}

/** @param {Api["Overview"]} overview */
function headline({ conditions, alerts, version, uptime_seconds, queries, fleet }) {
  const { down = 0, degraded = 0, drained = 0, healthy = 0 } = conditions;
  const counts = Object.entries({ down, degraded, drained }).filter(([, count]) => count);
  const parts = counts.map(([word, count], index) => `${index ? count : plural(count, "service")} ${word}`);
  const tone = down ? "bad" : degraded || alerts.length ? "warn" : drained ? "paused" : "good";
  const text = parts.join(", ") || (healthy ? "All services are healthy" : "Serving zones, with no steered services");
  return h(
    "div",
    { class: `headline ${tone}` },
    h(
      "h1",
      { "aria-live": "polite" },
      badge(tone, text + (alerts.length ? `; ${plural(alerts.length, "warning")}` : "")),
    ),
    quiet(
      [
        `${healthy.toLocaleString("en")} healthy`,
        `${compact(queries)} queries in ${duration(uptime_seconds)}`,
        fleet && `node ${fleet.node}`,
        `release ${version}`,
      ]
        .filter(Boolean)
        .join(" · "),
    ),
  );
}

/** @param {Api["ServiceSummary"]} service */
function trouble({ name, condition, out, fault, shares, changed, endpoints, in_service }) {
  const unnamed = endpoints - in_service - out.length;
  const endpoint = (/** @type {Api["EndpointOut"]} */ excluded) =>
    h(
      "li",
      null,
      excluded.drained ? badge("paused", "drained") : badge("bad", "down"),
      " ",
      endpointLabel(excluded.address, excluded.site),
      excluded.error && quiet(excluded.error),
    );
  return h(
    "article",
    { class: "trouble", key: name },
    h(
      "div",
      null,
      h("h3", null, serviceLink(name)),
      badge(CONDITIONS[condition], condition),
      quiet(`${in_service} of ${endpoints} in service`),
    ),
    h(
      "ul",
      null,
      out.map(endpoint),
      unnamed > 0 && h("li", null, `and ${unnamed} more`),
      fault && h("li", null, badge("bad", "policy fault"), quiet(fault)),
    ),
    h(
      "div",
      null,
      quiet(
        shares.length
          ? `Answered ${changed ? `since ${timestamp(changed)} ` : ""}with`
          : "No endpoint can be returned.",
      ),
      bars(shares.map((entry) => [endpointLabel(entry.address, entry.site), entry.share ?? 0, percent(entry.share)])),
    ),
  );
}

/** @param {Api["SiteSummary"]} site */
function site({ name, drained, up, endpoints, agents, loss, bandwidth, max_bandwidth: limit, reflecting }) {
  const health = up === endpoints ? badge("good", "up") : up ? badge("warn", "degraded") : badge("bad", "down");
  const details = [
    agents.length && `${agents.filter((agent) => agent.linked).length} of ${plural(agents.length, "agent")} connected`,
    loss != null && `loss ${percent(loss)}`,
    bandwidth != null && `bandwidth ${compact(bandwidth)}${limit ? ` of ${compact(limit)}` : ""}`,
    reflecting != null && (reflecting ? "reflecting" : "not reflecting"),
  ];
  const verb = drained ? "Undrain" : "Drain";
  const effect = `Its ${plural(endpoints, "endpoint")} will ${drained ? "be returned in answers again" : "be removed from the answers of every service"}.`;
  return [
    name,
    drained ? badge("paused", "drained") : health,
    `${up} of ${endpoints}`,
    details.filter(Boolean).join(", "),
    changeButton({
      verb,
      question: `${verb} site ${name}?`,
      effect,
      act: () => post(drained ? "undrain" : "drain", { site: name }),
    }),
  ];
}

/** @param {Api["NodeStatus"]} node */
function node({ name, live, agrees, site, version, last_heard_seconds }) {
  const state = !live ? badge("bad", "unreachable") : agrees ? badge("good", "in sync") : badge("warn", "differs");
  return [name, state, site, version, `${duration(last_heard_seconds)} ago`];
}
