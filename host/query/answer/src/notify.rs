//! Handles NOTIFY (RFC 1996). A NOTIFY only ever triggers a check of the primary's serial.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windrose_dns::{CLASS_IN, Message, Name, Query, RecordType, encode_question};
use windrose_model::{Model, Secondary};
use windrose_sign::Tsig;

use crate::{Outcome, Request};

/// The header flags of an acknowledgement: QR, the NOTIFY opcode, and AA.
const ACK_FLAGS: u16 = 0x8000 | 4 << 11 | 0x0400;

/// Accepts NOTIFY messages for the secondary zones.
#[derive(Default)]
pub struct NotifyHandler {
    zones: HashMap<Name, SecondaryZone>,
}

struct SecondaryZone {
    settings: Secondary,
    notified: Arc<AtomicBool>,
}

impl NotifyHandler {
    /// Creates the handler for the secondary zones of `model`.
    ///
    /// `notified_flag` returns the flag to set when a zone gets a valid NOTIFY. It must return the
    /// same flag for every snapshot, or a NOTIFY that arrives during a reload is acknowledged and
    /// then lost.
    pub fn new(model: &Model, mut notified_flag: impl FnMut(&Name) -> Arc<AtomicBool>) -> Self {
        let zones = model.zones.iter().filter_map(|zone| {
            let settings = zone.secondary.clone()?;
            let notified = notified_flag(&zone.name);
            Some((zone.name.clone(), SecondaryZone { settings, notified }))
        });
        Self { zones: zones.collect() }
    }

    /// Clears a zone's flag, and returns whether it was set.
    pub fn take_notified(&self, zone: &Name) -> bool {
        self.zones.get(zone).is_some_and(|zone| zone.notified.swap(false, Relaxed))
    }

    /// Validates a NOTIFY, sets the zone's flag, and returns the acknowledgement. This allocates
    /// only if the source address is one of the zone's notifiers.
    #[cold]
    pub(crate) fn handle(
        &self,
        query: &Query,
        request: &Request,
        unix_time: u64,
    ) -> Result<Vec<u8>, Outcome> {
        if self.zones.is_empty() {
            return Err(Outcome::Unsupported);
        }

        let SecondaryZone { settings, notified } =
            self.zones.get(query.name).ok_or(Outcome::Declined)?;
        let is_allowed = settings.notifiers.iter().any(|network| network.contains(request.source));
        if !is_allowed || query.record_type != RecordType::SOA || query.class != CLASS_IN {
            return Err(Outcome::Declined);
        }

        let message = Message::decode(request.message).ok_or(Outcome::Malformed)?;
        let mut ack = encode_question(message.id(), ACK_FLAGS, query.name, RecordType::SOA);
        // TSIG is optional here, because primaries often sign transfers but not NOTIFY messages.
        if message.records.iter().any(|record| record.record_type == RecordType::TSIG) {
            let mut tsig = Tsig::new(settings.key.as_ref().ok_or(Outcome::Declined)?);
            tsig.verify(request.message, &message, unix_time).map_err(|_| Outcome::Declined)?;
            tsig.sign(&mut ack, unix_time);
        }

        notified.store(true, Relaxed);
        Ok(ack)
    }
}

#[cfg(test)]
mod tests {
    use windrose_dns::NameBuf;

    use super::*;
    use crate::{Ingress, Transport};

    /// Sends a NOTIFY to a new handler that accepts only 192.0.2.0/24, and drops the handler.
    fn notify_from(source: [u8; 4], notified: &Arc<AtomicBool>) -> Result<Vec<u8>, Outcome> {
        let name = Name::parse("example").unwrap();
        let message = &encode_question(7, 4 << 11, &name, RecordType::SOA);
        let mut qname = NameBuf::new();
        let query = Query::decode(message, &mut qname).unwrap();
        let request = Request {
            message,
            source: source.into(),
            transport: Transport::Udp,
            ingress: Ingress::Listener,
            now_ms: 0,
        };

        let notifiers = vec!["192.0.2.0/24".parse().unwrap()];
        let settings = Secondary { primaries: Vec::new(), key: None, notifiers };
        let zone = SecondaryZone { settings, notified: Arc::clone(notified) };
        NotifyHandler { zones: [(name, zone)].into() }.handle(&query, &request, 0)
    }

    #[test]
    fn only_a_notifier_sets_the_flag_and_the_flag_outlives_the_handler() {
        let notified = Arc::default();
        assert_eq!(notify_from([198, 51, 100, 1], &notified), Err(Outcome::Declined));
        assert!(!notified.load(Relaxed));

        let ack = notify_from([192, 0, 2, 1], &notified).unwrap();
        assert_eq!(ack[..4], [0, 7, 0xa4, 0]);
        assert!(notified.load(Relaxed));
    }
}
