//! Takes a primary's word that a zone has changed (RFC 1996). It only ever leads to a look at the serial.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windrose_dns::{CLASS_IN, Message, Name, Query, RecordType, encode_question};
use windrose_model::{Model, Secondary};
use windrose_sign::Tsig;

use crate::{Outcome, Request};

/// A response, the opcode, and AA.
const FLAGS: u16 = 0x8000 | 4 << 11 | 0x0400;

/// The zones that are transferred, each with whether a notice is waiting.
#[derive(Default)]
pub struct Notices(HashMap<Name, (Secondary, AtomicBool)>);

impl Notices {
    pub fn new(model: &Model) -> Self {
        let zones = model.zones.iter();
        Self(
            zones
                .filter_map(|it| Some((it.name.clone(), (it.secondary.clone()?, false.into()))))
                .collect(),
        )
    }

    pub fn take(&self, zone: &Name) -> bool {
        self.0.get(zone).is_some_and(|it| it.1.swap(false, Relaxed))
    }

    /// Returns the reply. Only a message from a primary leads to any allocation.
    #[cold]
    pub(crate) fn hear(
        &self,
        query: &Query,
        request: &Request,
        unix_time: u64,
    ) -> Result<Vec<u8>, Outcome> {
        if self.0.is_empty() {
            return Err(Outcome::Unsupported);
        }
        let (secondary, is_waiting) = self.0.get(query.name).ok_or(Outcome::Declined)?;
        let is_known = secondary.notifiers.iter().any(|it| it.contains(request.source));
        if !is_known || (query.record_type, query.class) != (RecordType::SOA, CLASS_IN) {
            return Err(Outcome::Declined);
        }
        let message = Message::decode(request.message).ok_or(Outcome::Malformed)?;
        let mut reply = encode_question(message.id(), FLAGS, query.name, RecordType::SOA);
        // Primaries often sign their transfers but not their notices.
        if message.records.iter().any(|it| it.record_type == RecordType::TSIG) {
            let mut tsig = Tsig::new(secondary.key.as_ref().ok_or(Outcome::Declined)?);
            tsig.check(request.message, &message, unix_time).map_err(|_| Outcome::Declined)?;
            tsig.sign(&mut reply, unix_time);
        }
        is_waiting.store(true, Relaxed);
        Ok(reply)
    }
}
