//! Estimates the memory that parsing TOML would take, so that a text can be refused beforehand.
//!
//! The parser keeps every token and builds the whole tree. A real configuration takes about 35 times
//! its size, but a text of tiny values or tables takes up to 400 times.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// Any text may take this much memory, and [`BYTES_PER_BYTE`] more for each of its bytes.
const BASE_BYTES: usize = 128 << 20;
const BYTES_PER_BYTE: usize = 48;

// These are the sizes of the parser's structures, with the allocator's overhead.
/// A token, and the event that it becomes.
const TOKEN_BYTES: usize = 48;
const LIST_ITEM_BYTES: usize = 96;
const TABLE_ENTRY_BYTES: usize = 200;
/// The room that a new list or table has beyond its first item.
const LIST_BYTES: usize = 400;
const TABLE_BYTES: usize = 320;
/// A table that a dot makes has few tokens, whose memory would be reused for its copy in the model.
const DOTTED_TABLE_BYTES: usize = 900;

/// Returns the offset at which the text passes its share of memory, if it does.
pub(crate) fn find_excess(text: &str) -> Option<usize> {
    let budget = BASE_BYTES + BYTES_PER_BYTE * text.len();
    let mut estimate = Estimate::default();
    let mut tokens = Source::new(text).lex();
    let excess = tokens.find(|token| estimate.add(token.kind()) > budget);
    excess.map(|token| token.span().start())
}

#[derive(Default)]
struct Estimate {
    bytes: usize,
    /// The dots since the last separator. In a key each makes a table, and in a number none does.
    dots: usize,
    /// Whether the current statement is past its `=`.
    is_in_value: bool,
    /// For each list or inline table that is open, whether it is a list.
    open: Vec<bool>,
}

impl Estimate {
    /// Counts a token, and returns the total so far.
    fn add(&mut self, token: TokenKind) -> usize {
        self.bytes += TOKEN_BYTES;
        match token {
            TokenKind::Dot => self.dots += 1,
            TokenKind::Equals => {
                self.is_in_value = true;
                self.add_key();
            }
            TokenKind::LeftSquareBracket if self.is_in_value => {
                self.open.push(true);
                self.bytes += LIST_BYTES;
            }
            TokenKind::LeftCurlyBracket => {
                self.open.push(false);
                self.bytes += TABLE_BYTES;
            }
            TokenKind::RightSquareBracket if !self.is_in_value => {
                self.add_key();
                self.bytes += TABLE_BYTES / 2;
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                self.open.pop();
                self.dots = 0;
            }
            TokenKind::Comma => {
                self.bytes += if self.open.last() == Some(&true) { LIST_ITEM_BYTES } else { 0 };
                self.dots = 0;
            }
            TokenKind::Newline => {
                self.is_in_value = !self.open.is_empty();
                self.dots = 0;
            }
            _ => {}
        }
        self.bytes
    }

    fn add_key(&mut self) {
        let tables = std::mem::take(&mut self.dots);
        self.bytes += TABLE_ENTRY_BYTES + tables * DOTTED_TABLE_BYTES;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_per_byte(text: &str) -> usize {
        let mut estimate = Estimate::default();
        let totals = Source::new(text).lex().map(|token| estimate.add(token.kind()));
        totals.last().unwrap() / text.len()
    }

    #[test]
    fn real_sections_fit_at_any_size() {
        let sections = [
            "[[service]]\nname = \"s1.example.com\"\nendpoints = [\"192.0.2.1\", \"192.0.2.2\"]\n",
            "[[service]]\nname=\"s1.example.com\"\nendpoints=[{address=\"192.0.2.1\",site=\"fra\"}]\n",
            "[[zone]]\nname = \"z1.example\"\nfile = \"z1.zone\"\n",
            "[[client]]\nnetwork = \"10.1.0.0/16\"\nlatency = { fra = \"12ms\", iad = \"95ms\" }\n",
        ];
        for section in sections {
            assert!(bytes_per_byte(section) < BYTES_PER_BYTE, "{section}");
        }
    }

    #[test]
    fn a_text_of_tiny_values_or_tables_is_refused() {
        for item in ["0,", "[0],", "{a=0},", "{a.a.a.a=0},"] {
            let text = format!("x = [{}]", item.repeat((4 << 20) / item.len()));
            assert!(find_excess(&text).is_some(), "{item}");
        }
        assert!(bytes_per_byte("[a.b.c.d]\n") > 150);
        assert_eq!(find_excess(&format!("x = [{}]", "0,".repeat(100_000))), None);
    }
}
