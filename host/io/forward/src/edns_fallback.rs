//! Which EDNS features to use with an upstream, and which to leave out when it refuses a query.
//!
//! Servers refuse what they do not know in many ways: with FORMERR, NOTIMP, BADVERS, REFUSED or
//! SERVFAIL, with or without an OPT record, or by not replying. None says which feature is at fault.

use std::time::Duration;

use tokio::time::Instant;
use windrose_cache::Key;
use windrose_dns::{Message, Rcode};

/// How long an upstream is taken to accept or to refuse a feature after it last did.
const MEMORY: Duration = Duration::from_secs(300);
const EXTENDED_ERROR_OPTION: u16 = 15;

/// The EDNS features of one query.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Features {
    pub(crate) edns: bool,
    pub(crate) path_option: bool,
    pub(crate) ecs: bool,
}

/// The sets of features in the order in which they are tried.
const FALLBACKS: [Features; 5] = [
    Features { edns: true, path_option: true, ecs: true },
    Features { edns: true, path_option: true, ecs: false },
    Features { edns: true, path_option: false, ecs: true },
    Features { edns: true, path_option: false, ecs: false },
    Features { edns: false, path_option: false, ecs: false },
];

/// Whether an upstream last accepted a feature, and when.
#[derive(Clone, Copy, Default)]
struct Support(Option<(bool, Instant)>);

impl Support {
    fn now(is_accepted: bool) -> Self {
        Self(Some((is_accepted, Instant::now())))
    }

    fn recent(self) -> Option<bool> {
        self.0.filter(|(_, time)| time.elapsed() < MEMORY).map(|(is_accepted, _)| is_accepted)
    }

    fn is_accepted(self) -> bool {
        self.recent() == Some(true)
    }

    fn is_refused(self) -> bool {
        self.recent() == Some(false)
    }
}

/// What an upstream has shown of its support for each feature.
#[derive(Clone, Copy, Default)]
pub(crate) struct EdnsSupport {
    edns: Support,
    path_option: Support,
    ecs: Support,
}

impl EdnsSupport {
    /// Returns the features of a query, given how many earlier ones of its lookup got no reply.
    ///
    /// Most silence is loss or slow recursion, so only what has not worked lately is left out:
    /// first the options, and then EDNS.
    pub(crate) fn first(&self, key: &Key, unanswered: usize) -> Features {
        let keeps = |support: Support, patience| match support.recent() {
            Some(is_accepted) => is_accepted,
            None => unanswered < patience,
        };
        let edns = key.variant.dnssec_ok || keeps(self.edns, 2);
        Features {
            edns,
            path_option: edns && keeps(self.path_option, 1),
            ecs: edns && key.variant.ecs.is_some() && keeps(self.ecs, 1),
        }
    }

    /// Returns the features to try after a query with `sent` got `reply`, if that may be a refusal
    /// of one of them. `first` are those of the first query.
    pub(crate) fn next(
        &self,
        key: &Key,
        [first, sent]: [Features; 2],
        reply: &Message,
    ) -> Option<Features> {
        let is = |rcode: Rcode| reply.rcode() == rcode as u16;
        let is_refusal =
            [Rcode::FormErr, Rcode::NotImp, Rcode::Refused, Rcode::BadVers].into_iter().any(is);
        // SERVFAIL is usually about the name, and certainly if it comes with its cause.
        let is_vague = is(Rcode::ServFail) && reply.option(EXTENDED_ERROR_OPTION).is_none();
        if !is_refusal && !is_vague {
            return None;
        }

        let allows = |was_used: bool, is_used: bool, support: Support| match (was_used, is_used) {
            (false, true) => false,
            (true, false) => is_refusal || !support.is_accepted(),
            _ => true,
        };
        let mut later = FALLBACKS.into_iter().skip_while(|&features| features != sent).skip(1);
        later.find(|next| {
            // Without the DO bit, the answer would be cached for validators without signatures.
            (next.edns || !key.variant.dnssec_ok)
                && allows(first.edns, next.edns, self.edns)
                && allows(first.path_option, next.path_option, self.path_option)
                && allows(first.ecs, next.ecs, self.ecs)
        })
    }

    /// Learns from an answer to a query with the features `sent`, after those of `first` were
    /// refused.
    ///
    /// A refusal of ECS is not remembered, because it may concern only one prefix.
    pub(crate) fn record_refusal(&mut self, first: Features, sent: Features) {
        if first.edns && !sent.edns {
            self.edns = Support::now(false);
        } else if first.path_option && !sent.path_option {
            self.path_option = Support::now(false);
        }
    }

    /// Learns from an answer to a query with the features `sent`, after one with those of `first`
    /// got no reply. If that reply only comes late, [`Self::record_answer`] corrects this.
    pub(crate) fn record_silence(&mut self, first: Features, sent: Features) {
        for (support, was_left_out) in [
            (&mut self.edns, first.edns && !sent.edns),
            (&mut self.path_option, first.path_option && !sent.path_option),
            (&mut self.ecs, first.ecs && !sent.ecs),
        ] {
            if was_left_out && !support.is_accepted() && !support.is_refused() {
                *support = Support::now(false);
            }
        }
    }

    /// Learns from an answer to a query with the features `sent`.
    pub(crate) fn record_answer(&mut self, sent: Features) {
        for (support, is_used) in [
            (&mut self.edns, sent.edns),
            (&mut self.path_option, sent.path_option),
            (&mut self.ecs, sent.ecs),
        ] {
            if is_used {
                *support = Support::now(true);
            }
        }
    }
}
