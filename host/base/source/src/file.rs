//! Reads a file of bounded size, and normalises its encoding and line endings.

use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result};
use std::path::Path;

const BOM: &[u8] = "\u{feff}".as_bytes();

/// Reads a regular file of at most `limit` bytes. Pipes and devices are refused, because they
/// could block or never end.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let metadata = std::fs::metadata(path)?;
    if !metadata.is_file() {
        let cause =
            if metadata.is_dir() { "it is a directory" } else { "it is not a regular file" };
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }

    let mut bytes = Vec::new();
    if metadata.len() <= limit as u64 {
        bytes.reserve_exact(metadata.len() as usize + 1);
        File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    }

    // The file may have grown since its size was read.
    if metadata.len() > limit as u64 || bytes.len() > limit {
        return Err(too_large(limit));
    }
    Ok(bytes)
}

/// Reads at most `limit` bytes from a file, a pipe or `/dev/stdin`. It is for a command's argument
/// that is read only once, and may wait for the writer.
pub fn read_once(path: &Path, limit: usize) -> Result<Vec<u8>> {
    // Standard input cannot be opened by its path if it is a socket, or another user's pipe.
    let reader: Box<dyn Read> = if path == Path::new("/dev/stdin") {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path)?)
    };

    let mut bytes = Vec::new();
    reader.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit { Err(too_large(limit)) } else { Ok(bytes) }
}

fn too_large(limit: usize) -> Error {
    let message = format!("it is larger than the limit of {} MiB", limit >> 20);
    Error::new(ErrorKind::FileTooLarge, message)
}

/// Reads a text file, and returns it with LF line endings and no byte-order mark (BOM).
///
/// UTF-16 and UTF-32 are converted to UTF-8. Other bytes are left as they are, because a legacy
/// code page cannot be detected and does no harm in comments.
pub fn read_text(path: &Path, limit: usize) -> Result<Vec<u8>> {
    decode_text(read_bytes(path, limit)?)
}

/// Normalises bytes that are already in memory, as [`read_text`] does for a file.
pub fn decode_text(bytes: Vec<u8>) -> Result<Vec<u8>> {
    // Without a BOM, the NUL bytes around the first character reveal the encoding.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => from_utf32(&bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => from_utf32(&bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };

    // Some DOS programs end a file with Ctrl-Z.
    text.pop_if(|last| *last == 0x1a);
    if text.contains(&0) {
        let message = "it contains NUL bytes, so it is corrupt or is not text";
        return Err(Error::new(ErrorKind::InvalidData, message));
    }

    if text.contains(&b'\r') || text.contains(&BOM[0]) {
        normalise_lines(&mut text);
    }
    Ok(text)
}

/// Converts line endings to LF, and removes BOMs. Files that were joined with `cat` can have a BOM
/// at the start of any line.
fn normalise_lines(text: &mut Vec<u8>) {
    let mut read = 0;
    let mut written = 0;
    while read < text.len() {
        let at_line_start = written == 0 || text[written - 1] == b'\n';
        let (byte, length) = match text[read..] {
            [b'\r', b'\n', ..] => (Some(b'\n'), 2),
            [b'\r', ..] => (Some(b'\n'), 1),
            _ if at_line_start && text[read..].starts_with(BOM) => (None, BOM.len()),
            _ => (Some(text[read]), 1),
        };
        if let Some(byte) = byte {
            text[written] = byte;
            written += 1;
        }
        read += length;
    }
    text.truncate(written);
}

fn from_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(to_unit));
    to_utf8(chars.map(std::result::Result::ok), rest, "UTF-16")
}

fn from_utf32(bytes: &[u8], to_unit: fn([u8; 4]) -> u32) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    to_utf8(units.iter().map(|&bytes| char::from_u32(to_unit(bytes))), rest, "UTF-32")
}

/// Encodes the characters as UTF-8. It fails if one is invalid, or if `rest` holds a partial one.
fn to_utf8(
    chars: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &str,
) -> Result<Vec<u8>> {
    let text = chars.collect::<Option<String>>().filter(|_| rest.is_empty());
    text.map(String::into_bytes).ok_or_else(|| {
        let message =
            format!("it starts as {encoding} but is not valid {encoding}; save it as UTF-8");
        Error::new(ErrorKind::InvalidData, message)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let plain = "a é\nb\n";
        for text in [plain, "\u{feff}a é\r\nb\r\n", "a é\rb\r", "a é\n\u{feff}b\n\x1a"] {
            let encodings: [Vec<u8>; 5] = [
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode_text(bytes.clone()).unwrap(), plain.as_bytes(), "{bytes:?}");
            }
        }
    }

    #[test]
    fn binary_data_is_refused() {
        let error = |bytes: &[u8]| decode_text(bytes.into()).unwrap_err().to_string();
        assert!(error(b"\xff\xfea\0b").contains("UTF-16"));
        assert!(error(b"www A 192.0.2.1\n\0\0\0").contains("NUL bytes"));
        let device = read_bytes(Path::new("/dev/zero"), 10).unwrap_err();
        assert_eq!(device.to_string(), "it is not a regular file");
        let endless = read_once(Path::new("/dev/zero"), 10).unwrap_err();
        assert_eq!(endless.kind(), ErrorKind::FileTooLarge);
    }
}
