//! Signs and checks the messages of one exchange with a shared key (RFC 8945).

use ring::hmac;
use windrose_dns::{CLASS_ANY, Message, RecordType, Section, append_additional, name};
use windrose_model::{TsigAlgorithm, TsigKey};

/// How many seconds two clocks may be apart.
const FUDGE: u16 = 300;
/// §5.3.1.
const UNSIGNED_IN_A_ROW: usize = 99;

/// A request, and then its replies.
pub struct Tsig<'a> {
    key: &'a TsigKey,
    /// What the next MAC begins with: the last one, and the unsigned messages since.
    earlier: Vec<u8>,
    signed: usize,
    unsigned: usize,
}

struct Fields<'a> {
    algorithm: &'a [u8],
    /// The time and the fudge.
    timers: &'a [u8; 8],
    mac: &'a [u8],
    id: &'a [u8; 2],
    /// The error, and the other data with its length.
    rest: &'a [u8],
}

impl<'a> Tsig<'a> {
    pub fn new(key: &'a TsigKey) -> Self {
        Self { key, earlier: Vec::new(), signed: 0, unsigned: 0 }
    }

    pub fn sign(&mut self, message: &mut Vec<u8>, unix_time: u64) {
        let (timers, rest) = ((unix_time << 16 | u64::from(FUDGE)).to_be_bytes(), [0; 4]);
        let mac = hmac::sign(&self.hmac(), &self.covered(message, &timers, &rest));
        self.go_on_from(mac.as_ref());
        let data = [&self.algorithm()[..], &timers, &self.earlier, &message[..2], &rest].concat();
        append_additional(message, &self.key.name, (RecordType::TSIG, CLASS_ANY, 0), &data);
    }

    /// `message` is what `bytes` decode to. An error is a sentence about the other side.
    pub fn check(&mut self, bytes: &[u8], message: &Message, unix_time: u64) -> Result<(), String> {
        let last = message.records.last();
        let Some(record) = last
            .filter(|it| (it.section, it.record_type) == (Section::Additional, RecordType::TSIG))
        else {
            if self.signed < 2 || self.unsigned == UNSIGNED_IN_A_ROW {
                return Err("its message is not signed".into());
            }
            self.earlier.extend(bytes);
            self.unsigned += 1;
            return Ok(());
        };
        let Fields { algorithm, timers, mac, id, rest } =
            Fields::read(&record.data).ok_or("its TSIG record is malformed")?;
        let key = &self.key.name;
        match rest {
            [0, 0, ..] => {}
            [0, 16, ..] => return Err(format!("it has another secret for the key {key} (BADSIG)")),
            [0, 17, ..] => return Err(format!("it has no key {key} of this algorithm (BADKEY)")),
            [0, 18, ..] => return Err("its clock and ours are too far apart (BADTIME)".into()),
            _ => return Err("it does not accept our signature".into()),
        }
        let mut bare = bytes[..message.last_record_at].to_vec();
        let others = message.section(Section::Additional).count() as u16 - 1;
        bare[..2].copy_from_slice(id);
        bare[10..12].copy_from_slice(&others.to_be_bytes());
        if record.owner != *key
            || !algorithm.eq_ignore_ascii_case(&self.algorithm())
            || hmac::verify(&self.hmac(), &self.covered(&bare, timers, rest), mac).is_err()
        {
            return Err(format!("its message is not signed with the key {key}"));
        }
        let timers = u64::from_be_bytes(*timers);
        if unix_time.abs_diff(timers >> 16) > timers & 0xffff {
            return Err("its clock and ours are too far apart".into());
        }
        self.go_on_from(mac);
        Ok(())
    }

    /// Whether a signature covers the last message.
    pub fn is_settled(&self) -> bool {
        self.unsigned == 0
    }

    fn go_on_from(&mut self, mac: &[u8]) {
        self.earlier = [&(mac.len() as u16).to_be_bytes(), mac].concat();
        (self.signed, self.unsigned) = (self.signed + 1, 0);
    }

    /// §4.3, and from the second reply on §5.3.1.
    fn covered(&self, message: &[u8], timers: &[u8], rest: &[u8]) -> Vec<u8> {
        if self.signed >= 2 {
            return [&self.earlier, message, timers].concat();
        }
        let (name, class_and_ttl) = (&*self.key.name, &[0, CLASS_ANY as u8, 0, 0, 0, 0]);
        [&self.earlier, message, name, class_and_ttl, &self.algorithm(), timers, rest].concat()
    }

    fn algorithm(&self) -> Vec<u8> {
        let label = self.key.algorithm.name().as_bytes();
        [&[label.len() as u8], label, name::ROOT].concat()
    }

    fn hmac(&self) -> hmac::Key {
        let algorithm = match self.key.algorithm {
            TsigAlgorithm::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            TsigAlgorithm::Sha256 => hmac::HMAC_SHA256,
            TsigAlgorithm::Sha384 => hmac::HMAC_SHA384,
            TsigAlgorithm::Sha512 => hmac::HMAC_SHA512,
        };
        hmac::Key::new(algorithm, &self.key.secret.0)
    }
}

impl<'a> Fields<'a> {
    fn read(data: &'a [u8]) -> Option<Self> {
        let (algorithm, rest) = name::split(data)?;
        let (timers, rest) = rest.split_first_chunk()?;
        let (&length, rest) = rest.split_first_chunk()?;
        let (mac, rest) = rest.split_at_checked(u16::from_be_bytes(length).into())?;
        let (id, rest) = rest.split_first_chunk()?;
        (rest.len() >= 4).then_some(Self { algorithm, timers, mac, id, rest })
    }
}
