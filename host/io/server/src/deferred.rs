//! Holds the queries for services that are waiting for their first check results, after a start.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use crate::datagram::Datagram;
use crate::reactor::Reactor;
use crate::socket::{MAX_DATAGRAM, UdpReplyPath};
use crate::udp::serve_datagram;
use crate::worker::Worker;

/// The most UDP queries that one worker holds. Further ones are answered at once.
const MAX_DEFERRED: usize = 1024;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A copy of a datagram, which outlives its batch.
struct DeferredDatagram {
    payload: Box<[u8]>,
    source: SocketAddr,
    reply_path: UdpReplyPath,
}

impl Datagram for DeferredDatagram {
    fn payload(&self) -> &[u8] {
        &self.payload
    }

    fn source_ip(&self) -> IpAddr {
        self.source.ip()
    }

    fn source_port(&self) -> u16 {
        self.source.port()
    }

    fn reply_path(&self) -> UdpReplyPath {
        self.reply_path.clone()
    }
}

impl Worker {
    /// Serves a datagram later. Returns `false` if too many are waiting already.
    #[cold]
    pub(crate) fn defer<R: Reactor>(
        self: &Rc<Self>,
        service_index: u32,
        address: SocketAddr,
        datagram: &impl Datagram,
    ) -> bool {
        if self.deferred_queries.get() >= MAX_DEFERRED {
            return false;
        }
        self.deferred_queries.update(|count| count + 1);

        let datagram = DeferredDatagram {
            payload: datagram.payload().into(),
            source: (datagram.source_ip(), datagram.source_port()).into(),
            reply_path: datagram.reply_path(),
        };
        let worker = Rc::clone(self);
        self.spawn::<R>(async move {
            worker.wait_for_service::<R>(service_index).await;
            worker.deferred_queries.update(|count| count - 1);
            serve_deferred::<R>(&worker, &address, datagram);
        });
        true
    }

    /// Waits until a service's queries are no longer deferred.
    pub(crate) async fn wait_for_service<R: Reactor>(&self, service_index: u32) {
        let is_deferred = || {
            let snapshot = self.shared.snapshot.load();
            let service = snapshot.services.get(service_index as usize);
            service.is_some_and(|service| service.is_deferred(self.shared.now_ms()))
        };
        while is_deferred() {
            R::sleep(POLL_INTERVAL).await;
        }
    }
}

fn serve_deferred<R: Reactor>(
    worker: &Rc<Worker>,
    address: &SocketAddr,
    datagram: DeferredDatagram,
) {
    let snapshot = worker.shared.snapshot.load();
    let now = worker.shared.now_ms();
    let mut buffer = [0; MAX_DATAGRAM];
    let length = serve_datagram::<R>(worker, &snapshot, address, now, &datagram, &mut buffer);
    if length > 0 && !datagram.reply_path.send(&buffer[..length]) {
        worker.counters().send_errors.add(1);
    }
}
