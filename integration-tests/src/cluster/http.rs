//! An HTTP client that sends exactly what it is told to.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use super::PATIENCE;

/// One connection, and the headers that go with each of its requests.
pub struct Http {
    stream: BufReader<TcpStream>,
    /// Each with its line end.
    pub headers: String,
}

/// What a server has said.
#[derive(Debug)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The headers, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// The body.
    pub body: Vec<u8>,
}

impl Http {
    /// Connects to `address`.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, Duration::from_secs(5))?;
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true))?;
        Ok(Self { stream: BufReader::new(stream), headers: format!("Host: {address}\r\n") })
    }

    /// Connects to `address`, to send `token` with each request.
    pub fn bearing(address: SocketAddr, token: &str) -> Self {
        let mut http = Self::connect(address).unwrap();
        http.headers += &format!("Authorization: Bearer {token}\r\n");
        http
    }

    /// Sends `request`, such as `GET /path`, and reads the reply.
    pub fn try_send(&mut self, request: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        self.begin(
            request,
            &[headers, &[&format!("Content-Length: {}", body.len())]].concat(),
            body,
        )?;
        self.reply(request.starts_with("HEAD"))
    }

    /// The same, for a server that must answer.
    #[track_caller]
    pub fn send(&mut self, request: &str, headers: &[&str], body: &[u8]) -> Reply {
        self.try_send(request, headers, body).unwrap()
    }

    /// Gets a path in `data`, which a query may follow.
    #[track_caller]
    pub fn get(&mut self, path: &str) -> Reply {
        self.get_with(path, &[])
    }

    /// The same, with extra `headers`.
    #[track_caller]
    pub fn get_with(&mut self, path: &str, headers: &[&str]) -> Reply {
        self.send(&format!("GET /v1/files/data{path}"), headers, &[])
    }

    /// Puts `body` at a path in `data`, which a query may follow.
    #[track_caller]
    pub fn put(&mut self, path: &str, body: &[u8]) -> Reply {
        self.send(&format!("PUT /v1/files/data{path}"), &[], body)
    }

    /// Sends a head and `bytes`, whatever the head says of them.
    pub fn begin(&mut self, request: &str, headers: &[&str], bytes: &[u8]) -> io::Result<()> {
        let lines = String::from_iter(headers.iter().map(|line| format!("{line}\r\n")));
        let head = format!("{request} HTTP/1.1\r\n{}{lines}\r\n", self.headers);
        self.stream.get_mut().write_all(&[head.as_bytes(), bytes].concat())
    }

    /// Says that nothing more will be sent.
    pub fn hang_up(&mut self) {
        self.stream.get_mut().shutdown(std::net::Shutdown::Write).unwrap();
    }

    /// Reads a reply, which has no body if it is `to_head`.
    pub fn reply(&mut self, to_head: bool) -> io::Result<Reply> {
        let lines = self
            .stream
            .by_ref()
            .lines()
            .take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
        let lines = lines.collect::<io::Result<Vec<_>>>()?;
        let (first, rest) = lines.split_first().ok_or(io::ErrorKind::UnexpectedEof)?;
        let fields = rest.iter().map(|line| line.split_once(": ").unwrap());
        let headers = BTreeMap::from_iter(
            fields.map(|(name, value)| (name.to_lowercase(), value.to_owned())),
        );
        let len = headers
            .get("content-length")
            .filter(|_| !to_head)
            .map_or(0, |len| len.parse().unwrap());
        let mut body = vec![0; len];
        self.stream.read_exact(&mut body)?;
        Ok(Reply { status: first.split(' ').nth(1).unwrap().parse().unwrap(), headers, body })
    }
}

impl Reply {
    /// The body, as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The header that carries its session on.
    pub fn view(&self) -> String {
        format!("Pawl-View: {}", self.headers["pawl-view"])
    }

    /// It must have `status`, and say `message`.
    #[track_caller]
    pub fn expect(self, status: u16, message: &str) -> Self {
        assert!(
            self.status == status && self.text().contains(message),
            "{} {}",
            self.status,
            self.text()
        );
        self
    }
}

/// The status and body of a plain request.
pub fn http_get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    let reply = Http::connect(address)?.try_send(&format!("GET {path}"), &[], &[])?;
    Ok((reply.status, reply.text()))
}
