//! The URLs in an HTML page.

use std::collections::HashSet;

use html5gum::{DefaultEmitter, Token, Tokenizer};
use url::Url;

const URL_BYTES: usize = 2048;
const MOST: usize = 10_000;

#[derive(Debug, PartialEq)]
pub struct Link {
    pub url: Url,
    /// Whether a browser fetches it to show the page, and not only when it is followed.
    pub is_part: bool,
}

/// Those of HTTP and HTTPS, each once, in the page's order. Without its address, relative ones are left out.
pub fn links(html: &[u8], address: Option<&Url>) -> Vec<Link> {
    let mut emitter = DefaultEmitter::default();
    // What looks like a tag inside a script is none.
    emitter.naively_switch_states(true);
    let (mut base, mut has_base) = (address.cloned(), false);
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    for Ok(token) in Tokenizer::new_with_emitter(html, emitter) {
        let Token::StartTag(tag) = token else { continue };
        let attribute =
            |name: &str| tag.attributes.get(name.as_bytes()).map(|it| String::from_utf8_lossy(it));
        let (text, is_part) = match &tag.name[..] {
            b"img" | b"source" => {
                (attribute("src").or(attribute("srcset").and_then(|it| first_source(&it))), true)
            }
            b"script" | b"iframe" | b"frame" | b"embed" | b"audio" => (attribute("src"), true),
            b"video" => (attribute("poster").or(attribute("src")), true),
            b"object" => (attribute("data"), true),
            b"link" => (attribute("href"), attribute("rel").is_some_and(|it| is_fetched(&it))),
            b"a" | b"area" | b"base" => (attribute("href"), false),
            b"form" => (attribute("action"), false),
            _ => continue,
        };
        let Some(text) = text.filter(|it| !it.trim().is_empty() && it.len() <= URL_BYTES) else {
            continue;
        };
        let text = if base.is_none() && text.starts_with("//") {
            format!("https:{text}").into()
        } else {
            text
        };
        let Ok(mut url) = Url::options().base_url(base.as_ref()).parse(&text) else { continue };
        url.set_fragment(None);
        if &tag.name[..] == b"base" {
            base = if std::mem::replace(&mut has_base, true) { base } else { Some(url) };
        } else if matches!(url.scheme(), "http" | "https")
            && found.len() < MOST
            && seen.insert((url.clone(), is_part))
        {
            found.push(Link { url, is_part });
        }
    }
    found
}

fn first_source(set: &str) -> Option<std::borrow::Cow<'static, str>> {
    Some(set.split_whitespace().next()?.trim_end_matches(',').to_owned().into())
}

fn is_fetched(relations: &str) -> bool {
    let fetched = ["stylesheet", "icon", "preload", "modulepreload"];
    relations.split_whitespace().any(|it| fetched.iter().any(|word| it.eq_ignore_ascii_case(word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_told_from_links_and_from_text() {
        let html = br#"<BASE href="/b/"><link rel="Alternate Stylesheet" href=s.css><link rel=canonical href=/c>
            <script src='//cdn.example/a.js?x=1&amp;y'>"<img src=no>"</script><!-- <img src=no> -->
            <img srcset="i.png 1x, j.png 2x"><img src="data:,"><img src=i.png#same><a href="https://far.example">"#;
        let found = links(html, Url::parse("http://www.example/p").ok().as_ref());
        assert_eq!(
            Vec::from_iter(found.iter().map(|it| (it.url.as_str(), it.is_part))),
            [
                ("http://www.example/b/s.css", true),
                ("http://www.example/c", false),
                ("http://cdn.example/a.js?x=1&y", true),
                ("http://www.example/b/i.png", true),
                ("https://far.example/", false),
            ]
        );
    }
}
