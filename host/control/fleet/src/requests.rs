//! Answers other nodes' requests.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::StreamExt;
use tokio::time::sleep;
use windrose_agents::PageFetcher;
use windrose_api::{ChallengeOrder, ControlError};
use windrose_nats::ReplyHandle;
use windrose_supervisor::{Heartbeat, Lifecycle, catch_panic};
use windrose_zones::AcmeChallenges;

use crate::fleet::Fleet;
use crate::push_sync::PushSync;
use crate::soak::SoakRunner;
use crate::wire::{Reply, Request};

const ADOPTION_TIMEOUT: Duration = Duration::from_secs(120);
/// An error may be left over from the entry before, so it counts only after this long.
const ERROR_DELAY: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(25);

/// The task that serves requests.
pub(crate) struct RequestServer {
    pub fleet: Arc<Fleet>,
    pub lifecycle: Arc<Lifecycle>,
    pub page_fetcher: PageFetcher,
    pub challenges: Arc<AcmeChallenges>,
    pub pushes: Arc<PushSync>,
    pub soaks: Arc<SoakRunner>,
}

impl RequestServer {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let requests = match heartbeat.wait(self.fleet.broker.requests()).await {
            Ok(requests) => requests,
            Err(error) => {
                tracing::error!(%error, "cannot subscribe to other nodes' requests");
                return;
            }
        };
        let mut requests = pin!(requests);
        while let Some((delivery, requester)) = heartbeat.wait(requests.next()).await {
            let request = delivery.decode::<Request>().map(|(_, request)| request);
            // It is detached, so that a restart of this task cannot leave a change half made.
            tokio::spawn(Arc::clone(&self).serve(request, requester));
        }
    }

    async fn serve(self: Arc<Self>, request: Option<Request>, requester: ReplyHandle) {
        match request {
            Some(Request::FetchPage { site, request }) => {
                requester.reply(&self.page_fetcher.fetch_from(Some(&site), request).await).await;
            }
            Some(Request::Probe { site, probe }) => {
                self.fleet.queues.probe_requests.lock().add(site, probe);
            }
            // Without a reply, the requester would wait for minutes.
            request => requester.reply(&catch_panic(self.execute(request)).await.flatten()).await,
        }
    }

    /// Serves the requests that are answered with a [`Reply`].
    async fn execute(&self, request: Option<Request>) -> Reply {
        match request {
            None | Some(Request::FetchPage { .. } | Request::Probe { .. }) => {
                Err("it does not understand the request; upgrade it".into())
            }
            Some(Request::TryPolicies { entry, soak }) => {
                self.soaks.try_policies(*entry, soak).await
            }
            Some(Request::RestorePolicies { service }) => {
                self.soaks.restore(&service, None).await.map(|()| Vec::new())
            }
            Some(Request::DryRun { manifest }) => {
                self.pushes.dry_run(manifest).await.map_err(|error| error.to_string())
            }
            Some(Request::AwaitGeneration { generation, subject }) => {
                self.await_generation(&subject, generation).await
            }
            Some(Request::Challenge { order, is_served }) => {
                let result = self.set_challenge(&order, is_served).await;
                result.map(|()| Vec::new()).map_err(|error| error.to_string())
            }
        }
    }

    async fn await_generation(&self, subject: &str, generation: u64) -> Reply {
        let started = Instant::now();
        while self.fleet.membership.lock().generation(subject) < generation {
            let error = self.fleet.ledger.error(subject);
            if let Some(error) = error.filter(|_| started.elapsed() > ERROR_DELAY) {
                return Err(error);
            }
            if started.elapsed() > ADOPTION_TIMEOUT {
                return Err("it is still catching up".into());
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(Vec::new())
    }

    async fn set_challenge(
        &self,
        order: &ChallengeOrder,
        is_served: bool,
    ) -> Result<(), ControlError> {
        let _admitted = self.lifecycle.admit_change().ok_or(ControlError::Upgrading)?;
        self.challenges.set_locally(order, is_served).await.map(drop)
    }
}
