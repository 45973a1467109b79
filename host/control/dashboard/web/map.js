// Sites on a world map, each with an area in proportion to its answers.

import { percent } from "./format.js";
import { quiet } from "./widgets.js";

const { h } = preact;
const LABELLED = 12;

/** @param {Api["SiteTotal"][]} sites The busiest first. */
export function map(sites) {
  const total = sites.reduce((sum, it) => sum + it.answers, 0);
  /** @type {number[][]} */
  const labels = [];
  const spots = sites.flatMap(({ name, location, answers }) => {
    if (!location) return [];
    const [x, y, share] = [(location[1] + 180) * 4, (90 - location[0]) * 4, total ? answers / total : 0];
    const radius = 7 + 48 * Math.sqrt(share);
    // The bars beside the map name those that have no room here.
    const hasRoom =
      labels.length < LABELLED && labels.every((it) => Math.abs(it[0] - x) > 170 || Math.abs(it[1] - y - radius) > 36);
    if (hasRoom) labels.push([x, y + radius]);
    const text = `${name} ${percent(share)}`;
    return [
      h("circle", { cx: x, cy: y, r: radius }, h("title", null, text)),
      hasRoom && h("text", { x: Math.min(1340, Math.max(140, x)), y: y + radius + 32 }, text),
    ];
  });
  if (!spots.length) return quiet("Give sites a location to see them on a map.");
  return h(
    "svg",
    { class: "map", viewBox: "40 20 1400 580", role: "img", "aria-label": "Answers by site on a world map" },
    h("path", { d: LAND }),
    spots,
  );
}
