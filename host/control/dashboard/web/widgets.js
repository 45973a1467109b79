// The small parts that pages are made of. Text from the server only ever becomes text nodes.

import { search } from "./api.js";
import { clock, sentence } from "./format.js";

const { h } = preact;

/** A state is told by its mark and its word, and the colour only adds to them. */
export const MARKS = { good: "✓", warn: "!", bad: "✕", paused: "‖", note: "◆" };

/**
 * @param {keyof MARKS} tone
 * @param {string} text
 */
export const badge = (tone, text) =>
  h("span", { class: `badge ${tone}` }, h("span", { class: "mark", "aria-hidden": true }, MARKS[tone]), text);

/**
 * @param {string} title
 * @param {Children} tools
 * @param {Children[]} children
 */
export const card = (title, tools, ...children) =>
  h("section", { class: "card", "aria-label": title }, h("header", null, h("h2", null, title), tools), ...children);

/** @param {Children[]} children */
export const quiet = (...children) => h("p", { class: "quiet" }, ...children);

/** @param {Children[]} children */
export const code = (...children) => h("code", null, ...children);

/**
 * @param {string} page
 * @param {Query} query
 */
export const address = (page, query = {}) => `#/${page}${search(query)}`;

/** @param {string} name */
export const serviceLink = (name, page = "service") => h("a", { href: address(page, { name }) }, name);

/**
 * A heading that begins with `>` is that of a column of numbers.
 *
 * @param {string[]} headings
 * @param {Children[][]} rows
 * @param {string} ifEmpty
 */
export function table(headings, rows, ifEmpty = "") {
  if (!rows.length) return ifEmpty && quiet(ifEmpty);
  const labels = headings.map((it) => it.replace(">", ""));
  const kind = (/** @type {number} */ column) => (headings[column].startsWith(">") ? "number" : undefined);
  const head = labels.map((it, at) => h(it ? "th" : "td", { class: kind(at) }, it));
  const cells = (/** @type {Children[]} */ row) =>
    row.map((it, at) => h("td", { class: kind(at), "data-label": at && it ? labels[at] : "" }, h("div", null, it)));
  const body = rows.map((row) => h("tr", null, cells(row)));
  return h("div", { class: "scroll" }, h("table", null, h("thead", null, h("tr", null, head)), h("tbody", null, body)));
}

/** @param {[label: string, share: number, figure: string][]} rows */
export function bars(rows) {
  const bar = (/** @type {number} */ share) =>
    h("div", { class: "bar" }, h("i", { style: { width: `${share * 100}%` } }));
  return h(
    "dl",
    { class: "bars" },
    rows.map(([label, share, figure]) => [h("dt", null, label), h("dd", null, bar(share)), h("dd", null, figure)]),
  );
}

/**
 * @param {string} label
 * @param {string} name
 * @param {Record<string, string | number | boolean>} attributes
 */
export const field = (label, name, attributes = {}) =>
  h(
    "label",
    null,
    label,
    h("input", { name, autocomplete: "off", autocapitalize: "off", spellcheck: false, ...attributes }),
  );

/**
 * @param {(fields: FormData) => void} submit
 * @param {Children[]} children
 */
export function form(submit, ...children) {
  const onSubmit = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    submit(new FormData(/** @type {HTMLFormElement} */ (event.currentTarget), event.submitter));
  };
  return h("form", { onSubmit }, ...children);
}

/** @param {Error | undefined} error */
export const complaint = (error) =>
  error && h("p", { class: "notice bad", role: "alert" }, `${sentence(error.message)}.`);

/**
 * Shows what has loaded, and says so when that is no longer current.
 *
 * @template T
 * @param {{ data?: T, at?: number, error?: Error }} state
 * @param {(data: T) => Children} show
 */
export function loaded({ data, at, error }, show) {
  const stale = error && at ? new Error(`${error.message}. This is how things stood at ${clock(at)}`) : error;
  const waiting = !error && h("p", { class: "quiet", "aria-busy": true }, "Loading…");
  return [complaint(stale), data === undefined ? waiting : show(data)];
}

export const RANGES = ["1h", "6h", "24h", "7d", "30d", "365d"];

/**
 * @param {string} label
 * @param {[text: string, href: string, isCurrent: boolean][]} links
 */
export const tabs = (label, links) =>
  h(
    "nav",
    { class: "tabs", "aria-label": label },
    links.map(([text, href, isCurrent]) => h("a", { href, "aria-current": isCurrent ? "page" : undefined }, text)),
  );

/**
 * @param {string} page
 * @param {Query} query
 */
export const ranges = (page, query) =>
  tabs(
    "Range",
    RANGES.map((range) => [range, address(page, { ...query, range }), range === (query.range ?? "24h")]),
  );
