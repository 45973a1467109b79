// Time-series charts, drawn by uPlot. Lines differ in their dash pattern as well as in colour.

import { TONES } from "./changes.js";
import { compact, duration, endpointLabel, number, timestamp } from "./format.js";
import { badge, MARKS, quiet, table } from "./widgets.js";

const { h } = preact;
const { useLayoutEffect, useRef, useState } = preactHooks;

const DASHES = [[], [9, 4], [2, 4], [12, 4, 2, 4], [5, 5], [16, 6]];
const TABLE_ROWS = 60;
const MARK_RADIUS = 8;

/** @typedef {{ label: string, values: (number | null)[] }} Line */

/**
 * Converts the count of each period to a rate per second. The last period is incomplete.
 *
 * @param {Api["Series"]} series
 * @param {number[]} counts
 */
export const rates = ({ times, step, until }, counts) =>
  counts.map((count, index) => count / Math.max(1, Math.min(step, until - times[index])));

/**
 * @param {Api["Series"]} series
 * @param {(part: Api["SeriesPart"]) => Line["values"]} values
 * @returns {Line[]}
 */
export const byPart = (series, values) =>
  series.parts.map((part) => ({ label: endpointLabel(part.name, part.site), values: values(part) }));

/** @param {{ title: string, series: Api["Series"], lines: Line[], height?: number, hasMarks?: boolean }} properties */
export function Chart({ title, series, lines, height = 180, hasMarks = false }) {
  const container = useRef(/** @type {HTMLDivElement | null} */ (null));
  const plot = useRef(/** @type {import("uplot") | null} */ (null));
  const events = useRef(series.events);
  const [isTable, setTable] = useState(false);
  const { times, step, until } = series;
  const isEmpty = !lines.some((line) => line.values.some((value) => value != null));
  events.current = hasMarks ? series.events : [];

  useLayoutEffect(() => {
    const element = container.current;
    if (!element) return;
    const instance = new uPlot(
      options(element, lines, height, hasMarks, () => events.current),
      [[]],
      element,
    );
    const observer = new ResizeObserver(() => instance.setSize({ width: element.clientWidth, height }));
    const scheme = matchMedia("(prefers-color-scheme: dark)");
    const repaint = () => instance.redraw(false, true);
    const theme = new MutationObserver(repaint);
    observer.observe(element);
    theme.observe(document.documentElement, { attributes: true });
    scheme.addEventListener("change", repaint);
    plot.current = instance;
    return () => {
      observer.disconnect();
      theme.disconnect();
      scheme.removeEventListener("change", repaint);
      instance.destroy();
    };
  }, [isEmpty, lines.map((line) => line.label).join("\n")]);
  useLayoutEffect(() => {
    // A value applies to its whole period, so the last one is extended to the present.
    const columns = lines.map(({ values }) => [...values, values.at(-1)]);
    if (container.current) plot.current?.setData([[...times, until], ...columns]);
  }, [series, isEmpty]);

  if (isEmpty) return quiet("There is no data for this time range.");
  const kinds = [...new Set(events.current.map((event) => event.kind))];
  const row = (/** @type {number} */ time, /** @type {number} */ index) => [
    timestamp(time * 1000),
    ...lines.map((line) => number(line.values[index])),
  ];
  return [
    h("div", { class: "chart", ref: container, role: "img", "aria-label": title }),
    h(
      "div",
      { class: "key" },
      kinds.map((kind) => badge(TONES[kind], kind)),
      h(
        "span",
        { class: "quiet" },
        `${title}, in steps of ${step === 60 ? "1 min" : duration(step).replace("60 min", "1 h")}`,
      ),
      h(
        "button",
        { type: "button", class: "plain", "aria-expanded": isTable, onClick: () => setTable(!isTable) },
        "Latest values",
      ),
    ),
    isTable && table(["From", ...lines.map((line) => `>${line.label}`)], times.map(row).slice(-TABLE_ROWS).reverse()),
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
  const line = (/** @type {Line} */ { label }, /** @type {number} */ index) => ({
    label,
    stroke: colour(`line-${index % 6}`),
    dash: DASHES[(index + Math.floor(index / 6)) % 6].map((length) => length * devicePixelRatio),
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
    scales: { y: { range: (_, __, max) => [0, (max || 1) * 1.08] } },
    axes: [
      { ...axis, space: 56, size: 28, values: (_, ticks, __, ___, gap) => ticks.map((time) => tick(time, gap)) },
      { ...axis, size: 46, values: (_, ticks) => ticks.map(compact) },
    ],
    series: [{ label: "Time", value: (_, time) => (time == null ? "" : timestamp(time * 1000)) }, ...lines.map(line)],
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
  for (const [index, marker] of [...plot.root.querySelectorAll(".u-marker")].slice(1).entries()) {
    const dashes = plot.series[index + 1].dash?.map((length) => length / devicePixelRatio).join(" ");
    const sample = h("path", {
      d: "M0 2h28",
      "stroke-dasharray": dashes,
      style: { stroke: `var(--line-${index % 6})` },
    });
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
  const ratio = devicePixelRatio;
  const radius = MARK_RADIUS * ratio;
  const times = plot.data[0];
  const first = times[0];
  const last = times[times.length - 1];
  const shown = events.filter((event) => event.unix_ms / 1000 >= first);
  canvas.save();
  Object.assign(canvas, {
    lineWidth: ratio,
    font: `bold ${11 * ratio}px system-ui, sans-serif`,
    textAlign: "center",
    textBaseline: "middle",
  });
  // Where marks overlap, a failure is drawn on top.
  for (const { unix_ms, kind } of shown.toSorted((a, b) => Number(a.kind === "down") - Number(b.kind === "down"))) {
    const x = plot.valToPos(Math.min(unix_ms / 1000, last), "x", true);
    const y = box.top - radius - 2 * ratio;
    const tone = TONES[kind];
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
