//! One HTTP request on a connection of its own, at the test's pace.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

use pawl_integration_tests::cluster::Node;

pub type Stream = BufReader<TcpStream>;

/// Sends the head of `request`, such as `PUT /f`, for a path in `data` and a body of `len` bytes.
pub fn begin(node: &Node, bearer: &str, request: &str, headers: &[&str], len: usize) -> Stream {
    let mut stream = TcpStream::connect(node.http).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    stream.set_nodelay(true).unwrap();
    let request = request.replacen(' ', " /v1/files/data", 1);
    let headers = String::from_iter(headers.iter().map(|line| format!("{line}\r\n")));
    let head = format!(
        "{request} HTTP/1.1\r\nHost: pawl\r\nAuthorization: Bearer {bearer}\r\nContent-Length: {len}\r\n{headers}\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    BufReader::new(stream)
}

/// The status line and headers of a reply.
pub struct Head {
    pub status: u16,
    pub text: String,
}

impl Head {
    pub fn read(stream: &mut Stream) -> Self {
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            assert!(stream.read_line(&mut text).unwrap() > 0, "the reply ends after {text:?}");
        }
        Self { status: text.split(' ').nth(1).unwrap().parse().unwrap(), text }
    }

    /// The value of each header called `name`.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.text.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}
