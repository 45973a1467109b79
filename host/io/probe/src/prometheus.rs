//! Reads one series from a page in Prometheus's text format, a line at a time.

use http_body_util::BodyExt;
use hyper::body::Incoming;
use windrose_model::SeriesSelector;

use crate::attempt::AttemptError;
use crate::http::http_failure;

const MAX_PAGE_BYTES: usize = 16 << 20;
const MAX_LINE_BYTES: usize = 64 << 10;

/// Returns the sum of the samples that match `series`.
pub(crate) async fn sum(series: &SeriesSelector, mut body: Incoming) -> Result<f64, AttemptError> {
    let mut sum = None;
    let mut add_line = |line: &[u8]| {
        if line.starts_with(series.name.as_bytes())
            && let Some(value) = parse_sample(series, &String::from_utf8_lossy(line))
        {
            *sum.get_or_insert(0.0) += value;
        }
    };

    let mut line = Vec::new();
    let mut bytes_read = 0;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(http_failure)?;
        let Ok(data) = frame.into_data() else { continue };
        bytes_read += data.len();

        for piece in data.split_inclusive(|&byte| byte == b'\n') {
            line.extend_from_slice(piece);
            if bytes_read > MAX_PAGE_BYTES || line.len() > MAX_LINE_BYTES {
                return Err(format!(
                    "the page is over {} MiB, or a line over {} KiB",
                    MAX_PAGE_BYTES >> 20,
                    MAX_LINE_BYTES >> 10
                )
                .into());
            }
            if line.ends_with(b"\n") {
                add_line(&line);
                line.clear();
            }
        }
    }
    add_line(&line);

    match sum {
        Some(sum) if f64::is_finite(sum) => Ok(sum),
        Some(sum) => Err(format!("{} is {sum}", series.name).into()),
        None if series.labels.is_empty() => Err(format!("the page has no {}", series.name).into()),
        None => Err(format!("the page has no {} with those labels", series.name).into()),
    }
}

/// Returns the line's value, if it is a sample of `series`.
fn parse_sample(series: &SeriesSelector, line: &str) -> Option<f64> {
    let after_name = line.strip_prefix(&series.name)?;
    if !after_name.starts_with(['{', ' ', '\t']) {
        return None;
    }

    let mut rest = after_name.trim_start();
    let mut labels = Vec::new();
    if let Some(inside) = rest.strip_prefix('{') {
        rest = inside.trim_start();
        while !rest.starts_with('}') {
            let (name, quoted) = rest.split_once('=')?;
            let (value, after) = unquote(quoted.trim_start())?;
            labels.push((name.trim(), value));
            rest = after.trim_start_matches([',', ' ', '\t']);
        }
        rest = &rest[1..];
    }

    // An absent label is the same as an empty one.
    let label_value = |wanted: &str| {
        labels.iter().find(|(name, _)| *name == wanted).map_or("", |(_, value)| value)
    };
    if series.labels.iter().any(|(name, value)| label_value(name) != value) {
        return None;
    }
    rest.split_whitespace().next()?.parse().ok()
}

/// Parses the quoted label value at the start of `text`, and also returns what follows it.
fn unquote(text: &str) -> Option<(String, &str)> {
    let mut chars = text.strip_prefix('"')?.chars();
    let mut value = String::new();
    loop {
        value.push(match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' => match chars.next()? {
                'n' => '\n',
                escaped => escaped,
            },
            other => other,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_samples_with_the_name_and_labels_count() {
        let labels = vec![("path".into(), "a\"},\n".into())];
        let series = SeriesSelector { name: "up".into(), labels, rate: false };
        let value = |line| parse_sample(&series, line);
        assert_eq!(value(r#"up{x="1",path="a\"},\n",} 1.5e3 1700000000"#), Some(1500.0));
        assert_eq!(value(r#"up { path = "a\"},\n" } +Inf"#), Some(f64::INFINITY));
        for line in [
            r#"upper{path="a\"},\n"} 1"#,
            r#"up{path="b"} 1"#,
            "up 1",
            r#"up{path="a"#,
            "up{",
            "up",
        ] {
            assert_eq!(value(line), None, "{line}");
        }
    }
}
