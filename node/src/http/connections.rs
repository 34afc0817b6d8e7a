//! Connections, each with a deadline for everything that its client must do.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use pawl_runtime::Failures;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::failure::Failure;

/// Further connections get a 503. At most this many are being refused at once.
const MAX_CONNECTIONS: usize = 1024;
/// How long a refused connection is kept open for its 503.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a client may take over a handshake or a request's head, or leave a reply unread. It is
/// also how long an idle connection is kept.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(75);
const MAX_HEAD: usize = 128 << 10;
/// hyper doubles a connection's buffer whenever a read fills it, up to [`MAX_HEAD`]. This keeps it at 32 KiB.
const MAX_READ: usize = 31 << 10;
/// The kernel would otherwise queue megabytes for each slow client.
const MAX_UNSENT: u32 = 128 << 10;
/// How long a closing connection goes on discarding what its client sends, and how long it waits for more.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(5);

pub async fn accept(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    routes: Router,
    failures: Arc<Failures>,
) {
    let mut connections = JoinSet::new();
    let mut refused = JoinSet::new();
    let busy = move || {
        let message =
            format!("this node has {MAX_CONNECTIONS} HTTP connections already; try again");
        let failure = Failure::overloaded(message);
        failure.record(&failures, None);
        std::future::ready(failure)
    };
    let busy = Router::new().fallback(busy);
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            Some(_) = refused.join_next() => {}
            accepted = listener.accept(), if refused.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) if connections.len() >= MAX_CONNECTIONS => {
                    refused.spawn(timeout(REFUSAL_TIMEOUT, handle(stream, tls.clone(), busy.clone())));
                }
                Ok((stream, _)) => _ = connections.spawn(handle(stream, tls.clone(), routes.clone())),
                Err(error) => {
                    warn!("cannot accept an HTTP connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

async fn handle(mut stream: TcpStream, tls: Option<TlsAcceptor>, routes: Router) {
    stream.set_nodelay(true).ok();
    rustix::net::sockopt::set_tcp_user_timeout(&stream, CLIENT_TIMEOUT.as_millis() as u32).ok();
    SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT).ok();
    let (input, output) = stream.split();
    let socket = tokio::io::join(SmallReads(input), output);
    if let Some(tls) = tls {
        let Ok(Ok(secured)) = timeout(CLIENT_TIMEOUT, tls.accept(socket)).await else { return };
        serve_http(secured, routes).await;
    } else {
        serve_http(socket, routes).await;
    }
    timeout(LINGER, linger(stream)).await.ok();
}

/// Reads until the client closes too. Closing a socket with bytes unread would reset the connection, and the
/// client could lose the last reply (RFC 9112, section 9.6).
async fn linger(mut stream: TcpStream) {
    stream.shutdown().await.ok();
    let mut discarded = vec![0; MAX_READ];
    while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read(&mut discarded)).await {}
}

async fn serve_http(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut server = http1::Builder::new();
    server
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_header_size(MAX_HEAD)
        // `max_buf_size` alone would let a longer head pass, if that arrives in one read.
        .max_buf_size(MAX_HEAD)
        .title_case_headers(true);
    let service = TowerToHyperService::new(routes);
    if let Err(error) = server.serve_connection(TokioIo::new(stream), service).await {
        debug!("an HTTP connection ended: {error}");
    }
}

/// Reads at most [`MAX_READ`] bytes at once.
struct SmallReads<R>(R);

impl<R: AsyncRead + Unpin> AsyncRead for SmallReads<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut part =
            ReadBuf::new(buffer.initialize_unfilled_to(buffer.remaining().min(MAX_READ)));
        ready!(Pin::new(&mut self.0).poll_read(context, &mut part))?;
        let len = part.filled().len();
        buffer.advance(len);
        Poll::Ready(Ok(()))
    }
}
