// Which resolver each client uses, as found by colouring.

import { useApi } from "../api.js";
import { number, percent, timestamp } from "../format.js";
import { badge, card, code, field, form, loaded, pageUrl, quiet, serviceLink, table } from "../widgets.js";

const { h } = preact;
const MAX_ROWS = 200;

/** @param {{ query: Record<string, string> }} properties */
export function Clusters({ query: { client } }) {
  const list = useApi("clusters", {}, 10);
  const found = useApi(client ? "clusters/prefixes" : null, { client });
  const lookUp = (/** @type {FormData} */ fields) => {
    location.hash = pageUrl("clusters", { client: String(fields.get("client")).trim() });
  };
  const prefixes = (/** @type {Api["ClusterPrefix"][]} */ all) =>
    table(
      ["Network", "Resolver", ">Confidence", "Last seen"],
      all.map((entry) => [entry.prefix, entry.resolver, percent(entry.confidence), timestamp(Date.parse(entry.seen))]),
      `No cluster contains ${client}.`,
    );
  return [
    h("h1", null, "Clusters"),
    list.error?.status === 404
      ? card(
          "Resolvers",
          null,
          quiet(
            "Colouring is off. It finds out which resolver each client uses, once an endpoint has ",
            code("spare"),
            " addresses.",
          ),
        )
      : loaded(list, ({ clusters, spares }) => [
          card(
            "Look up a client",
            null,
            form(
              lookUp,
              field("Address", "client", { defaultValue: client ?? "", required: true }),
              h("button", { class: "primary" }, "Look up"),
            ),
            client && loaded(found, prefixes),
          ),
          resolvers(clusters),
          card(
            "Spare addresses",
            null,
            table(
              ["Address", "Endpoint", "Service", "State"],
              spares
                .slice(0, MAX_ROWS)
                .map((spare) => [spare.address, spare.endpoint, serviceLink(spare.service), spare.state]),
              "No endpoint has any.",
            ),
          ),
        ]),
  ];
}

/** @param {Api["ClusterStatus"][]} clusters */
function resolvers(clusters) {
  const largest = clusters.toSorted((a, b) => b.prefixes - a.prefixes).slice(0, MAX_ROWS);
  const rows = largest.map((cluster) => [
    cluster.resolver,
    number(cluster.prefixes),
    percent(cluster.confidence),
    cluster.blacklisted && badge("warn", "ignores TTLs"),
  ]);
  const note = clusters.length > MAX_ROWS && quiet(`The largest ${MAX_ROWS} of ${number(clusters.length)}`);
  return card(
    "Resolvers",
    note,
    table(["Resolver", ">Client networks", ">Confidence", ""], rows, "No client has been mapped yet."),
  );
}
