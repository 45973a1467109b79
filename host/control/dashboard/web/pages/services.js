// The list of services, a page at a time.

import { number, plural } from "../format.js";
import { badge, card, serviceLink, table } from "../widgets.js";

const { h } = preact;
const PAGE = 50;

/** @type {Record<Api["Condition"], Parameters<typeof badge>[0]>} */
export const CONDITIONS = { down: "bad", degraded: "warn", drained: "paused", healthy: "good" };

/** @typedef {{ filter: string, skip: number }} Listing */

/**
 * @param {Api["Overview"]} overview
 * @param {Listing} listing
 * @param {(listing: Listing) => void} setListing
 * @param {string} page Where a name leads.
 */
export function services({ services, matching }, { filter, skip }, setListing, page) {
  const onInput = (/** @type {Event} */ event) =>
    setListing({ filter: /** @type {HTMLInputElement} */ (event.target).value, skip: 0 });
  const turn = (/** @type {string} */ text, /** @type {number} */ to) =>
    h(
      "button",
      { type: "button", disabled: to < 0 || to >= matching, onClick: () => setListing({ filter, skip: to }) },
      text,
    );
  const rows = services.map((it) => [
    serviceLink(it.name, page),
    badge(CONDITIONS[it.condition], it.condition),
    [it.select, it.is_on_trial && [" ", badge("note", "trial")]],
    `${it.in_service} of ${it.endpoints}`,
    number(it.replies),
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
    matching > PAGE &&
      h(
        "div",
        { class: "key" },
        turn("Previous", skip - PAGE),
        turn("Next", skip + PAGE),
        `${number(skip + 1)}–${number(skip + rows.length)} of ${plural(matching, "service")}`,
      ),
  );
}
