//! Reads a key from the two files that `dnssec-keygen` writes.

use data_encoding::BASE64;
use windrose_dns::Name;
use windrose_model::DnssecAlgorithm;

use crate::Key;
use crate::key::ZONE_KEY;

const REVOKED: u16 = 128;

/// Takes the text of the `.key` and the `.private` file, and returns the key with its zone.
pub fn read_bind_key(public: &str, private: &str) -> Result<(Name, Key), String> {
    let words = Vec::from_iter(
        public
            .lines()
            .flat_map(|line| line.split(';').next())
            .flat_map(|line| line.split(|it: char| it.is_whitespace() || "()".contains(it)))
            .filter(|it| !it.is_empty()),
    );
    let unfit = || "the .key file holds no DNSKEY record".to_owned();
    let data = words.iter().skip(1).position(|it| it.eq_ignore_ascii_case("DNSKEY"));
    let Some([flags, "3", number, base64 @ ..]) = data.map(|at| &words[at + 2..]) else {
        return Err(unfit());
    };
    let zone = Name::parse(words[0]).map_err(|_| unfit())?;
    let public = BASE64.decode(base64.concat().as_bytes()).map_err(|_| unfit())?;
    let flags: u16 = flags.parse().map_err(|_| unfit())?;
    if flags & (ZONE_KEY | REVOKED) != ZONE_KEY {
        return Err("it is revoked, or is no zone key".into());
    }
    let algorithm = DnssecAlgorithm::ALL.into_iter().find(|&it| number.parse() == Ok(it as u8));
    let algorithm = algorithm.ok_or_else(|| {
        format!("it has algorithm {number:.8}; roll the zone to 13 (ECDSAP256SHA256) or 15 (ED25519) first")
    })?;

    let field = private
        .lines()
        .filter_map(|it| it.split_once(':'))
        .find(|it| it.0.trim().eq_ignore_ascii_case("PrivateKey"));
    let number = field.and_then(|it| BASE64.decode(it.1.trim().as_bytes()).ok());
    let number =
        number.filter(|it| it.len() <= 32).ok_or("the .private file holds no private key")?;
    // Some programs leave out a number's leading zeroes.
    let key =
        Key { algorithm, flags, public, private: [vec![0; 32 - number.len()], number].concat() };
    key.pair().ok_or("the .key and the .private file are not of the same key")?;
    Ok((zone, key))
}
