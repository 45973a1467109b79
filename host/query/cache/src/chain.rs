//! Keeps of a reply only what bears on its question.

use windrose_dns::{CLASS_IN, Message, Name, Record, RecordType, Section, name};

const LONGEST_CHAIN: usize = 16;
/// The fields of an RRSIG before its signer.
const SIGNER: usize = 18;

/// The records to keep, and whether they hold what was asked for. None if the aliases do not end.
pub(crate) fn relevant<'a>(
    reply: &'a Message,
    asked: &Name,
    record_type: RecordType,
    dnssec_ok: bool,
) -> Option<(Vec<&'a Record>, bool)> {
    let of_class = |section| {
        reply.section(section).filter(|it| it.class == CLASS_IN && !it.record_type.is_meta())
    };
    // A set with its signatures, which only a client that has set DO gets (RFC 4035 §3.2.1).
    let set = |section, owner: &[u8], kind: RecordType| {
        let is_wanted =
            |it: &Record| it.record_type == kind || dnssec_ok && covered(it) == Some(kind);
        Vec::from_iter(of_class(section).filter(|it| *it.owner == *owner && is_wanted(it)))
    };
    let (mut kept, mut chain) = (Vec::<&Record>::new(), vec![asked.clone()]);
    let is_answered = loop {
        let name = &chain[chain.len() - 1];
        let at_name = || of_class(Section::Answer).filter(|it| it.owner == *name);
        for above in name::suffixes(name).skip(1) {
            kept.extend(Vec::from_iter(
                set(Section::Answer, above, RecordType::DNAME)
                    .into_iter()
                    .filter(|it| !kept.contains(it)),
            ));
        }
        if record_type == RecordType::ANY {
            kept.extend(at_name());
            break at_name().next().is_some();
        } else if at_name().any(|it| it.record_type == record_type) {
            kept.extend(set(Section::Answer, name, record_type));
            break true;
        }
        let Some(alias) = at_name().find(|it| it.record_type == RecordType::CNAME) else {
            break false;
        };
        let is_its_own = |it: &&Record| *it == alias || it.record_type == RecordType::RRSIG;
        kept.extend(set(Section::Answer, name, RecordType::CNAME).into_iter().filter(is_its_own));
        let next =
            alias.target().filter(|it| !chain.contains(it) && chain.len() <= LONGEST_CHAIN)?;
        chain.push(next);
    };

    let is_above_chain = |zone: &[u8]| chain.iter().any(|it| name::is_within(it, zone));
    let soa = of_class(Section::Authority).find(|it| {
        it.record_type == RecordType::SOA && name::is_within(&chain[chain.len() - 1], &it.owner)
    });
    if let Some(soa) = soa.filter(|_| !is_answered) {
        kept.extend(set(Section::Authority, &soa.owner, RecordType::SOA));
    }
    // Proofs of absence stand at other names, so they count by the zone that has signed them.
    let mut proofs = Vec::new();
    for signature in of_class(Section::Authority).filter(|_| dnssec_ok).take(4 * LONGEST_CHAIN) {
        let signer =
            signature.data.get(SIGNER..).and_then(name::split).map(|it| it.0.to_ascii_lowercase());
        if let Some(kind @ (RecordType::NSEC | RecordType::NSEC3)) = covered(signature)
            && signer
                .is_some_and(|it| is_above_chain(&it) && name::is_within(&signature.owner, &it))
            && !proofs.contains(&(&signature.owner, kind))
        {
            proofs.push((&signature.owner, kind));
            kept.extend(set(Section::Authority, &signature.owner, kind));
        }
    }
    Some((kept, is_answered))
}

fn covered(record: &Record) -> Option<RecordType> {
    let code = record.data.first_chunk().filter(|_| record.record_type == RecordType::RRSIG)?;
    Some(RecordType(u16::from_be_bytes(*code)))
}
