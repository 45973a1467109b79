//! Reads one series from a metrics page, a line at a time.

use http_body_util::BodyExt;
use hyper::body::Incoming;
use windrose_model::SeriesSelector;

use crate::http::describe;

const PAGE_BYTES: usize = 16 << 20;
const LINE_BYTES: usize = 64 << 10;

/// The sum of the samples that match.
pub(crate) async fn sum(series: &SeriesSelector, mut body: Incoming) -> Result<f64, String> {
    let (mut line, mut read, mut sum) = (Vec::new(), 0, None);
    let mut add = |line: &[u8]| {
        let text = line.starts_with(series.name.as_bytes()).then(|| String::from_utf8_lossy(line));
        if let Some(value) = text.and_then(|it| sample(series, &it)) {
            *sum.get_or_insert(0.0) += value;
        }
    };
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|error| describe(&error))?.into_data() else { continue };
        read += data.len();
        for piece in data.split_inclusive(|&byte| byte == b'\n') {
            line.extend_from_slice(piece);
            if read > PAGE_BYTES || line.len() > LINE_BYTES {
                return Err(format!(
                    "the page is over {} MiB, or a line over {} KiB",
                    PAGE_BYTES >> 20,
                    LINE_BYTES >> 10
                ));
            }
            if line.ends_with(b"\n") {
                add(&line);
                line.clear();
            }
        }
    }
    add(&line);
    match sum {
        Some(sum) if f64::is_finite(sum) => Ok(sum),
        Some(sum) => Err(format!("{} is {sum}", series.name)),
        None if series.labels.is_empty() => Err(format!("the page has no {}", series.name)),
        None => Err(format!("the page has no {} with those labels", series.name)),
    }
}

/// The value of a line of the text format, if it is a sample of the series.
fn sample(series: &SeriesSelector, line: &str) -> Option<f64> {
    let after_name =
        line.strip_prefix(&series.name).filter(|it| it.starts_with(['{', ' ', '\t']))?;
    let (mut rest, mut labels) = (after_name.trim_start(), Vec::new());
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
    // A label that is absent is the same as one that is empty.
    let value_of = |name: &str| labels.iter().find(|it| it.0 == name).map_or("", |it| &it.1);
    let matches = series.labels.iter().all(|(name, value)| value_of(name) == value);
    rest.split_whitespace().next()?.parse().ok().filter(|_| matches)
}

fn unquote(text: &str) -> Option<(String, &str)> {
    let (mut chars, mut value) = (text.strip_prefix('"')?.chars(), String::new());
    loop {
        value.push(match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' => chars.next().map(|it| if it == 'n' { '\n' } else { it })?,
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
        let value = |line| sample(&series, line);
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
