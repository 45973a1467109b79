//! The server's own loading and answering, without sockets.

use std::net::Ipv4Addr;
use std::sync::Arc;

use windrose_answer::{Ingress, Request, Responder, Snapshot, Transport};
use windrose_config::Config;
use windrose_control::ControlPlane;
use windrose_harness::TestDir;
use windrose_source::Problems;

const CONFIG_HEAD: &str = "[server]\nlisten = \"127.0.0.1\"\nthreads = 1\nnsid = \"here\"\n\
                           [[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"";

/// One worker's responder, and the first snapshot of a control plane that has since stopped.
pub struct InMemoryServer {
    pub snapshot: Arc<Snapshot>,
    responder: Responder,
    reply: Vec<u8>,
    _dir: TestDir,
}

impl InMemoryServer {
    /// Serves `zone` as example.com, with `services` as the rest of the configuration. An error
    /// is the text that the server would print.
    pub fn load(zone: impl AsRef<[u8]>, services: &str) -> Result<Self, String> {
        let dir = TestDir::default();
        dir.write("example.com.zone", zone);
        let path = dir.write("windrose.toml", format!("{CONFIG_HEAD}\n{services}"));
        let mut problems = Problems::default();
        let config = Config::load(&path, &mut problems).ok_or_else(|| problems.to_string())?;

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let control = ControlPlane::open(&path, &config, 1, None).await.unwrap();
            control
                .changes()
                .load_first(config, problems)
                .await
                .map_err(|error| error.to_string())?;
            let snapshot = control.shared().snapshot.load_full();
            Ok(Self {
                snapshot,
                responder: control.responder(0),
                reply: vec![0; u16::MAX.into()],
                _dir: dir,
            })
        })
    }

    /// Returns the reply, which is empty if there is none.
    #[inline]
    pub fn respond(&mut self, message: &[u8], transport: Transport) -> &[u8] {
        let source = Ipv4Addr::LOCALHOST.into();
        let request = Request { message, source, transport, ingress: Ingress::Internal, now_ms: 1 };
        let action = self.responder.respond(&self.snapshot, request, &mut self.reply);
        &self.reply[..action.reply_len()]
    }
}
