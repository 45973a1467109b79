//! Picks the sections about the process itself out of a large file, without parsing the rest.
//!
//! Every command reads `[server]` to find the running server, and must not take seconds and a
//! gigabyte to do so beside 100,000 services.

use crate::config::NODE_SECTIONS;

/// Blanks the sections other than a node's own and `[agent]`. What remains keeps its offsets.
pub(crate) fn keep_own_sections(text: &str) -> String {
    let mut kept = String::new();
    let mut blank_bytes = 0;
    let mut is_kept = true;

    for line in text.split_inclusive('\n') {
        if let Some(header) = line.trim_start().strip_prefix('[') {
            let name = header.trim_start_matches(['[', ' ', '\t', '"', '\'']);
            let name = name.split(['.', ']', ' ', '\t', '"', '\'']).next().unwrap_or_default();
            is_kept =
                NODE_SECTIONS.iter().chain(&["agent"]).any(|own| own.eq_ignore_ascii_case(name));
        }

        if is_kept {
            kept += &" ".repeat(std::mem::take(&mut blank_bytes));
            kept += line;
        } else {
            blank_bytes += line.len();
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_sections_keep_their_offsets() {
        let text =
            "a = 1\n[[zone]]\nb = 'é'\n[ Server ]\nc = 2\n[serverless]\n[log.audit]\n[[service]]\n";
        let expected = format!("a = 1\n{:18}[ Server ]\nc = 2\n{:13}[log.audit]\n", "", "");
        assert_eq!(keep_own_sections(text), expected);
    }
}
