// The client of the admin API. The token is stored for this tab only and is sent in a header, so there is no cookie
// that a cross-site request could use.

const { useEffect, useState } = preactHooks;
const TOKEN_KEY = "windrose-token";
const TIMEOUT_MS = 15_000;

/** Fires after a change has been posted, and when the token changes. */
const changes = new EventTarget();

export class ApiError extends Error {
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
  if (token) {
    sessionStorage.setItem(TOKEN_KEY, token);
  } else {
    sessionStorage.removeItem(TOKEN_KEY);
  }
  changes.dispatchEvent(new Event("change"));
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/** @param {Query} query */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}` : "";
}

/**
 * @param {string} path
 * @param {RequestInit} options
 * @param {string | null} token
 */
export async function request(path, options = {}, token = sessionStorage.getItem(TOKEN_KEY)) {
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/v1/${path}`, { ...options, headers }).catch(() => {
    throw new ApiError(0, "the server is not responding");
  });
  if (!response.ok) {
    const failure = await response.json().catch(() => ({ error: `the server returned status ${response.status}` }));
    throw new ApiError(response.status, failure.error);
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
 * Fetches a route, and fetches it again after each change and periodically while the tab is visible. After a transient
 * failure it keeps the last data, with the time at which that was fetched.
 *
 * @template {keyof Replies<"get">} Route
 * @param {Route | null} route
 * @param {Query} query
 * @param {number} everySeconds The polling interval, or 0 for no polling.
 */
export function useApi(route, query = {}, everySeconds = 0) {
  /** @type {{ data?: Replies<"get">[Route], fetchedAt?: number, error?: ApiError }} */
  const initial = {};
  const [state, setState] = useState(initial);
  const path = route && route + queryString(query);
  useEffect(() => {
    let timer = 0;
    let latestId = 0;
    const load = async () => {
      clearTimeout(timer);
      const requestId = ++latestId;
      if (path && !document.hidden) {
        const reply = request(path, { signal: AbortSignal.timeout(TIMEOUT_MS) }).then((response) => response.json());
        const result = await reply.then(
          (data) => ({ data, fetchedAt: Date.now(), error: undefined }),
          (error) => ({ error }),
        );
        if (requestId !== latestId) return;
        const isTransient = !result.error?.status || result.error.status >= 500;
        setState((before) => ({ ...(isTransient && before), ...result }));
      }
      if (everySeconds) timer = setTimeout(load, everySeconds * 1000);
    };
    const listeners = new AbortController();
    changes.addEventListener("change", load, listeners);
    document.addEventListener("visibilitychange", load, listeners);
    load();
    return () => {
      latestId = Number.NaN;
      clearTimeout(timer);
      listeners.abort();
    };
  }, [path, everySeconds]);
  return state;
}
