//! Real delay on loopback.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

/// The delay of what never arrives.
const CUT: u64 = u64::MAX;
/// Stands for a link on which only the caller is heard.
const ONE_WAY: u64 = CUT - 1;

/// Passes datagrams between one caller and one node, late, until it is dropped.
pub struct Relay {
    /// Where to dial the node through it.
    pub address: SocketAddr,
    millis: Arc<AtomicU64>,
}

impl Relay {
    /// Relays between `caller` and `node`, and drops what anyone else sends.
    pub fn new(caller: SocketAddr, node: SocketAddr) -> Self {
        let socket = Arc::new(UdpSocket::bind((node.ip(), 0)).unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20).unwrap();
        let relay = Self { address: socket.local_addr().unwrap(), millis: Arc::default() };
        let (millis, sender) = (Arc::downgrade(&relay.millis), socket.clone());
        let (queue, queued) = mpsc::sync_channel::<(Instant, Vec<u8>, SocketAddr)>(65_536);
        thread::spawn(move || {
            let mut buffer = [0; 65_536];
            while let Some(millis) = millis.upgrade() {
                if let Ok((len, from)) = socket.recv_from(&mut buffer)
                    && [caller, node].contains(&from)
                    && let Some(delay) = match millis.load(Relaxed) {
                        CUT => None,
                        ONE_WAY => (from == caller).then_some(0),
                        delay => Some(delay),
                    }
                {
                    let due = Instant::now() + Duration::from_millis(delay);
                    let to = if from == node { caller } else { node };
                    queue.try_send((due, buffer[..len].to_vec(), to)).ok();
                }
            }
        });
        thread::spawn(move || {
            for (due, datagram, to) in queued {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                sender.send_to(&datagram, to).ok();
            }
        });
        relay
    }

    /// Drops everything from now on, or stops doing so.
    pub fn set_cut(&self, is_cut: bool) {
        self.set_delay(if is_cut { CUT } else { 0 });
    }

    /// Passes only what the caller sends, until it is told something else.
    pub fn set_one_way(&self) {
        self.set_delay(ONE_WAY);
    }

    /// Delays each direction by `millis` from now on.
    pub fn set_delay(&self, millis: u64) {
        self.millis.store(millis, Relaxed);
    }
}
