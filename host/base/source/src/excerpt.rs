//! Cuts text that may quote a user's input, before it is sent, logged or stored.

use std::borrow::Cow;

/// This is more than any of our messages needs, even with a list of names in it.
const MAX_MESSAGE_BYTES: usize = 4096;
/// This fits a domain name, or the longest key in base64.
const MAX_WORD_BYTES: usize = 768;
/// A word that is cut keeps this much.
const CUT_WORD_BYTES: usize = 128;

/// Cuts a message that is very long, and each very long word in it.
pub fn cut_message(message: &str) -> Cow<'_, str> {
    if message.len() <= MAX_WORD_BYTES {
        return message.into();
    }

    let message = excerpt(message, MAX_MESSAGE_BYTES);
    let words = message.split_inclusive(char::is_whitespace).map(|word| {
        if word.len() > MAX_WORD_BYTES { excerpt(word, CUT_WORD_BYTES) } else { word.into() }
    });
    words.collect::<String>().into()
}

/// Returns at most `max_bytes` of the text, and an ellipsis if it is longer. The middle is left out,
/// because a message starts with what is wrong and ends with the fix.
fn excerpt(text: &str, max_bytes: usize) -> Cow<'_, str> {
    if text.len() <= max_bytes {
        return text.into();
    }

    let start = &text[..text.floor_char_boundary(max_bytes / 2)];
    let end = &text[text.ceil_char_boundary(text.len() - max_bytes / 2)..];
    format!("{start}…{end}").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_loses_its_long_words_or_else_its_middle() {
        let cut = |name: &str| cut_message(&format!("no {name} here; fix it")).into_owned();
        assert_eq!(
            cut(&"a".repeat(1 << 20)),
            format!("no {}…{} here; fix it", "a".repeat(64), "a".repeat(63))
        );
        assert_eq!(cut(&"a ".repeat(1 << 20)).chars().count(), MAX_MESSAGE_BYTES + 1);
        assert!(!cut(&"a ".repeat(1000)).contains('…'));
    }

    #[test]
    fn a_long_text_keeps_both_ends_and_whole_characters() {
        assert_eq!(excerpt("12345678", 8), "12345678");
        assert_eq!(excerpt(&format!("no {}; fix", "é".repeat(100)), 12), "no é…; fix");
    }
}
