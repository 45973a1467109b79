//! Asks the live nodes something, and answers when asked. A node asks itself as it does the others.

use std::sync::Arc;
use std::time::Duration;

use futures_lite::{FutureExt, Stream, StreamExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use windrose_nats::{Asker, Delivery};

use super::Fleet;
use super::wire::{Ask, Reply};
use crate::Refusal;
use crate::api::{ChallengeOrder, Done};
use crate::control::lock;

/// Enough to fetch and read large zones, and for the first round of new checks.
const PATIENCE: Duration = Duration::from_secs(240);
const SETTLING: Duration = Duration::from_secs(120);
const TROUBLE_DELAY: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(250);

impl Fleet {
    pub(super) async fn serve_asks(self: Arc<Self>, asks: impl Stream<Item = (Delivery, Asker)>) {
        let mut asks = std::pin::pin!(asks);
        while let Some((delivery, asker)) = asks.next().await {
            let (fleet, ask) = (Arc::clone(&self), delivery.read().map(|(_, ask)| ask));
            tokio::spawn(async move {
                match ask {
                    Some(ask) => fleet.obey(ask, asker).await,
                    None => {
                        asker
                            .reply(&Reply::Err(
                                "it does not understand the request; upgrade it".into(),
                            ))
                            .await
                    }
                }
            });
        }
    }

    async fn obey(self: &Arc<Self>, ask: Ask, asker: Asker) {
        let reply = match ask {
            Ask::Try { entry, trial } => self.try_policies(*entry, trial).await,
            Ask::Vet { manifest } => self.vet(manifest).await.map_err(|it| it.to_string()),
            Ask::Settle { generation, subject } => self.settle(generation, &subject).await,
            Ask::Page { site, errand } => {
                return asker.reply(&self.control.run_errand(Some(&site), errand).await).await;
            }
            Ask::Abandon { service } => {
                self.abandon(service, None).await;
                Ok(Vec::new())
            }
            Ask::Challenge { order, is_served } => {
                let set = async {
                    let _change = self.control.succession.admit_change()?;
                    self.control.set_challenge(&order, is_served).await
                };
                set.await.map(|_| Vec::new()).map_err(|it| it.to_string())
            }
            Ask::Survey { site, survey } => return self.hear_survey(site, survey),
        };
        asker.reply(&reply).await;
    }

    async fn settle(&self, generation: u64, subject: &str) -> Reply {
        let started = Instant::now();
        while lock(&self.membership).generation(subject) < generation {
            // A trouble may be left over from the entry before.
            let trouble =
                self.ledger.trouble(Some(subject)).filter(|_| started.elapsed() > TROUBLE_DELAY);
            if trouble.is_some() || started.elapsed() > SETTLING {
                return Err(trouble.unwrap_or("it is still catching up".into()));
            }
            sleep(LOOK_EVERY / 10).await;
        }
        Ok(Vec::new())
    }

    pub(super) async fn ask(&self, node: &str, ask: &Ask, longer_by: Duration) -> Reply {
        let reply = async {
            self.broker
                .ask(node, ask, PATIENCE + longer_by)
                .await
                .unwrap_or_else(|cause| Err(format!("it has not replied: {cause}")))
        };
        let loss = async {
            while self.cut_off().is_none() && self.live_nodes().iter().any(|it| it == node) {
                sleep(LOOK_EVERY).await;
            }
            Err("it is no longer heard".into())
        };
        reply.or(loss).await
    }

    /// All at once. The replies are in the order of the nodes' names.
    pub(super) async fn ask_all(
        self: &Arc<Self>,
        nodes: &[String],
        ask: Ask,
    ) -> Vec<(String, Reply)> {
        let ask = Arc::new(ask);
        let one = |node: &String| {
            let (fleet, ask, node) = (Arc::clone(self), Arc::clone(&ask), node.clone());
            async move { (node.clone(), fleet.ask(&node, &ask, Duration::ZERO).await) }
        };
        let mut replies = JoinSet::from_iter(nodes.iter().map(one)).join_all().await;
        replies.sort();
        replies
    }

    /// Has the other nodes do as this one has, and returns what the operator should know.
    pub(crate) async fn spread_challenge(
        self: &Arc<Self>,
        order: ChallengeOrder,
        is_served: bool,
    ) -> Vec<String> {
        let (live, all) =
            (self.live_nodes(), Vec::from_iter(lock(&self.roster).peers.keys().cloned()));
        let away = all.iter().filter(|name| !live.iter().any(|it| *it == ***name));
        let away = away.map(|it| (it.to_string(), Err("it is not heard".into())));
        let others = Vec::from_iter(live.iter().filter(|it| **it != self.broker.node).cloned());
        let replies = self.ask_all(&others, Ask::Challenge { order, is_served }).await;
        let failures = replies.into_iter().chain(away);
        failures
            .filter_map(|(node, it)| Some(format!("node {node} has not done so: {}", it.err()?)))
            .collect()
    }

    /// Returns the warnings, unless a node refuses.
    pub(super) async fn need_all(self: &Arc<Self>, ask: Ask) -> Result<Vec<String>, Refusal> {
        // Only one of the two would be heard to accept.
        if let Some(name) = self.shared_name() {
            return Err(Refusal::Invalid(format!(
                "two nodes are named {name}, so nothing has changed; give each its own `node`"
            )));
        }
        let (mut warnings, mut refusals) = (Vec::new(), Vec::new());
        for (node, reply) in self.ask_all(&self.live_nodes(), ask).await {
            match reply {
                Ok(said) => warnings
                    .extend(Vec::from_iter(said.into_iter().filter(|it| !warnings.contains(it)))),
                Err(cause) => refusals.push(format!("node {node}: {cause}")),
            }
        }
        if refusals.is_empty() {
            return Ok(warnings);
        }
        let message = format!(
            "not every live node can take this, so nothing has changed\n{}",
            refusals.join("\n")
        );
        tracing::warn!("{message}");
        Err(Refusal::Invalid(message))
    }

    /// Waits for the live nodes to take up a change that the stream has, and says which have not.
    pub(super) async fn see_through(
        self: &Arc<Self>,
        generation: u64,
        subject: &str,
        mut done: Done,
    ) -> Done {
        let replies = self
            .ask_all(&self.live_nodes(), Ask::Settle { generation, subject: subject.into() })
            .await;
        let away: Vec<_> = lock(&self.roster)
            .peers
            .keys()
            .filter(|name| !replies.iter().any(|it| it.0 == ***name))
            .map(ToString::to_string)
            .collect();
        let settled = replies.iter().filter(|it| it.1.is_ok()).count();
        done.message += &format!(" (on {settled} of {} nodes)", replies.len() + away.len());
        done.warnings.extend(replies.into_iter().filter_map(|(node, reply)| {
            Some(format!("node {node} has not taken it up yet: {}", reply.err()?))
        }));
        done.warnings.extend(
            (!away.is_empty())
                .then(|| format!("away, and to catch up when back: {}", away.join(", "))),
        );
        tracing::info!("{}", done.message);
        done.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        done
    }
}
