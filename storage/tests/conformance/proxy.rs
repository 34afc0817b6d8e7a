//! Stands between a node and its S3 server, and does to each request what a test says.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;

/// What becomes of a request.
#[derive(Clone, Copy)]
pub enum Fate {
    Pass,
    /// It is passed on at this many bytes a second.
    Throttle(u32),
    /// It gets no reply.
    Stall,
    /// It gets this status and body from the proxy.
    Answer(u16, &'static str),
    /// The server carries it out, but the client is told that it was refused.
    PassAndRefuse,
}

pub const REFUSAL: Fate = Fate::Answer(403, "<Error><Code>AccessDenied</Code></Error>");
pub const OUTAGE: Fate = Fate::Answer(503, "<Error><Code>ServiceUnavailable</Code></Error>");

type Rule = Box<dyn FnMut(&str) -> Fate + Send>;

/// The rule, and the heads of the requests that have come since it was set.
type Shared = Arc<Mutex<(Rule, Vec<String>)>>;

pub struct Proxy {
    pub address: SocketAddr,
    shared: Shared,
}

impl Proxy {
    /// It passes everything on to `server`, until it is given a rule.
    pub fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let pass: Rule = Box::new(|_| Fate::Pass);
        let shared = Arc::new(Mutex::new((pass, Vec::new())));
        let proxy = Self { address: listener.local_addr().unwrap(), shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let shared = shared.clone();
                thread::spawn(move || serve(client, server, &shared));
            }
        });
        proxy
    }

    /// `rule` is given the head of each request.
    pub fn set(&self, rule: impl FnMut(&str) -> Fate + Send + 'static) {
        *self.shared.lock() = (Box::new(rule), Vec::new());
    }

    /// The heads of the requests that have come under the present rule.
    pub fn requests(&self) -> Vec<String> {
        self.shared.lock().1.clone()
    }
}

/// Whether `head` is that of a request about a pack, whose name is a hash.
pub fn is_about_pack(head: &str) -> bool {
    let target = head.split(' ').nth(1).unwrap_or_default();
    !target.contains('?') && target.rsplit('/').next().is_some_and(|name| name.len() == 64)
}

/// Serves one request, since the server closes each connection after one.
fn serve(client: TcpStream, server: SocketAddr, shared: &Shared) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if client.read_line(&mut head)? == 0 {
            return Ok(());
        }
    }
    let fate = {
        let (rule, requests) = &mut *shared.lock();
        requests.push(head.clone());
        rule(&head)
    };
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    for piece in body.chunks_mut(20_000) {
        client.read_exact(piece)?;
        if let Fate::Throttle(rate) = fate {
            thread::sleep(Duration::from_secs(piece.len() as u64) / rate);
        }
    }
    let forward = |reply: &mut dyn Write| {
        let mut server = TcpStream::connect(server)?;
        server.write_all(&[head.as_bytes(), &body].concat())?;
        io::copy(&mut server, reply).map(drop)
    };
    let mut client = client.into_inner();
    match fate {
        Fate::Pass | Fate::Throttle(_) => forward(&mut client),
        Fate::Stall => io::copy(&mut client, &mut io::sink()).map(drop),
        Fate::Answer(status, body) => answer(client, status, body),
        Fate::PassAndRefuse => forward(&mut io::sink()).and_then(|()| answer(client, 403, "")),
    }
}

fn answer(mut client: TcpStream, status: u16, body: &str) -> io::Result<()> {
    let length = body.len();
    write!(
        client,
        "HTTP/1.1 {status} \r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    )
}
