// A service's endpoints with their checks.

import { post } from "../api.js";
import { changeButton } from "../confirm.js";
import { duration, endpointLabel, number, percent } from "../format.js";
import { badge, card, quiet, table } from "../widgets.js";

const { h } = preact;

/**
 * @param {Api["ServiceStatus"]} service
 * @param {string[]} drainedSites
 */
export function endpoints({ name, endpoints }, drainedSites) {
  const row = (/** @type {Api["EndpointStatus"]} */ endpoint) => [
    endpointLabel(endpoint.address, endpoint.site),
    state(endpoint),
    endpoint.fallback ? "fallback" : [String(endpoint.weight), endpoint.tier > 0 && `, tier ${endpoint.tier}`],
    [
      endpoint.up ? number(endpoint.load) : "–",
      endpoint.utilisation != null && quiet(`${percent(endpoint.utilisation)} used`),
      endpoint.alarm && badge("warn", "alarm"),
    ],
    endpoint.checks.length ? endpoint.checks.map(check) : endpoint.error || quiet("none"),
    drainedSites.includes(endpoint.site ?? "") ? quiet("with its site") : drain(name, endpoint, endpoints),
  ];
  return card("Endpoints", null, table(["Address", "State", ">Weight", ">Load", "Checks", ""], endpoints.map(row)));
}

/** @param {Api["EndpointStatus"]} endpoint */
function state({ up, changing, drained, eligible }) {
  if (drained) return badge("paused", up ? "drained" : "drained, down");
  if (!up) return badge("bad", eligible ? "down, answered anyway" : changing ? "down, recovering" : "down");
  return changing ? badge("warn", "up, failing") : badge("good", eligible ? "up" : "up, standby");
}

/** @param {Api["CheckStatus"]} status */
function check({ check, from, up, stale, age_seconds, last_error, last_error_age_seconds }) {
  return h(
    "div",
    null,
    `${check}${from ? ` from ${from}` : ""}: ${stale ? "stale" : up ? "passing" : "failing"}, ${duration(age_seconds)} ago`,
    last_error && quiet(`Last error, ${duration(last_error_age_seconds ?? 0)} ago: ${last_error}`),
  );
}

/**
 * @param {string} service
 * @param {Api["EndpointStatus"]} endpoint
 * @param {Api["EndpointStatus"][]} all
 */
function drain(service, { address, drained }, all) {
  const remaining = all.filter((other) => other.address !== address && other.up && !other.drained).length;
  const verb = drained ? "Undrain" : "Drain";
  const effect = drained
    ? `It will be returned in answers for ${service} again while it is up.`
    : `It will be removed from the answers for ${service}. ${remaining ? `Endpoints that stay in service: ${remaining}.` : "No other endpoint is in service!"}`;
  return changeButton({
    verb,
    question: `${verb} ${address}?`,
    effect,
    act: () => post(drained ? "undrain" : "drain", { service, endpoint: address }),
  });
}
