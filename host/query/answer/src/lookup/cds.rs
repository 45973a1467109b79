//! The CDS and CDNSKEY RRsets of a signed zone (RFC 7344).
//!
//! A parent replaces its whole DS RRset with what these name. So they must name the keys of every
//! signer of the zone (RFC 8901 §8), or else not exist, which asks for no change.

use windrose_dns::{BufferFull, RecordType, Section};
use windrose_sign::{Keyring, RRsetClass, ds_refers_to};

use super::Lookup;

impl<'a> Lookup<'a, '_> {
    /// Returns whether the current zone's apex has this type, which is CDS or CDNSKEY.
    pub(super) fn publishes(&self, keyring: &'a Keyring, record_type: RecordType) -> bool {
        if keyring.cds.is_empty() || !self.zone.publishes_cds() {
            return false;
        }

        let mut other_digests = self.of_other_signers(keyring, RecordType::CDS).peekable();
        if other_digests.peek().is_none() {
            // If there is another signer, it is not known which DS records it needs.
            return self.of_other_signers(keyring, RecordType::DNSKEY).next().is_none();
        }

        // RFC 7344 §4: the two RRsets must match, and a digest does not reveal its key.
        let has_key = |cds| {
            self.of_other_signers(keyring, RecordType::CDNSKEY).any(|key| ds_refers_to(cds, key))
        };
        record_type == RecordType::CDS || other_digests.all(has_key)
    }

    /// Adds the apex's CDS or CDNSKEY RRset. Returns `false` if it has none.
    #[inline(never)]
    pub(super) fn add_cds_rrset(
        &mut self,
        keyring: &'a Keyring,
        record_type: RecordType,
    ) -> Result<bool, BufferFull> {
        if !self.publishes(keyring, record_type) {
            return Ok(false);
        }

        let apex = self.zone.apex().name();
        let ttl = self.key_ttl();
        let own = if record_type == RecordType::CDS { &keyring.cds } else { &keyring.cdnskey };
        let others = self.of_other_signers(keyring, record_type);

        let checkpoint = self.reply.checkpoint();
        for rdata in own.iter().map(Vec::as_slice).chain(others) {
            self.reply.add(Section::Answer, apex, record_type, ttl, rdata)?;
        }
        self.sign(Section::Answer, apex, checkpoint, RRsetClass::Bounded, false)?;
        Ok(true)
    }

    /// Returns the zone's DNSKEY, CDNSKEY or CDS records that are not for a key of ours. Those that
    /// are come from the signer before an import, and would outlast a rollover.
    fn of_other_signers(
        &self,
        keyring: &'a Keyring,
        record_type: RecordType,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let rrset = self.zone.apex().rrset(record_type);
        rrset.into_iter().flat_map(|rrset| rrset.records()).filter(move |&rdata| {
            let is_for = |key: &Vec<u8>| match record_type {
                RecordType::CDS => ds_refers_to(rdata, key),
                _ => rdata == key,
            };
            !keyring.own_keys.iter().any(is_for)
        })
    }
}
