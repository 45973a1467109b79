//! The format of saved tables that are too large to hold in memory twice: a header, the rows and a
//! nil, each in MessagePack, and then the CRC-32 of it all.

use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::stored::{ReadError, Versioned};

const BUFFER_BYTES: usize = 64 << 10;
/// The CRC-32 of any bytes that end with their own CRC-32.
const CRC_RESIDUE: u32 = 0x2144_df1c;

/// Writes a table.
pub fn write(
    file: &mut impl Write,
    version: u32,
    header: impl Serialize,
    rows: impl Iterator<Item = impl Serialize>,
) -> io::Result<()> {
    let header = Versioned { version, content: header };
    let mut buffer = rmp_serde::to_vec_named(&header).map_err(io::Error::other)?;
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

/// Verifies the checksum, gives the header to `begin`, and gives each row to what that returns.
pub fn read<H: DeserializeOwned, R: DeserializeOwned, F: FnMut(R)>(
    file: impl Read + Seek,
    version: u32,
    begin: impl FnOnce(H) -> F,
) -> Result<(), ReadError> {
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, file);
    verify_checksum(&mut reader)?;

    reader.rewind()?;
    let found = rmp_serde::from_read::<_, Versioned<IgnoredAny>>(&mut reader)?.version;
    if found > version {
        return Err(ReadError::Newer(found));
    }

    reader.rewind()?;
    let mut take_row = begin(rmp_serde::from_read::<_, Versioned<H>>(&mut reader)?.content);
    while let Some(row) = rmp_serde::from_read(&mut reader)? {
        take_row(row);
    }
    Ok(())
}

fn verify_checksum(reader: &mut impl BufRead) -> Result<(), ReadError> {
    let mut checksum = crc32fast::Hasher::new();
    while let bytes @ [_, ..] = reader.fill_buf()? {
        checksum.update(bytes);
        let length = bytes.len();
        reader.consume(length);
    }

    if checksum.finalize() != CRC_RESIDUE {
        return Err(ReadError::Damaged("its checksum is wrong".into()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    fn rows_of(bytes: &[u8]) -> Result<Vec<u32>, ReadError> {
        let mut rows = Vec::new();
        read(Cursor::new(bytes), 1, |_: String| |row| rows.push(row))?;
        Ok(rows)
    }

    #[test]
    fn a_table_is_read_only_if_it_is_whole_and_not_newer() {
        let mut bytes = Vec::new();
        write(&mut bytes, 1, "header", 0..50_000u32).unwrap();
        assert_eq!(rows_of(&bytes).unwrap(), Vec::from_iter(0..50_000));

        bytes[1000] ^= 1;
        assert!(matches!(rows_of(&bytes), Err(ReadError::Damaged(_))));

        let mut newer = Vec::new();
        write(&mut newer, 2, 7, 0..1u32).unwrap();
        assert!(matches!(rows_of(&newer), Err(ReadError::Newer(2))));
    }
}
