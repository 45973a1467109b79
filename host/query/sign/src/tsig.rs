//! TSIG (RFC 8945): authenticates the messages of one exchange with a shared key.

use ring::hmac;
use windrose_dns::{CLASS_ANY, Message, RecordType, Section, append_additional, name};
use windrose_model::{TsigAlgorithm, TsigKey};

/// The permitted difference between two clocks, in seconds.
const FUDGE: u16 = 300;
/// The most unsigned messages that may follow each other in a transfer (§5.3.1).
const MAX_CONSECUTIVE_UNSIGNED: usize = 99;

const BADSIG: u8 = 16;
const BADKEY: u8 = 17;
const BADTIME: u8 = 18;

/// The TSIG state of one request and its replies.
pub struct Tsig<'a> {
    key: &'a TsigKey,
    /// The start of the next MAC's input: the previous MAC with its length, and then any unsigned
    /// messages since.
    mac_prefix: Vec<u8>,
    signed_messages: usize,
    consecutive_unsigned: usize,
}

/// The fields of a TSIG record (§4.2).
struct TsigRdata<'a> {
    algorithm: &'a [u8],
    /// The Time Signed and Fudge fields.
    timers: &'a [u8; 8],
    mac: &'a [u8],
    original_id: &'a [u8; 2],
    /// The Error, Other Len and Other Data fields.
    trailer: &'a [u8],
}

impl<'a> Tsig<'a> {
    pub fn new(key: &'a TsigKey) -> Self {
        Self { key, mac_prefix: Vec::new(), signed_messages: 0, consecutive_unsigned: 0 }
    }

    /// Appends a TSIG record to `message`.
    pub fn sign(&mut self, message: &mut Vec<u8>, unix_time: u64) {
        let timers = (unix_time << 16 | u64::from(FUDGE)).to_be_bytes();
        let trailer = [0; 4];
        let mac = hmac::sign(&self.hmac_key(), &self.mac_input(message, &timers, &trailer));
        self.chain_mac(mac.as_ref());

        let mac_with_length = &self.mac_prefix[..];
        let id = &message[..2];
        let rdata = [&self.algorithm_name()[..], &timers, mac_with_length, id, &trailer].concat();
        append_additional(message, &self.key.name, (RecordType::TSIG, CLASS_ANY, 0), &rdata);
    }

    /// Verifies the next message from the peer. `message` is the decoded form of `bytes`.
    pub fn verify(
        &mut self,
        bytes: &[u8],
        message: &Message,
        unix_time: u64,
    ) -> Result<(), String> {
        let tsig_record = message.records.last().filter(|record| {
            record.section == Section::Additional && record.record_type == RecordType::TSIG
        });
        let Some(record) = tsig_record else { return self.accept_unsigned(bytes) };
        let TsigRdata { algorithm, timers, mac, original_id, trailer } =
            TsigRdata::parse(&record.rdata).ok_or("its TSIG record is malformed")?;

        let key = &self.key.name;
        match trailer {
            [0, 0, ..] => {}
            [0, BADSIG, ..] => {
                return Err(format!("it has a different secret for the key {key} (BADSIG)"));
            }
            [0, BADKEY, ..] => {
                return Err(format!("it has no key {key} with this algorithm (BADKEY)"));
            }
            [0, BADTIME, ..] => return Err("its clock and ours are too far apart (BADTIME)".into()),
            _ => return Err("it rejected our TSIG signature".into()),
        }

        // The MAC covers the message as it was before the TSIG record was added.
        let mut original = bytes[..message.last_record_offset].to_vec();
        let additional_count = message.section(Section::Additional).count() as u16 - 1;
        original[..2].copy_from_slice(original_id);
        original[10..12].copy_from_slice(&additional_count.to_be_bytes());
        if record.owner != *key
            || !algorithm.eq_ignore_ascii_case(&self.algorithm_name())
            || hmac::verify(&self.hmac_key(), &self.mac_input(&original, timers, trailer), mac)
                .is_err()
        {
            return Err(format!("its message is not signed with the key {key}"));
        }

        let timers = u64::from_be_bytes(*timers);
        let time_signed = timers >> 16;
        let fudge = timers & 0xffff;
        if unix_time.abs_diff(time_signed) > fudge {
            return Err("its clock and ours are too far apart".into());
        }

        self.chain_mac(mac);
        Ok(())
    }

    /// Returns whether the last message was signed, so that every message so far is authenticated.
    pub fn is_authenticated(&self) -> bool {
        self.consecutive_unsigned == 0
    }

    /// Returns whether the request and its first reply have both been processed.
    fn is_past_first_reply(&self) -> bool {
        self.signed_messages >= 2
    }

    /// Accepts an unsigned message in the middle of a transfer. The next MAC must cover it.
    fn accept_unsigned(&mut self, bytes: &[u8]) -> Result<(), String> {
        if !self.is_past_first_reply() || self.consecutive_unsigned == MAX_CONSECUTIVE_UNSIGNED {
            return Err("its message is not signed".into());
        }

        self.mac_prefix.extend(bytes);
        self.consecutive_unsigned += 1;
        Ok(())
    }

    /// Makes `mac` the start of the next MAC's input.
    fn chain_mac(&mut self, mac: &[u8]) {
        self.mac_prefix = [&(mac.len() as u16).to_be_bytes(), mac].concat();
        self.signed_messages += 1;
        self.consecutive_unsigned = 0;
    }

    /// Returns the bytes that a MAC covers: as in §4.3, or as in §5.3.1 after the first reply.
    fn mac_input(&self, message: &[u8], timers: &[u8], trailer: &[u8]) -> Vec<u8> {
        if self.is_past_first_reply() {
            return [&self.mac_prefix, message, timers].concat();
        }

        let key_name = &*self.key.name;
        let class_and_ttl = &[0, CLASS_ANY as u8, 0, 0, 0, 0];
        [
            &self.mac_prefix,
            message,
            key_name,
            class_and_ttl,
            &self.algorithm_name(),
            timers,
            trailer,
        ]
        .concat()
    }

    /// Returns the algorithm's name in wire format.
    fn algorithm_name(&self) -> Vec<u8> {
        let label = self.key.algorithm.name().as_bytes();
        [&[label.len() as u8], label, name::ROOT].concat()
    }

    fn hmac_key(&self) -> hmac::Key {
        let algorithm = match self.key.algorithm {
            TsigAlgorithm::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            TsigAlgorithm::Sha256 => hmac::HMAC_SHA256,
            TsigAlgorithm::Sha384 => hmac::HMAC_SHA384,
            TsigAlgorithm::Sha512 => hmac::HMAC_SHA512,
        };
        hmac::Key::new(algorithm, &self.key.secret.0)
    }
}

impl<'a> TsigRdata<'a> {
    fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (algorithm, rest) = name::split(rdata)?;
        let (timers, rest) = rest.split_first_chunk()?;
        let (&mac_length, rest) = rest.split_first_chunk()?;
        let (mac, rest) = rest.split_at_checked(u16::from_be_bytes(mac_length).into())?;
        let (original_id, trailer) = rest.split_first_chunk()?;
        (trailer.len() >= 4).then_some(Self { algorithm, timers, mac, original_id, trailer })
    }
}
