//! Splits a zone file into entries and tokens (RFC 1035 §5.1).

use crate::limits;
use crate::slip::{Result, slip};

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    /// Without its quotes, and with its escapes as written.
    pub text: &'a [u8],
    pub quoted: bool,
    /// Nothing parts it from the token before, as with the value in `alpn="h2"`.
    pub joined: bool,
}

/// A directive or a record: one line, or several inside parentheses.
#[derive(Default)]
pub struct Entry<'a> {
    pub line: u32,
    /// It begins with white space, so it has the owner of the record before.
    pub indented: bool,
    pub tokens: Vec<Token<'a>>,
}

pub struct Lexer<'a> {
    rest: &'a [u8],
    line: u32,
}

impl<'a> Lexer<'a> {
    /// `text` has LF line ends.
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, line: 1 }
    }

    /// The one that it has come to.
    pub fn line(&self) -> u32 {
        self.line
    }

    /// Reads the next entry that has tokens; none at the end of the text. After an error the
    /// faulty entry has been passed over, so reading can go on.
    pub fn next(&mut self, entry: &mut Entry<'a>) -> Option<Result> {
        while !self.rest.is_empty() {
            entry.line = self.line;
            entry.indented = matches!(self.rest, [b' ' | b'\t', ..]);
            entry.tokens.clear();
            let result = self.read_tokens(&mut entry.tokens);
            if result.is_err() || !entry.tokens.is_empty() {
                return Some(result);
            }
        }
        None
    }

    fn read_tokens(&mut self, tokens: &mut Vec<Token<'a>>) -> Result {
        let (mut depth, mut joined, mut result) = (0_usize, false, Ok(()));
        while let Some(&byte) = self.rest.first() {
            let token = match byte {
                b'"' => self.take_quoted(joined),
                b';' => {
                    self.take_until(|byte| byte == b'\n', false);
                    continue;
                }
                b' ' | b'\t' | b'\n' | b'(' | b')' => {
                    (self.rest, joined) = (&self.rest[1..], false);
                    self.line += u32::from(byte == b'\n');
                    match byte {
                        b'\n' if depth == 0 => break,
                        b'(' => depth += 1,
                        b')' if depth > 0 => depth -= 1,
                        b')' => result = result.and(Err(slip("`)` closes nothing", "remove it"))),
                        _ => {}
                    }
                    continue;
                }
                _ => {
                    let ends =
                        |byte| matches!(byte, b' ' | b'\t' | b'\n' | b'(' | b')' | b';' | b'"');
                    Ok(Token { text: self.take_until(ends, true), quoted: false, joined })
                }
            };
            joined = true;
            match token {
                _ if result.is_err() => {}
                Ok(token) if tokens.len() < limits::TOKENS => tokens.push(token),
                Ok(_) => result = Err(slip("the record has too many fields", "close its `(`")),
                Err(error) => {
                    // The open quote has most likely swallowed the `)`.
                    (result, depth) = (Err(error), 0);
                }
            }
        }
        if depth > 0 {
            return Err(slip("`(` is never closed", "add `)` at the end of the record"));
        }
        result
    }

    fn take_quoted(&mut self, joined: bool) -> Result<Token<'a>> {
        self.rest = &self.rest[1..];
        let text = self.take_until(|byte| byte == b'"' || byte == b'\n', true);
        self.rest = self.rest.strip_prefix(b"\"").ok_or_else(|| {
            slip(
                "a quote is not closed on its line",
                "close it; split long text as ( \"a\" \"b\" )",
            )
        })?;
        Ok(Token { text, quoted: true, joined })
    }

    #[inline]
    fn take_until(&mut self, ends: impl Fn(u8) -> bool, escapes: bool) -> &'a [u8] {
        let mut length = 0;
        while let Some(&byte) = self.rest.get(length).filter(|&&byte| !ends(byte)) {
            length += 1;
            if escapes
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
