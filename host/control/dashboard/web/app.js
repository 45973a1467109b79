// The application shell around the pages. The URL fragment selects the page and holds its parameters.

import { hasToken, setToken, useApi } from "./api.js";
import { openDialog } from "./confirm.js";
import { Clusters } from "./pages/clusters.js";
import { Explain } from "./pages/explain.js";
import { Latency } from "./pages/latency.js";
import { Overview } from "./pages/overview.js";
import { PageCheck } from "./pages/page-check.js";
import { Policies } from "./pages/policies.js";
import { Service } from "./pages/service.js";
import { SignIn } from "./sign-in.js";
import { card, pageUrl, tabs } from "./widgets.js";

const { h, render } = preact;
const { useEffect, useRef, useState } = preactHooks;

/** @type {Map<string, [title: string, page: import("preact").FunctionComponent<{ query: Record<string, string> }>]>} */
const PAGES = new Map([
  ["", ["Overview", Overview]],
  ["policies", ["Policies", Policies]],
  ["explain", ["Explain", Explain]],
  ["latency", ["Latency", Latency]],
  ["clusters", ["Clusters", Clusters]],
  ["page-check", ["Page check", PageCheck]],
  ["service", ["Service", Service]],
]);

function readRoute() {
  // The demo passes its token in the URL, and the token must not stay in the browser's history.
  if (location.hash.startsWith("#token=")) {
    setToken(location.hash.slice("#token=".length));
    history.replaceState(null, "", pageUrl(""));
  }
  const [path, query] = location.hash.slice(2).split("?");
  return { path: PAGES.has(path) ? path : "", query: Object.fromEntries(new URLSearchParams(query)) };
}

function useTheme() {
  const [theme, setTheme] = useState(localStorage.getItem("windrose-theme") ?? "auto");
  document.documentElement.dataset.theme = theme;
  const next = () => {
    const chosen = { auto: "light", light: "dark" }[theme] ?? "auto";
    localStorage.setItem("windrose-theme", chosen);
    setTheme(chosen);
  };
  return h("button", { type: "button", onClick: next }, `Theme: ${theme}`);
}

function App() {
  const [{ path, query }, setRoute] = useState(readRoute);
  const { data: identity, error } = useApi("whoami", {}, 30);
  const main = useRef(/** @type {HTMLElement | null} */ (null));
  const [title, page] = PAGES.get(path) ?? ["", Overview];
  const key = `${path} ${path === "explain" ? "" : query.name}`;
  const shown = useRef(key);
  useEffect(() => addEventListener("hashchange", () => setRoute(readRoute())), []);
  useEffect(() => {
    document.title = `${path === "service" ? query.name : title} · Windrose`;
    if (shown.current !== key) {
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    shown.current = key;
  }, [key]);

  const signIn = () => openDialog("Sign in", (close) => h(SignIn, { close }));
  const listed = [...PAGES].filter(([pagePath]) => pagePath !== "service");
  return [
    h("button", { type: "button", class: "skip", onClick: () => main.current?.focus() }, "Skip to the page"),
    h(
      "header",
      { class: "top" },
      h("a", { class: "brand", href: pageUrl("") }, h("img", { src: "web/icon.svg", alt: "" }), "Windrose"),
      tabs(
        "Pages",
        listed.map(([pagePath, [text]]) => [text, pageUrl(pagePath), pagePath === path]),
      ),
      h(
        "div",
        { class: "tools" },
        identity &&
          h("span", { class: "quiet", id: "who" }, identity.name ? `${identity.name} (${identity.role})` : "Read-only"),
        h(
          "button",
          { type: "button", onClick: hasToken() ? () => setToken(null) : signIn },
          hasToken() ? "Sign out" : "Sign in",
        ),
        useTheme(),
      ),
    ),
    h(
      "main",
      { ref: main, tabIndex: -1 },
      error?.status === 401 ? card("Sign in", null, h(SignIn, null)) : h(page, { key, query }),
    ),
  ];
}

render(h(App, null), document.body);
