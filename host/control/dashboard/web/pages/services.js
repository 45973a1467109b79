// The list of services, a page at a time.

import { number, plural } from "../format.js";
import { badge, card, serviceLink, table } from "../widgets.js";

const { h } = preact;
const PAGE_SIZE = 50;

/** @type {Record<Api["Condition"], Parameters<typeof badge>[0]>} */
export const CONDITIONS = { down: "bad", degraded: "warn", drained: "paused", healthy: "good" };

/** @typedef {{ filter: string, skip: number }} Listing */

/**
 * @param {Api["Overview"]} overview
 * @param {Listing} listing
 * @param {(listing: Listing) => void} setListing
 * @param {string} page The page that each service's name links to.
 */
export function services({ services, matching }, { filter, skip }, setListing, page) {
  const onInput = (/** @type {Event} */ event) =>
    setListing({ filter: /** @type {HTMLInputElement} */ (event.target).value, skip: 0 });
  const pageButton = (/** @type {string} */ text, /** @type {number} */ to) =>
    h(
      "button",
      { type: "button", disabled: to < 0 || to >= matching, onClick: () => setListing({ filter, skip: to }) },
      text,
    );
  const rows = services.map((service) => [
    serviceLink(service.name, page),
    badge(CONDITIONS[service.condition], service.condition),
    [service.select, service.is_on_trial && [" ", badge("note", "trial")]],
    `${service.in_service} of ${service.endpoints}`,
    number(service.replies),
  ]);
  return card(
    "Services",
    h("input", {
      type: "search",
      placeholder: "Filter by name",
      "aria-label": "Filter services by name",
      value: filter,
      onInput,
    }),
    table(
      ["Name", "State", "Policy", ">In service", ">Replies"],
      rows,
      filter ? "No service matches." : "No service is configured.",
    ),
    matching > PAGE_SIZE &&
      h(
        "div",
        { class: "key" },
        pageButton("Previous", skip - PAGE_SIZE),
        pageButton("Next", skip + PAGE_SIZE),
        `${number(skip + 1)}–${number(skip + rows.length)} of ${plural(matching, "service")}`,
      ),
  );
}
