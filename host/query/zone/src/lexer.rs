//! Splits a zone file into entries and tokens (RFC 1035 §5.1).

use crate::error::{Result, parse_error};
use crate::limits;

/// One field of an entry.
#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    /// The text without its quotes. Escapes are left as written.
    pub text: &'a [u8],
    pub quoted: bool,
    /// Whether it directly follows the previous token, as the value in `alpn="h2"` does.
    pub joined: bool,
}

/// A directive or a record: one line, or several inside parentheses.
#[derive(Default)]
pub struct Entry<'a> {
    /// The line on which the entry starts.
    pub line: u32,
    /// Whether the entry starts with white space, and so inherits the previous record's owner.
    pub indented: bool,
    pub tokens: Vec<Token<'a>>,
    /// The entry's last comment, with its `;`. It is empty if there is none.
    pub comment: &'a [u8],
}

/// A tokeniser for the text of one zone file.
pub struct Lexer<'a> {
    rest: &'a [u8],
    line: u32,
}

impl<'a> Lexer<'a> {
    /// Creates a lexer for `text`, which must have LF line endings.
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, line: 1 }
    }

    /// Returns the number of the first line that has not been consumed.
    pub fn line(&self) -> u32 {
        self.line
    }

    /// Reads the next non-empty entry into `entry`, or returns `None` at the end of the text.
    /// An invalid entry is consumed too, so the caller can continue after an error.
    pub fn next(&mut self, entry: &mut Entry<'a>) -> Option<Result> {
        while !self.rest.is_empty() {
            entry.line = self.line;
            entry.indented = matches!(self.rest, [b' ' | b'\t', ..]);
            entry.tokens.clear();
            entry.comment = &[];

            let result = self.read_tokens(entry);
            if result.is_err() || !entry.tokens.is_empty() {
                return Some(result);
            }
        }
        None
    }

    fn read_tokens(&mut self, entry: &mut Entry<'a>) -> Result {
        let Entry { tokens, comment, .. } = entry;
        let mut depth = 0_usize;
        let mut joined = false;
        let mut result = Ok(());

        while let Some(&byte) = self.rest.first() {
            let token = match byte {
                b'"' => self.take_quoted(joined),
                b';' => {
                    *comment = self.take_until(|byte| byte == b'\n', false);
                    continue;
                }
                b' ' | b'\t' | b'\n' | b'(' | b')' => {
                    self.rest = &self.rest[1..];
                    joined = false;
                    self.line += u32::from(byte == b'\n');
                    match byte {
                        b'\n' if depth == 0 => break,
                        b'(' => depth += 1,
                        b')' if depth > 0 => depth -= 1,
                        b')' => {
                            result =
                                result.and(Err(parse_error("`)` has no matching `(`", "remove it")))
                        }
                        _ => {}
                    }
                    continue;
                }
                _ => {
                    let is_delimiter =
                        |byte| matches!(byte, b' ' | b'\t' | b'\n' | b'(' | b')' | b';' | b'"');
                    Ok(Token { text: self.take_until(is_delimiter, true), quoted: false, joined })
                }
            };

            joined = true;
            match token {
                _ if result.is_err() => {}
                Ok(token) if tokens.len() < limits::MAX_TOKENS => tokens.push(token),
                Ok(_) => {
                    result = Err(parse_error("the record has too many fields", "close its `(`"))
                }
                Err(error) => {
                    result = Err(error);
                    // The unclosed quote has most likely consumed the `)`.
                    depth = 0;
                }
            }
        }

        if depth > 0 {
            return Err(parse_error("`(` is never closed", "add `)` at the end of the record"));
        }
        result
    }

    fn take_quoted(&mut self, joined: bool) -> Result<Token<'a>> {
        self.rest = &self.rest[1..];
        let text = self.take_until(|byte| byte == b'"' || byte == b'\n', true);
        self.rest = self.rest.strip_prefix(b"\"").ok_or_else(|| {
            parse_error(
                "a quote is not closed on its line",
                "close it; split long text as ( \"a\" \"b\" )",
            )
        })?;
        Ok(Token { text, quoted: true, joined })
    }

    /// Consumes bytes up to the first delimiter. With `has_escapes`, a delimiter that follows a
    /// backslash does not count.
    #[inline]
    fn take_until(&mut self, is_delimiter: impl Fn(u8) -> bool, has_escapes: bool) -> &'a [u8] {
        let mut length = 0;
        while let Some(&byte) = self.rest.get(length).filter(|&&byte| !is_delimiter(byte)) {
            length += 1;
            if has_escapes
                && byte == b'\\'
                && let Some(&escaped) = self.rest.get(length)
            {
                self.line += u32::from(escaped == b'\n');
                length += 1;
            }
        }

        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }
}
