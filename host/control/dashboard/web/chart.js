// Lines over time, drawn by uPlot. Lines differ in their dashes as well as in colour.

import { TONES } from "./changes.js";
import { clock, compact, number, placed, span } from "./format.js";
import { badge, MARKS, quiet, table } from "./widgets.js";

const { h } = preact;
const { useLayoutEffect, useRef, useState } = preactHooks;

const DASHES = [[], [9, 4], [2, 4], [12, 4, 2, 4], [5, 5], [16, 6]];
const TABLE_ROWS = 60;
const MARK_RADIUS = 8;

/** @typedef {{ label: string, values: (number | null)[] }} Line */

/**
 * Counts for each period as a rate a second. The last period has only begun.
 *
 * @param {Api["Series"]} series
 * @param {number[]} counts
 */
export const rates = ({ times, step, until }, counts) =>
  counts.map((count, at) => count / Math.max(1, Math.min(step, until - times[at])));

/**
 * @param {Api["Series"]} series
 * @param {(part: Api["SeriesPart"]) => Line["values"]} values
 * @returns {Line[]}
 */
export const byPart = (series, values) =>
  series.parts.map((it) => ({ label: placed(it.name, it.site), values: values(it) }));

/** @param {{ title: string, series: Api["Series"], lines: Line[], height?: number, hasMarks?: boolean }} properties */
export function Chart({ title, series, lines, height = 180, hasMarks = false }) {
  const holder = useRef(/** @type {HTMLDivElement | null} */ (null));
  const plot = useRef(/** @type {import("uplot") | null} */ (null));
  const events = useRef(series.events);
  const [isTable, setTable] = useState(false);
  const { times, step, until } = series;
  const isEmpty = !lines.some((line) => line.values.some((it) => it != null));
  events.current = hasMarks ? series.events : [];

  useLayoutEffect(() => {
    const element = holder.current;
    if (!element) return;
    const made = new uPlot(
      options(element, lines, height, hasMarks, () => events.current),
      [[]],
      element,
    );
    const observer = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height }));
    const [scheme, repaint] = [matchMedia("(prefers-color-scheme: dark)"), () => made.redraw(false, true)];
    const theme = new MutationObserver(repaint);
    observer.observe(element);
    theme.observe(document.documentElement, { attributes: true });
    scheme.addEventListener("change", repaint);
    plot.current = made;
    return () => {
      observer.disconnect();
      theme.disconnect();
      scheme.removeEventListener("change", repaint);
      made.destroy();
    };
  }, [isEmpty, lines.map((it) => it.label).join("\n")]);
  useLayoutEffect(() => {
    // A figure holds for its whole period, so the last is drawn on to the present.
    const columns = lines.map(({ values }) => [...values, values.at(-1)]);
    if (holder.current) plot.current?.setData([[...times, until], ...columns]);
  }, [series, isEmpty]);

  if (isEmpty) return quiet("There are no figures for this time.");
  const kinds = [...new Set(events.current.map((it) => it.kind))];
  const row = (/** @type {number} */ time, /** @type {number} */ at) => [
    clock(time * 1000),
    ...lines.map((it) => number(it.values[at])),
  ];
  return [
    h("div", { class: "chart", ref: holder, role: "img", "aria-label": title }),
    h(
      "div",
      { class: "key" },
      kinds.map((it) => badge(TONES[it], it)),
      h(
        "span",
        { class: "quiet" },
        `${title}, in steps of ${step === 60 ? "1 min" : span(step).replace("60 min", "1 h")}`,
      ),
      h(
        "button",
        { type: "button", class: "plain", "aria-expanded": isTable, onClick: () => setTable(!isTable) },
        "Latest figures",
      ),
    ),
    isTable && table(["From", ...lines.map((it) => `>${it.label}`)], times.map(row).slice(-TABLE_ROWS).reverse()),
  ];
}

/**
 * @param {HTMLElement} element
 * @param {Line[]} lines
 * @param {number} height
 * @param {boolean} hasMarks
 * @param {() => Api["Happening"][]} events
 * @returns {import("uplot").Options}
 */
function options(element, lines, height, hasMarks, events) {
  // A canvas cannot read light-dark(), but an element can.
  const colour = (/** @type {string} */ name) => () => {
    element.style.color = `var(--${name})`;
    const value = getComputedStyle(element).color;
    element.style.color = "";
    return value;
  };
  const axis = {
    stroke: colour("quiet"),
    grid: { stroke: colour("rule"), width: 1 },
    ticks: { show: false },
    font: "12px system-ui, sans-serif",
  };
  const line = (/** @type {Line} */ { label }, /** @type {number} */ at) => ({
    label,
    stroke: colour(`line-${at % 6}`),
    dash: DASHES[(at + Math.floor(at / 6)) % 6].map((it) => it * devicePixelRatio),
    width: 2,
    paths: uPlot.paths.stepped?.({ align: 1 }),
    points: { show: false },
    value: (/** @type {unknown} */ _, /** @type {number | null} */ value) => (value == null ? "" : number(value)),
  });
  return {
    width: element.clientWidth,
    height,
    padding: [hasMarks ? 2 * MARK_RADIUS + 6 : 8, 12, 0, 0],
    legend: { markers: { width: 0 } },
    cursor: { drag: { x: false }, y: false },
    scales: { y: { range: (_, __, most) => [0, (most || 1) * 1.08] } },
    axes: [
      { ...axis, space: 56, size: 28, values: (_, ticks, __, ___, gap) => ticks.map((it) => tick(it, gap)) },
      { ...axis, size: 46, values: (_, ticks) => ticks.map(compact) },
    ],
    series: [{ label: "Time", value: (_, time) => (time == null ? "" : clock(time * 1000)) }, ...lines.map(line)],
    hooks: {
      init: [(plot) => showDashes(plot)],
      draw: [(plot) => drawMarks(plot, events(), colour)],
    },
  };
}

/**
 * @param {number} time
 * @param {number} gap Seconds between two ticks.
 */
function tick(time, gap) {
  const date = new Date(time * 1000);
  const text = date.toLocaleTimeString("en-GB").slice(0, gap < 60 ? 8 : 5);
  return gap >= 86_400 || text === "00:00"
    ? date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })
    : text;
}

/** Puts a sample of each line in the legend.
 * @param {import("uplot")} plot */
function showDashes(plot) {
  for (const [at, marker] of [...plot.root.querySelectorAll(".u-marker")].slice(1).entries()) {
    const dashes = plot.series[at + 1].dash?.map((it) => it / devicePixelRatio).join(" ");
    const sample = h("path", { d: "M0 2h28", "stroke-dasharray": dashes, style: { stroke: `var(--line-${at % 6})` } });
    preact.render(h("svg", { viewBox: "0 0 28 4" }, sample), marker);
  }
}

/**
 * @param {import("uplot")} plot
 * @param {Api["Happening"][]} events
 * @param {(name: string) => () => string} colour
 */
function drawMarks(plot, events, colour) {
  const { ctx: canvas, bbox: box } = plot;
  const [ratio, radius] = [devicePixelRatio, MARK_RADIUS * devicePixelRatio];
  const [first, last] = [plot.data[0][0], plot.data[0][plot.data[0].length - 1]];
  const shown = events.filter((it) => it.unix_ms / 1000 >= first);
  canvas.save();
  Object.assign(canvas, {
    lineWidth: ratio,
    font: `bold ${11 * ratio}px system-ui, sans-serif`,
    textAlign: "center",
    textBaseline: "middle",
  });
  // Where marks overlap, a failure comes out on top.
  for (const { unix_ms, kind } of shown.toSorted((a, b) => Number(a.kind === "down") - Number(b.kind === "down"))) {
    const [x, y, tone] = [
      plot.valToPos(Math.min(unix_ms / 1000, last), "x", true),
      box.top - radius - 2 * ratio,
      TONES[kind],
    ];
    canvas.strokeStyle = canvas.fillStyle = colour(tone)();
    canvas.setLineDash([3 * ratio, 3 * ratio]);
    canvas.stroke(new Path2D(`M${x} ${box.top}v${box.height}`));
    canvas.beginPath();
    canvas.arc(x, y, radius, 0, 2 * Math.PI);
    canvas.fill();
    canvas.fillStyle = colour("card")();
    canvas.fillText(MARKS[tone], x, y + ratio / 2);
  }
  canvas.restore();
}
