//! The form of saved tables that are too large to hold twice: a head, the rows and a nil, each in
//! MessagePack, and then the CRC-32 of it all.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, Write};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::stored::Unreadable;

const BUFFER_BYTES: usize = 64 << 10;
/// The CRC-32 of any bytes that end with their own.
const RESIDUE: u32 = 0x2144_df1c;

#[derive(Serialize, Deserialize)]
struct Head<T> {
    version: u32,
    content: T,
}

pub(crate) fn write(
    file: &mut impl Write,
    version: u32,
    content: impl Serialize,
    rows: impl Iterator<Item = impl Serialize>,
) -> io::Result<()> {
    let mut buffer =
        rmp_serde::to_vec_named(&Head { version, content }).map_err(io::Error::other)?;
    let mut checksum = crc32fast::Hasher::new();
    for row in rows.map(Some).chain([None]) {
        rmp_serde::encode::write(&mut buffer, &row).map_err(io::Error::other)?;
        if buffer.len() >= BUFFER_BYTES || row.is_none() {
            checksum.update(&buffer);
            file.write_all(&buffer)?;
            buffer.clear();
        }
    }
    file.write_all(&checksum.finalize().to_le_bytes())
}

/// Once the file has proved whole, it gives the head's content to `begin`, and each row to what
/// that returns.
pub(crate) fn read<H: DeserializeOwned, R: DeserializeOwned, F: FnMut(R)>(
    file: File,
    version: u32,
    begin: impl FnOnce(H) -> F,
) -> Result<(), Unreadable> {
    fn next<T: DeserializeOwned>(reader: &mut BufReader<File>) -> Result<T, Unreadable> {
        rmp_serde::from_read(reader).map_err(|error| Unreadable::Damaged(error.to_string()))
    }
    let (mut reader, mut checksum) =
        (BufReader::with_capacity(BUFFER_BYTES, file), crc32fast::Hasher::new());
    while let bytes @ [_, ..] = reader.fill_buf()? {
        checksum.update(bytes);
        let length = bytes.len();
        reader.consume(length);
    }
    if checksum.finalize() != RESIDUE {
        return Err(Unreadable::Damaged("its checksum is wrong".into()));
    }
    reader.rewind()?;
    if let Head { version: newer, .. } = next::<Head<IgnoredAny>>(&mut reader)?
        && newer > version
    {
        return Err(Unreadable::Newer(newer));
    }
    reader.rewind()?;
    let mut take = begin(next::<Head<H>>(&mut reader)?.content);
    while let Some(row) = next(&mut reader)? {
        take(row);
    }
    Ok(())
}
