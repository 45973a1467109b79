// Events, as a list and as marks on a chart.

import { duration, endpointLabel, plural, timestamp } from "./format.js";
import { badge, quiet, serviceLink } from "./widgets.js";

const { h } = preact;
const { useState } = preactHooks;
const COLLAPSED_COUNT = 12;

/** @type {Record<Api["Kind"], Parameters<typeof badge>[0]>} */
export const TONES = {
  down: "bad",
  up: "good",
  drain: "paused",
  undrain: "good",
  policy: "note",
  reload: "note",
  push: "note",
  start: "note",
  other: "note",
};

/** @param {Api["Happening"]} event */
function describe({ endpoint, site, services, service_count: count, message, by, nodes }) {
  const subject = endpoint ? endpointLabel(endpoint, site) : site && `site ${site}`;
  const names = services.map((name, index) => [index ? ", " : "", serviceLink(name)]);
  const more = count > services.length && ` and ${plural(count - services.length, "other")}`;
  const seen = nodes.length > 0 && `on ${nodes.length > 3 ? plural(nodes.length, "node") : nodes.join(", ")}`;
  const details = [(subject || count) && message, by && `by ${by}`, seen].filter(Boolean).join(" · ");
  return h(
    "div",
    null,
    subject,
    subject && count > 0 && " of ",
    names,
    more,
    !subject && !count && message,
    details && quiet(details),
  );
}

/** @param {{ events: Api["Happening"][] }} properties */
export function Changes({ events }) {
  const [isExpanded, setExpanded] = useState(false);
  if (!events.length) return quiet("Nothing has changed.");
  const item = (/** @type {Api["Happening"]} */ event) =>
    h(
      "li",
      null,
      h(
        "time",
        { dateTime: new Date(event.unix_ms).toISOString() },
        timestamp(event.unix_ms),
        quiet(`${duration((Date.now() - event.unix_ms) / 1000)} ago`),
      ),
      badge(TONES[event.kind], event.kind),
      describe(event),
    );
  return [
    h("ol", { class: "changes" }, events.slice(0, isExpanded ? undefined : COLLAPSED_COUNT).map(item)),
    events.length > COLLAPSED_COUNT &&
      h(
        "button",
        { type: "button", onClick: () => setExpanded(!isExpanded) },
        isExpanded ? "Show fewer" : `Show all ${events.length}`,
      ),
  ];
}
