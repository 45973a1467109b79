// Which resolver each client uses, as found by colouring.

import { useApi } from "../api.js";
import { clock, number, percent } from "../format.js";
import { address, badge, card, code, field, form, loaded, quiet, serviceLink, table } from "../widgets.js";

const { h } = preact;
const SHOWN = 200;

/** @param {{ query: Record<string, string> }} properties */
export function Clusters({ query: { client } }) {
  const list = useApi("clusters", {}, 10);
  const found = useApi(client ? "clusters/prefixes" : null, { client });
  const lookUp = (/** @type {FormData} */ fields) => {
    location.hash = address("clusters", { client: String(fields.get("client")).trim() });
  };
  const prefixes = (/** @type {Api["ClusterPrefix"][]} */ all) =>
    table(
      ["Network", "Resolver", ">Confidence", "Last seen"],
      all.map((it) => [it.prefix, it.resolver, percent(it.confidence), clock(Date.parse(it.seen))]),
      `No cluster holds ${client}.`,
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
              spares.slice(0, SHOWN).map((it) => [it.address, it.endpoint, serviceLink(it.service), it.state]),
              "No endpoint has any.",
            ),
          ),
        ]),
  ];
}

/** @param {Api["ClusterStatus"][]} clusters */
function resolvers(clusters) {
  const largest = clusters.toSorted((a, b) => b.prefixes - a.prefixes).slice(0, SHOWN);
  const rows = largest.map((it) => [
    it.resolver,
    number(it.prefixes),
    percent(it.confidence),
    it.blacklisted && badge("warn", "ignores TTLs"),
  ]);
  const note = clusters.length > SHOWN && quiet(`The largest ${SHOWN} of ${number(clusters.length)}`);
  return card(
    "Resolvers",
    note,
    table(["Resolver", ">Client networks", ">Confidence", ""], rows, "No client has been mapped yet."),
  );
}
