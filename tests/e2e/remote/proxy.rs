//! A TCP proxy on loopback that adds latency, counts bytes, and cuts or swallows connections.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Open,
    /// New connections are closed at once, as by a machine whose server is not running.
    Closed,
    /// Nothing gets through, as when a cable is pulled.
    Silent,
}

#[derive(Default)]
pub struct Line {
    pub mode: Mode,
    pub target: String,
    /// The bytes that went to the server, and came from it.
    pub bytes: [u64; 2],
    /// Once both add up to this, all connections are cut.
    pub cut_at: Option<u64>,
    pub connections: usize,
    sockets: Vec<TcpStream>,
}

impl Line {
    pub fn cut(&mut self) {
        self.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

pub struct Proxy {
    pub address: String,
    line: Arc<Mutex<Line>>,
}

impl Proxy {
    pub fn start(target: &str, round_trip: Duration) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = Arc::new(Mutex::new(Line { target: target.to_owned(), ..Line::default() }));
        let (address, shared) = (listener.local_addr().unwrap().to_string(), line.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut line = shared.lock().unwrap();
                line.connections += 1;
                let Some(Ok(server)) = (line.mode != Mode::Closed).then(|| TcpStream::connect(&line.target)) else {
                    continue;
                };
                for (direction, from, to) in [(0, &client, &server), (1, &server, &client)] {
                    from.set_nodelay(true).unwrap();
                    line.sockets.push(from.try_clone().unwrap());
                    relay(
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        direction,
                        round_trip / 2,
                        shared.clone(),
                    );
                }
            }
        });
        Proxy { address, line }
    }

    pub fn line(&self) -> MutexGuard<'_, Line> {
        self.line.lock().unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let mut line = self.line();
        line.mode = Mode::Closed;
        line.cut();
    }
}

/// Passes on what `from` sends, each piece `delay` later, without holding up the pieces that follow.
fn relay(mut from: TcpStream, mut to: TcpStream, direction: usize, delay: Duration, line: Arc<Mutex<Line>>) {
    let (pieces, queue) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let mut line = line.lock().unwrap();
            line.bytes[direction] += count as u64;
            let total = line.bytes.iter().sum();
            if line.cut_at.take_if(|limit| *limit <= total).is_some() {
                return line.cut();
            }
            let silent = line.mode == Mode::Silent;
            drop(line);
            if !silent && pieces.send((Instant::now() + delay, buffer[..count].to_vec())).is_err() {
                return;
            }
        }
    });
    std::thread::spawn(move || {
        for (due, piece) in queue {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&piece).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
