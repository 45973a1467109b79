// A service's endpoints with their checks.

import { post } from "../api.js";
import { changeButton } from "../confirm.js";
import { number, percent, placed, span } from "../format.js";
import { badge, card, quiet, table } from "../widgets.js";

const { h } = preact;

/**
 * @param {Api["ServiceStatus"]} service
 * @param {string[]} drainedSites
 */
export function endpoints({ name, endpoints }, drainedSites) {
  const row = (/** @type {Api["EndpointStatus"]} */ it) => [
    placed(it.address, it.site),
    state(it),
    it.fallback ? "fallback" : [String(it.weight), it.tier > 0 && `, tier ${it.tier}`],
    [
      it.up ? number(it.load) : "–",
      it.utilisation != null && quiet(`${percent(it.utilisation)} used`),
      it.alarm && badge("warn", "alarm"),
    ],
    it.checks.length ? it.checks.map(check) : it.error || quiet("none"),
    drainedSites.includes(it.site ?? "") ? quiet("with its site") : drain(name, it, endpoints),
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
    `${check}${from ? ` from ${from}` : ""}: ${stale ? "stale" : up ? "passing" : "failing"}, ${span(age_seconds)} ago`,
    last_error && quiet(`Last error, ${span(last_error_age_seconds ?? 0)} ago: ${last_error}`),
  );
}

/**
 * @param {string} service
 * @param {Api["EndpointStatus"]} endpoint
 * @param {Api["EndpointStatus"][]} all
 */
function drain(service, { address, drained }, all) {
  const left = all.filter((it) => it.address !== address && it.up && !it.drained).length;
  const verb = drained ? "Undrain" : "Drain";
  const effect = drained
    ? `It will be answered for ${service} again while it is up.`
    : `It will leave the answers for ${service}. ${left ? `Endpoints that stay in service: ${left}.` : "No other endpoint is in service!"}`;
  return changeButton({
    verb,
    question: `${verb} ${address}?`,
    effect,
    act: () => post(drained ? "undrain" : "drain", { service, endpoint: address }),
  });
}
