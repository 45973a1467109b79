//! Removes from an upstream reply the records that are not relevant to its question.

use windrose_dns::{CLASS_IN, Message, Name, Record, RecordType, Section, name};

const MAX_CNAME_CHAIN: usize = 16;
/// Only this many authority records are searched for NSEC and NSEC3 signatures.
const MAX_AUTHORITY_RECORDS: usize = 4 * MAX_CNAME_CHAIN;
/// The offset of the signer's name in an RRSIG's RDATA.
const RRSIG_SIGNER_OFFSET: usize = 18;

/// The relevant part of a reply.
pub(crate) struct Scrubbed<'a> {
    pub(crate) records: Vec<&'a Record>,
    /// Whether the records include the RRset that was asked for.
    pub(crate) is_answered: bool,
}

/// Returns `None` if the CNAME chain is malformed, loops, or is too long.
pub(crate) fn scrub<'a>(
    reply: &'a Message,
    qname: &Name,
    qtype: RecordType,
    dnssec_ok: bool,
) -> Option<Scrubbed<'a>> {
    let mut scrubber = Scrubber { reply, dnssec_ok, chain: vec![qname.clone()], kept: Vec::new() };

    let is_answered = scrubber.keep_answers(qtype)?;
    if !is_answered {
        scrubber.keep_soa();
    }
    if dnssec_ok {
        scrubber.keep_denial_proofs();
    }

    Some(Scrubbed { records: scrubber.kept, is_answered })
}

struct Scrubber<'a> {
    reply: &'a Message,
    dnssec_ok: bool,
    /// The question's name, and then the target of each CNAME that has been followed.
    chain: Vec<Name>,
    kept: Vec<&'a Record>,
}

impl<'a> Scrubber<'a> {
    /// Follows the CNAME chain, and returns whether it ends in the RRset that was asked for.
    fn keep_answers(&mut self, qtype: RecordType) -> Option<bool> {
        loop {
            let name = self.chain.last()?.clone();
            self.keep_dnames_above(&name);

            let at_name: Vec<_> =
                self.section(Section::Answer).filter(|record| record.owner == name).collect();
            if qtype == RecordType::ANY {
                self.kept.extend(&at_name);
                return Some(!at_name.is_empty());
            }
            if at_name.iter().any(|record| record.record_type == qtype) {
                self.keep_rrset(Section::Answer, &name, qtype);
                return Some(true);
            }

            let cname = at_name.into_iter().find(|record| record.record_type == RecordType::CNAME);
            let Some(cname) = cname else { return Some(false) };
            // Only the CNAME that is followed is kept, even if the name has several.
            let mut rrset = self.rrset(Section::Answer, &name, RecordType::CNAME);
            rrset.retain(|&record| record == cname || record.record_type == RecordType::RRSIG);
            self.kept.extend(rrset);

            let target = cname.target()?;
            if self.chain.contains(&target) || self.chain.len() > MAX_CNAME_CHAIN {
                return None;
            }
            self.chain.push(target);
        }
    }

    fn keep_dnames_above(&mut self, name: &[u8]) {
        for ancestor in name::suffixes(name).skip(1) {
            let mut rrset = self.rrset(Section::Answer, ancestor, RecordType::DNAME);
            rrset.retain(|record| !self.kept.contains(record));
            self.kept.extend(rrset);
        }
    }

    /// Keeps the SOA of the zone in which the chain ends.
    fn keep_soa(&mut self) {
        let Some(last_name) = self.chain.last() else { return };
        let soa = self.section(Section::Authority).find(|record| {
            record.record_type == RecordType::SOA && name::is_within(last_name, &record.owner)
        });

        if let Some(soa) = soa {
            self.keep_rrset(Section::Authority, &soa.owner, RecordType::SOA);
        }
    }

    /// Keeps the NSEC and NSEC3 RRsets that are signed by a zone on the chain.
    ///
    /// Their owners are not names on the chain, so only their signer shows that they are relevant.
    fn keep_denial_proofs(&mut self) {
        let mut seen = Vec::new();

        for rrsig in self.section(Section::Authority).take(MAX_AUTHORITY_RECORDS) {
            if let Some(covered @ (RecordType::NSEC | RecordType::NSEC3)) = type_covered(rrsig)
                && let Some(signer) = signer_name(rrsig)
                && self.chain.iter().any(|link| name::is_within(link, &signer))
                && name::is_within(&rrsig.owner, &signer)
                && !seen.contains(&(&rrsig.owner, covered))
            {
                seen.push((&rrsig.owner, covered));
                self.keep_rrset(Section::Authority, &rrsig.owner, covered);
            }
        }
    }

    fn keep_rrset(&mut self, section: Section, owner: &[u8], record_type: RecordType) {
        let rrset = self.rrset(section, owner, record_type);
        self.kept.extend(rrset);
    }

    /// Returns an RRset, with its RRSIGs if the client set the DO bit (RFC 4035 §3.2.1).
    fn rrset(&self, section: Section, owner: &[u8], record_type: RecordType) -> Vec<&'a Record> {
        self.section(section)
            .filter(|record| *record.owner == *owner)
            .filter(|record| {
                record.record_type == record_type
                    || self.dnssec_ok && type_covered(record) == Some(record_type)
            })
            .collect()
    }

    /// Returns a section's records of class IN, without those of meta types.
    fn section(&self, section: Section) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.reply
            .section(section)
            .filter(|record| record.class == CLASS_IN && !record.record_type.is_meta())
    }
}

/// Returns the type that a record signs, if it is an RRSIG.
fn type_covered(record: &Record) -> Option<RecordType> {
    if record.record_type != RecordType::RRSIG {
        return None;
    }

    Some(RecordType(u16::from_be_bytes(*record.rdata.first_chunk()?)))
}

fn signer_name(rrsig: &Record) -> Option<Vec<u8>> {
    let (signer, _) = name::split(rrsig.rdata.get(RRSIG_SIGNER_OFFSET..)?)?;
    Some(signer.to_ascii_lowercase())
}
