//! Makes untrusted text safe to display.

const MAX_CHARS: usize = 300;

/// Fits untrusted text on one line of a log or a terminal: it is truncated, and control characters
/// become spaces.
pub fn printable(text: &str) -> String {
    text.chars().take(MAX_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_truncated_and_loses_its_control_characters() {
        assert_eq!(printable("a\r\nb\x1b[0m"), "a  b [0m");
        assert_eq!(printable(&"é".repeat(1000)), "é".repeat(MAX_CHARS));
    }
}
