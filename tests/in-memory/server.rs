//! The server's own loading and answering, without sockets.

use std::net::Ipv4Addr;
use std::sync::Arc;

use windrose_answer::{Ingress, Request, Responder, Snapshot, Transport};
use windrose_config::Config;
use windrose_control::Control;
use windrose_harness::TestDir;
use windrose_source::Problems;

pub struct InMemory {
    pub snapshot: Arc<Snapshot>,
    responder: Responder,
    reply: Vec<u8>,
    _dir: TestDir,
}

impl InMemory {
    /// Serves `zone` as example.com, with `services` as the rest of the configuration. An error
    /// is the text that the server would print.
    pub fn load(zone: impl AsRef<[u8]>, services: &str) -> Result<Self, String> {
        let folder = TestDir::default();
        folder.write("example.com.zone", zone);
        let head = "[server]\nlisten = \"127.0.0.1\"\nthreads = 1\nnsid = \"here\"\n[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"";
        let path = folder.write("windrose.toml", format!("{head}\n{services}"));
        let mut problems = Problems::default();
        let config = Config::load(&path, &mut problems).ok_or_else(|| problems.to_string())?;
        let control = Control::new(&path, &config, 1, None).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(control.start(config, problems)).map_err(|refusal| refusal.to_string())?;
        let (snapshot, responder) = (control.board.snapshot.load_full(), control.responder(0));
        Ok(Self { snapshot, responder, reply: vec![0; u16::MAX.into()], _dir: folder })
    }

    /// Empty if there is no reply.
    #[inline]
    pub fn respond(&mut self, message: &[u8], transport: Transport) -> &[u8] {
        let request = Request {
            message,
            source: Ipv4Addr::LOCALHOST.into(),
            transport,
            ingress: Ingress::Internal,
            now: 1,
        };
        let action = self.responder.respond(&self.snapshot, request, &mut self.reply);
        &self.reply[..action.reply_len()]
    }
}
