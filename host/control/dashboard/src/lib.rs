//! Embeds the dashboard's files unmodified: `web/` is the dashboard itself, and `vendor/` has its
//! libraries.

#![forbid(unsafe_code)]

macro_rules! files {
    ($($path:literal),* $(,)?) => { [$(($path, include_bytes!(concat!("../", $path)))),*] };
}

static FILES: [(&str, &[u8]); 26] = files![
    "vendor/LICENSES.txt",
    "vendor/land.js",
    "vendor/preact.js",
    "vendor/uplot.css",
    "vendor/uplot.js",
    "web/api.js",
    "web/app.js",
    "web/changes.js",
    "web/chart.js",
    "web/confirm.js",
    "web/format.js",
    "web/icon.svg",
    "web/index.html",
    "web/map.js",
    "web/pages/clusters.js",
    "web/pages/endpoints.js",
    "web/pages/explain.js",
    "web/pages/latency.js",
    "web/pages/overview.js",
    "web/pages/page-check.js",
    "web/pages/policies.js",
    "web/pages/service.js",
    "web/pages/services.js",
    "web/sign-in.js",
    "web/style.css",
    "web/widgets.js",
];

/// The media type and the content of the file at a URL's path.
pub fn file(path: &str) -> Option<(&'static str, &'static [u8])> {
    let path = if path == "/" { "web/index.html" } else { path.strip_prefix('/')? };
    let &(_, bytes) = FILES.iter().find(|(name, _)| *name == path)?;
    let media_type = match path.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    Some((media_type, bytes))
}
