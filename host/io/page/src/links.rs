//! Extracts the URLs from an HTML page.

use std::borrow::Cow;
use std::collections::HashSet;

use html5gum::{DefaultEmitter, Token, Tokenizer};
use url::Url;

const MAX_URL_BYTES: usize = 2048;
const MAX_LINKS: usize = 10_000;
/// A browser fetches the target of a `<link>` that has one of these in its `rel`.
const RESOURCE_RELATIONS: [&str; 4] = ["stylesheet", "icon", "preload", "modulepreload"];

/// A URL that a page references.
#[derive(Debug, PartialEq)]
pub struct Link {
    pub url: Url,
    /// Whether a browser fetches it to render the page, and not only when a user follows it.
    pub is_resource: bool,
}

/// Returns the page's HTTP and HTTPS links in order, without duplicates. Relative links are left
/// out unless `page_url` or a `<base>` tag says what they are relative to.
pub fn extract_links(html: &[u8], page_url: Option<&Url>) -> Vec<Link> {
    let mut emitter = DefaultEmitter::default();
    // This keeps text inside a script from being read as tags.
    emitter.naively_switch_states(true);

    let mut base = page_url.cloned();
    let mut has_base_tag = false;
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    for Ok(token) in Tokenizer::new_with_emitter(html, emitter) {
        let Token::StartTag(tag) = token else { continue };
        let attribute = |name: &str| {
            tag.attributes.get(name.as_bytes()).map(|value| String::from_utf8_lossy(value))
        };
        let (reference, is_resource) = match &tag.name[..] {
            b"img" | b"source" => {
                (attribute("src").or_else(|| first_source(&attribute("srcset")?)), true)
            }
            b"script" | b"iframe" | b"frame" | b"embed" | b"audio" => (attribute("src"), true),
            b"video" => (attribute("poster").or(attribute("src")), true),
            b"object" => (attribute("data"), true),
            b"link" => {
                (attribute("href"), attribute("rel").is_some_and(|rel| is_resource_relation(&rel)))
            }
            b"a" | b"area" | b"base" => (attribute("href"), false),
            b"form" => (attribute("action"), false),
            _ => continue,
        };
        let Some(url) = reference.and_then(|text| parse_url(&text, base.as_ref())) else {
            continue;
        };

        if &tag.name[..] == b"base" {
            // Only the first one counts.
            if !has_base_tag {
                base = Some(url);
                has_base_tag = true;
            }
        } else if matches!(url.scheme(), "http" | "https")
            && found.len() < MAX_LINKS
            && seen.insert((url.clone(), is_resource))
        {
            found.push(Link { url, is_resource });
        }
    }
    found
}

/// Resolves a reference against `base`, and removes its fragment.
fn parse_url(reference: &str, base: Option<&Url>) -> Option<Url> {
    if reference.trim().is_empty() || reference.len() > MAX_URL_BYTES {
        return None;
    }

    let mut url = if base.is_none() && reference.starts_with("//") {
        Url::parse(&format!("https:{reference}")).ok()?
    } else {
        Url::options().base_url(base).parse(reference).ok()?
    };
    url.set_fragment(None);
    Some(url)
}

fn first_source(srcset: &str) -> Option<Cow<'static, str>> {
    Some(srcset.split_whitespace().next()?.trim_end_matches(',').to_owned().into())
}

fn is_resource_relation(rel: &str) -> bool {
    rel.split_whitespace()
        .any(|word| RESOURCE_RELATIONS.iter().any(|relation| word.eq_ignore_ascii_case(relation)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resources_are_distinguished_from_hyperlinks_and_text() {
        let html = br#"<BASE href="/b/"><link rel="Alternate Stylesheet" href=s.css><link rel=canonical href=/c>
            <script src='//cdn.example/a.js?x=1&amp;y'>"<img src=no>"</script><!-- <img src=no> -->
            <img srcset="i.png 1x, j.png 2x"><img src="data:,"><img src=i.png#same><a href="https://far.example">"#;
        let found = extract_links(html, Url::parse("http://www.example/p").ok().as_ref());
        assert_eq!(
            Vec::from_iter(found.iter().map(|link| (link.url.as_str(), link.is_resource))),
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
