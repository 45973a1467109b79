//! The queries that a worker has proxied to other nodes and is waiting on.

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::net::{IpAddr, UdpSocket};
use std::rc::Rc;

use tokio::sync::{Notify, oneshot};
use windrose_answer::wrapper::ProxyKey;

use crate::socket::UdpReplyPath;

/// The most queries that one worker may have in flight. It answers further queries itself.
const MAX_IN_FLIGHT: usize = 8192;
/// The longest query that is proxied. The worker answers longer queries itself.
pub(crate) const MAX_QUERY_LEN: usize = 384;

/// Where the reply to a proxied query is sent.
pub(crate) enum ReplyPath {
    Udp(UdpReplyPath),
    /// A channel to the connection's task. If it is dropped, that task answers the query itself.
    Tcp(oneshot::Sender<Vec<u8>>),
}

/// A proxied query, kept so that the worker can answer it if the owner does not.
pub(crate) struct ProxiedQuery {
    /// `None` once the query is answered.
    pub(crate) reply_path: Option<ReplyPath>,
    /// The key that must authenticate the reply.
    pub(crate) key: ProxyKey,
    pub(crate) deadline_ms: u64,
    pub(crate) source: IpAddr,
    pub(crate) message: [u8; MAX_QUERY_LEN],
    pub(crate) message_len: usize,
}

/// One worker's proxy sockets and queue.
pub(crate) struct ProxyState {
    /// Each socket is opened on first use, and is `None` if that failed.
    pub(crate) ipv4_socket: OnceCell<Option<Rc<UdpSocket>>>,
    pub(crate) ipv6_socket: OnceCell<Option<Rc<UdpSocket>>>,
    pub(crate) queue: RefCell<ProxyQueue>,
    /// Notified when a query is added to an empty queue.
    pub(crate) became_non_empty: Notify,
}

impl ProxyState {
    pub(crate) fn new() -> Self {
        Self {
            ipv4_socket: OnceCell::new(),
            ipv6_socket: OnceCell::new(),
            queue: RefCell::new(ProxyQueue::new()),
            became_non_empty: Notify::new(),
        }
    }
}

/// Proxied queries with consecutive sequence numbers, oldest first.
pub(crate) struct ProxyQueue {
    first_sequence: u64,
    queries: VecDeque<ProxiedQuery>,
}

impl ProxyQueue {
    /// Sequence numbers start at a random value, so that a reply to an earlier process matches
    /// no query.
    fn new() -> Self {
        Self { first_sequence: fastrand::u64(..) >> 1, queries: VecDeque::new() }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.queries.len() >= MAX_IN_FLIGHT
    }

    pub(crate) fn oldest(&self) -> Option<&ProxiedQuery> {
        self.queries.front()
    }

    /// Returns the sequence number of the next query to be pushed.
    pub(crate) fn next_sequence(&self) -> u64 {
        self.first_sequence + self.queries.len() as u64
    }

    /// Appends a query. Only the first call allocates.
    #[inline]
    pub(crate) fn push(&mut self, query: ProxiedQuery) {
        if self.queries.is_empty() {
            self.queries.reserve(MAX_IN_FLIGHT);
        }
        self.queries.push_back(query);
    }

    pub(crate) fn get_mut(&mut self, sequence: u64) -> Option<&mut ProxiedQuery> {
        let index = usize::try_from(sequence.checked_sub(self.first_sequence)?).ok()?;
        self.queries.get_mut(index)
    }

    /// Removes the oldest query if it satisfies `predicate`.
    #[inline]
    pub(crate) fn pop_oldest_if(
        &mut self,
        predicate: impl FnOnce(&mut ProxiedQuery) -> bool,
    ) -> Option<ProxiedQuery> {
        let query = self.queries.pop_front_if(predicate)?;
        self.first_sequence += 1;
        Some(query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(deadline_ms: u64) -> ProxiedQuery {
        ProxiedQuery {
            reply_path: None,
            key: [0; 16],
            deadline_ms,
            source: [192, 0, 2, 1].into(),
            message: [0; MAX_QUERY_LEN],
            message_len: 0,
        }
    }

    #[test]
    fn sequence_numbers_stay_valid_when_older_queries_are_removed() {
        let mut queue = ProxyQueue::new();
        let first = queue.next_sequence();
        queue.push(query(10));
        queue.push(query(20));

        while queue.pop_oldest_if(|query| query.deadline_ms <= 10).is_some() {}
        assert!(queue.get_mut(first).is_none());
        assert_eq!(queue.get_mut(first + 1).unwrap().deadline_ms, 20);
        assert!(queue.get_mut(first + 2).is_none());
    }
}
