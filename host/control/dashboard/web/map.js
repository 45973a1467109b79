// Sites on a world map, each with an area in proportion to its answers.

import { percent } from "./format.js";
import { quiet } from "./widgets.js";

const { h } = preact;
const MAX_LABELS = 12;

/** @param {Api["SiteTotal"][]} sites The busiest first. */
export function map(sites) {
  const total = sites.reduce((sum, site) => sum + site.answers, 0);
  /** @type {number[][]} */
  const labels = [];
  const spots = sites.flatMap(({ name, location, answers }) => {
    if (!location) return [];
    const x = (location[1] + 180) * 4;
    const y = (90 - location[0]) * 4;
    const share = total ? answers / total : 0;
    const radius = 7 + 48 * Math.sqrt(share);
    // The bars beside the map name the sites whose labels do not fit here.
    const hasRoom =
      labels.length < MAX_LABELS &&
      labels.every(([labelX, labelY]) => Math.abs(labelX - x) > 170 || Math.abs(labelY - y - radius) > 36);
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
