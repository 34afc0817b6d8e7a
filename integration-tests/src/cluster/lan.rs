//! Nodes in network namespaces of their own, whose traffic passes a switchboard that loses, delays and cuts it.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap},
    fs::File,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    os::fd::AsFd,
    path::PathBuf,
    process::Command,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::Rng;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::Run;

const HUB: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 254);
const FIRST_PORT: u16 = 7000;
const MAX_QUEUED: usize = 65_536;

/// What the switchboard does to datagrams.
#[derive(Clone, Debug, Default)]
pub struct Weather {
    /// The share that it drops.
    pub loss: f64,
    /// It delays each by between half of this and all of it.
    pub delay: Duration,
    /// The directions in which it passes none, by the nodes' numbers.
    pub cut: BTreeSet<(usize, usize)>,
}

/// The namespaces, which have no route out. The thread that has made this is in the switchboard's until it drops it, and so are
/// the threads that it starts.
pub struct Lan {
    count: usize,
    /// Tells it from the others of this process.
    number: usize,
    weather: Arc<Mutex<Weather>>,
    outside: File,
}

type Datagram = (Instant, usize, SocketAddr, Vec<u8>);

fn ip(arguments: &str) -> Run {
    Run::new(arguments, Command::new("ip").args(arguments.split(' ')).output().unwrap())
}

fn enter(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

impl Lan {
    /// For `count` nodes, which listen on `port`.
    pub(super) fn new(count: usize, port: u16) -> Self {
        static LANS: AtomicUsize = AtomicUsize::new(0);
        let lan = Self {
            count,
            number: LANS.fetch_add(1, Ordering::Relaxed),
            weather: Arc::default(),
            outside: File::open("/proc/thread-self/ns/net").unwrap(),
        };
        let hub = lan.name(count);
        (0..=count).for_each(|index| drop(ip(&format!("netns add {}", lan.name(index))).ok()));
        for command in [
            "link add lan type bridge".to_owned(),
            format!("address add {HUB}/24 dev lan"),
            "link set lan up".to_owned(),
        ] {
            ip(&format!("-n {hub} {command}")).ok();
        }
        for (index, name) in (0..count).map(|index| (index, lan.name(index))) {
            ip(&format!(
                "-n {hub} link add port{index} master lan up type veth peer name wire netns {name}"
            ))
            .ok();
            ip(&format!("-n {name} address add {}/24 dev wire", Self::address(index))).ok();
            ip(&format!("-n {name} link set wire up")).ok();
        }
        enter(&File::open(lan.path(count)).unwrap());
        let sockets = Arc::<[_]>::from_iter(
            (0..count).map(|index| UdpSocket::bind(Self::advertised(index)).unwrap()),
        );
        let (queue, queued) = mpsc::sync_channel(MAX_QUEUED);
        for to in 0..count {
            let (sockets, weather, queue) =
                (sockets.clone(), Arc::downgrade(&lan.weather), queue.clone());
            thread::spawn(move || receive(&sockets[to], (to, port), &weather, &queue));
        }
        thread::spawn(move || pass_on(&sockets, &queued));
        lan
    }

    /// Has the switchboard go by `weather` from now on.
    pub fn change(&self, change: impl FnOnce(&mut Weather)) {
        change(&mut self.weather.lock());
    }

    /// Cuts the node with this number off from all others.
    pub fn isolate(&self, index: usize) {
        let links = (0..self.count).flat_map(|other| [(index, other), (other, index)]);
        self.change(|weather| weather.cut.extend(links));
    }

    pub(super) fn address(index: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, 0, index as u8 + 1)
    }

    /// Where the others dial a node.
    pub(super) fn advertised(index: usize) -> SocketAddr {
        (HUB, FIRST_PORT + index as u16).into()
    }

    pub(super) fn path(&self, index: usize) -> PathBuf {
        PathBuf::from("/run/netns").join(self.name(index))
    }

    fn name(&self, index: usize) -> String {
        format!("pawl-{}-{}-{index}", std::process::id(), self.number)
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        enter(&self.outside);
        (0..=self.count).for_each(|index| drop(ip(&format!("netns delete {}", self.name(index)))));
    }
}

fn receive(
    socket: &UdpSocket,
    (to, port): (usize, u16),
    weather: &Weak<Mutex<Weather>>,
    queue: &mpsc::SyncSender<Datagram>,
) {
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(socket, 4 << 20).unwrap();
    let (mut buffer, mut rng) = ([0; 65_536], rand::rng());
    while let Some(weather) = weather.upgrade() {
        if let Ok((len, sender)) = socket.recv_from(&mut buffer)
            && let IpAddr::V4(sender) = sender.ip()
            && let (from, weather) = (usize::from(sender.octets()[3] - 1), weather.lock())
            && !weather.cut.contains(&(from, to))
            && !rng.random_bool(weather.loss)
        {
            let due = Instant::now() + weather.delay.mul_f64(rng.random_range(0.5..1.0));
            queue
                .try_send((due, from, (Lan::address(to), port).into(), buffer[..len].to_vec()))
                .ok();
        }
    }
}

/// Each datagram leaves from its sender's advertised address.
fn pass_on(sockets: &[UdpSocket], queued: &mpsc::Receiver<Datagram>) {
    let mut waiting = BinaryHeap::<Reverse<Datagram>>::new();
    loop {
        let rest = waiting.peek().map_or(Duration::from_secs(1), |Reverse((due, ..))| {
            due.saturating_duration_since(Instant::now())
        });
        if rest.is_zero()
            && let Some(Reverse((_, from, to, bytes))) = waiting.pop()
        {
            sockets[from].send_to(&bytes, to).ok();
            continue;
        }
        match queued.recv_timeout(rest) {
            Ok(datagram) => waiting.push(Reverse(datagram)),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
    }
}
