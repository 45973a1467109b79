//! The sockets and worker threads that serve queries. Each worker has its own sockets.

mod connections;
mod datagram;
mod deferred;
mod event_loop;
mod proxy;
mod proxy_queue;
mod reactor;
mod socket;
mod tcp;
mod threads;
mod udp;
mod worker;

pub use socket::{BindError, Sockets};
pub use threads::{WorkerOptions, Workers};
pub use windrose_log::Tap;
pub use worker::StopMode;
