//! A web server whose replies a test can set, and whose requests it can count.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

/// How the backend replies.
#[derive(Clone)]
pub struct Behaviour {
    pub status: u16,
    pub body: &'static str,
    pub delay: Duration,
    /// Repeats the body until the client hangs up.
    pub endless: bool,
}

#[derive(Clone)]
struct State {
    behaviour: Behaviour,
    requested_paths: Vec<String>,
}

/// An HTTP server that runs in threads of the test, until it is dropped.
pub struct Backend {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Backend {
    pub fn start(ip: &str, port: u16) -> Self {
        let listener = TcpListener::bind((ip, port)).unwrap();
        let behaviour =
            Behaviour { status: 200, body: "ok", delay: Duration::ZERO, endless: false };
        let state = Arc::new(Mutex::new(State { behaviour, requested_paths: Vec::new() }));

        let address = listener.local_addr().unwrap();
        let weak_state = Arc::downgrade(&state);
        thread::spawn(move || {
            while let (Ok((stream, _)), Some(state)) = (listener.accept(), weak_state.upgrade()) {
                thread::spawn(move || serve(stream, state));
            }
        });

        Self { address, state }
    }

    pub fn set(&self, change: impl FnOnce(&mut Behaviour)) {
        change(&mut self.state.lock().unwrap().behaviour);
    }

    /// Returns the number of requests for a path so far.
    pub fn requests(&self, path: &str) -> usize {
        let state = self.state.lock().unwrap();
        state.requested_paths.iter().filter(|requested| *requested == path).count()
    }
}

fn serve(mut stream: TcpStream, state: Arc<Mutex<State>>) -> Option<()> {
    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();

    let Behaviour { status, body, delay, endless } = {
        let mut state = state.lock().unwrap();
        state.requested_paths.push(head.first()?.split(' ').nth(1)?.into());
        state.behaviour.clone()
    };
    drop(state);

    thread::sleep(delay);
    write!(stream, "HTTP/1.1 {status} Status\r\n\r\n{body}").ok()?;
    while endless && stream.write_all(body.repeat(1000).as_bytes()).is_ok() {}
    Some(())
}

impl Drop for Backend {
    /// Wakes the listening thread, which then finds the state gone.
    fn drop(&mut self) {
        let copy = self.state.lock().unwrap().clone();
        self.state = Arc::new(Mutex::new(copy));
        drop(TcpStream::connect(self.address));
    }
}
