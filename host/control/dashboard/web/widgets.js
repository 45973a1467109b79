// Components that the pages share. Text from the server is only ever rendered as text nodes, never as markup.

import { queryString } from "./api.js";
import { capitalise, timestamp } from "./format.js";

const { h } = preact;

/** The symbol of each tone. A state is shown by its symbol and its text, so that it never depends on colour. */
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
export const pageUrl = (page, query = {}) => `#/${page}${queryString(query)}`;

/** @param {string} name */
export const serviceLink = (name, page = "service") => h("a", { href: pageUrl(page, { name }) }, name);

/**
 * Renders a table. A heading that begins with `>` marks a column of numbers.
 *
 * @param {string[]} headings
 * @param {Children[][]} rows
 * @param {string} ifEmpty
 */
export function table(headings, rows, ifEmpty = "") {
  if (!rows.length) return ifEmpty && quiet(ifEmpty);
  const labels = headings.map((heading) => heading.replace(">", ""));
  const kind = (/** @type {number} */ column) => (headings[column].startsWith(">") ? "number" : undefined);
  const head = labels.map((label, column) => h(label ? "th" : "td", { class: kind(column) }, label));
  const cells = (/** @type {Children[]} */ row) =>
    row.map((cell, column) =>
      h("td", { class: kind(column), "data-label": column && cell ? labels[column] : "" }, h("div", null, cell)),
    );
  const body = rows.map((row) => h("tr", null, cells(row)));
  return h("div", { class: "scroll" }, h("table", null, h("thead", null, h("tr", null, head)), h("tbody", null, body)));
}

/** @param {[label: string, share: number, value: string][]} rows */
export function bars(rows) {
  const bar = (/** @type {number} */ share) =>
    h("div", { class: "bar" }, h("i", { style: { width: `${share * 100}%` } }));
  return h(
    "dl",
    { class: "bars" },
    rows.map(([label, share, value]) => [h("dt", null, label), h("dd", null, bar(share)), h("dd", null, value)]),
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
export const errorNotice = (error) =>
  error && h("p", { class: "notice bad", role: "alert" }, `${capitalise(error.message)}.`);

/**
 * Renders the loaded data, with a notice if it is stale.
 *
 * @template T
 * @param {{ data?: T, fetchedAt?: number, error?: Error }} state
 * @param {(data: T) => Children} show
 */
export function loaded({ data, fetchedAt, error }, show) {
  const stale = error && fetchedAt ? new Error(`${error.message}. Showing data from ${timestamp(fetchedAt)}`) : error;
  const waiting = !error && h("p", { class: "quiet", "aria-busy": true }, "Loading…");
  return [errorNotice(stale), data === undefined ? waiting : show(data)];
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
    RANGES.map((range) => [range, pageUrl(page, { ...query, range }), range === (query.range ?? "24h")]),
  );
