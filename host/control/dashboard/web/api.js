// Talks to the admin API. The token lives in this tab alone and travels in a header, so there is no
// cookie for another site to ride on.

const { useEffect, useState } = preactHooks;
const TOKEN = "windrose-token";
const PATIENCE_MS = 15_000;

/** Told when a change has been made, or the token is another. */
const changes = new EventTarget();

export class Refusal extends Error {
  /**
   * @param {number} status 0 if there was no response.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string | null} token */
export function setToken(token) {
  token ? sessionStorage.setItem(TOKEN, token) : sessionStorage.removeItem(TOKEN);
  changes.dispatchEvent(new Event("change"));
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {Query} query */
export function search(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}` : "";
}

/**
 * @param {string} path
 * @param {RequestInit} options
 * @param {string | null} token
 */
export async function request(path, options = {}, token = sessionStorage.getItem(TOKEN)) {
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/v1/${path}`, { ...options, headers }).catch(() => {
    throw new Refusal(0, "the server does not answer");
  });
  if (!response.ok) {
    const failure = await response.json().catch(() => ({ error: `the server has answered ${response.status}` }));
    throw new Refusal(response.status, failure.error);
  }
  return response;
}

/**
 * @template {keyof Replies<"post">} Route
 * @param {Route} route
 * @param {object} body
 * @returns {Promise<Replies<"post">[Route]>}
 */
export async function post(route, body) {
  const response = await request(route, { method: "POST", body: JSON.stringify(body) });
  changes.dispatchEvent(new Event("change"));
  return response.json();
}

/**
 * Reads a route, and again after each change and every so often while the tab is shown. After a failure it
 * keeps what it had, with the time that this is from.
 *
 * @template {keyof Replies<"get">} Route
 * @param {Route | null} route
 * @param {Query} query
 * @param {number} everySeconds 0 for never.
 */
export function useApi(route, query = {}, everySeconds = 0) {
  /** @type {{ data?: Replies<"get">[Route], at?: number, error?: Refusal }} */
  const nothing = {};
  const [state, setState] = useState(nothing);
  const path = route && route + search(query);
  useEffect(() => {
    let [timer, latest] = [0, 0];
    const load = async () => {
      clearTimeout(timer);
      const turn = ++latest;
      if (path && !document.hidden) {
        const reply = request(path, { signal: AbortSignal.timeout(PATIENCE_MS) }).then((it) => it.json());
        const result = await reply.then(
          (data) => ({ data, at: Date.now(), error: undefined }),
          (error) => ({ error }),
        );
        if (turn !== latest) return;
        const isPassing = !result.error?.status || result.error.status >= 500;
        setState((before) => ({ ...(isPassing && before), ...result }));
      }
      if (everySeconds) timer = setTimeout(load, everySeconds * 1000);
    };
    const ending = new AbortController();
    changes.addEventListener("change", load, ending);
    document.addEventListener("visibilitychange", load, ending);
    load();
    return () => {
      latest = Number.NaN;
      clearTimeout(timer);
      ending.abort();
    };
  }, [path, everySeconds]);
  return state;
}
