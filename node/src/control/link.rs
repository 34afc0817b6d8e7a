//! A command's end of the control socket. Every call blocks.

use std::{io, time::Duration};

use bytes::Bytes;
use indicatif::ProgressBar;
use pawl_transport::frame::{self, FrameError, MAX_FRAME};
use serde::Serialize;
use tokio::{
    io::{AsyncReadExt, BufReader},
    net::{
        UnixStream,
        unix::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::Runtime,
    time::timeout,
};

use super::{
    Piece, Reply, Request, TransactionRequest,
    greeting::{self, Greeting},
};
use crate::{
    directory::Directory,
    error::{Error, ErrorKind, Result, failed},
};

/// A node that sends no heartbeat for this long counts as frozen.
const SILENCE: Duration = Duration::from_secs(20);

/// A node that takes this long over one piece of a body has a stalled disk.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Link {
    directory: Directory,
    /// `None` only while the link is being dropped.
    runtime: Option<Runtime>,
    /// Opened when needed, and dropped after any failure, which may have left it in mid-message.
    connection: Option<Connection>,
    /// The token that the node has last sent.
    pub view: Option<String>,
    /// Shows the progress of a long request.
    pub progress: Option<ProgressBar>,
}

struct Connection {
    input: BufReader<OwnedReadHalf>,
    output: OwnedWriteHalf,
}

impl Link {
    pub fn new(directory: &Directory) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = Some(runtime.map_err(|cause| failed!("cannot start: {cause}"))?);
        let directory = directory.clone();
        Ok(Self { directory, runtime, connection: None, view: None, progress: None })
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// Sends `request`, followed by the pieces that `body` gives if it takes any, and hands the
    /// data that comes back to `sink`.
    pub fn exchange(
        &mut self,
        request: &Request,
        mut body: impl FnMut() -> Result<Piece>,
        mut sink: impl FnMut(Bytes) -> Result,
    ) -> Result<Reply> {
        let Some(runtime) = &self.runtime else { unreachable!("only `drop` takes the runtime") };
        runtime.block_on(async {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => Connection::open(&self.directory, Greeting::OURS).await?,
            };
            let mut more = connection.send(request).await? && request.has_body();
            while more {
                let piece = body()?;
                more = connection.send(&piece).await? && piece.is_some();
            }
            loop {
                match connection.receive().await? {
                    Reply::Progress(bytes) if let Some(bar) = &self.progress => {
                        bar.set_position(bytes)
                    }
                    Reply::Working | Reply::Progress(_) => {}
                    Reply::View(token) => self.view = Some(token),
                    Reply::Data(bytes) => sink(bytes)?,
                    Reply::Failed(error) => {
                        // A transaction lasts as long as its connection.
                        if matches!(request, Request::InTransaction(..)) {
                            self.connection = Some(connection);
                        }
                        return Err(error);
                    }
                    reply => {
                        self.connection = Some(connection);
                        return Ok(reply);
                    }
                }
            }
        })
    }

    /// Asks the node to restart, and waits until it has stopped serving. Returns its process id, if this process can see it.
    pub fn begin_restart(&mut self) -> Result<Option<i32>> {
        let Some(runtime) = &self.runtime else { unreachable!("only `drop` takes the runtime") };
        runtime.block_on(async {
            let mut connection = Connection::open(&self.directory, Greeting::RESTART).await?;
            let process = connection.output.as_ref().peer_cred().ok().and_then(|peer| peer.pid());
            timeout(SILENCE, connection.input.read_u8()).await.map_err(|_| frozen(SILENCE))?.ok();
            Ok(process)
        })
    }

    /// Sends a request that has no data going either way.
    pub fn call(&mut self, request: &Request) -> Result<Reply> {
        self.exchange(request, || Ok(None), |_| Ok(()))
    }

    /// Sends a request about this connection's transaction, or about the node's stored transactions.
    pub fn transact(&mut self, request: TransactionRequest) -> Result<Reply> {
        self.call(&Request::Transaction(request))
    }
}

impl Drop for Link {
    /// Shuts the runtime down in the background, since dropping it inside another runtime panics.
    fn drop(&mut self) {
        self.connection = None;
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Connection {
    async fn open(directory: &Directory, greeting: Greeting) -> Result<Self> {
        let connect = async { UnixStream::connect(&directory.socket()?.path).await };
        let connected = timeout(SILENCE, connect).await.map_err(|_| frozen(SILENCE))?;
        let (input, output) = connected.map_err(|cause| unreached(directory, cause))?.into_split();
        let mut connection = Self { input: BufReader::new(input), output };
        connection.send(&greeting).await?;
        greeting::require_accepted(connection.receive().await?, directory)?;
        Ok(connection)
    }

    /// Returns whether the node is still listening. If it is not, its reply says why.
    async fn send(&mut self, message: &impl Serialize) -> Result<bool> {
        let written = timeout(STALL_TIMEOUT, frame::write(&mut self.output, message)).await;
        Ok(written.map_err(|_| frozen(STALL_TIMEOUT))?.is_ok())
    }

    async fn receive(&mut self) -> Result<Reply> {
        match timeout(SILENCE, frame::read(&mut self.input, MAX_FRAME)).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(FrameError::Io(_))) => Err(Error::temporary(
                "the node stopped before it answered; a write may or may not have been made",
            )),
            Ok(Err(error)) => Err(failed!("{error}; is the node another release?")),
            Err(_) => Err(frozen(SILENCE)),
        }
    }
}

/// Explains a failure to connect to the node in `directory`.
fn unreached(directory: &Directory, cause: io::Error) -> Error {
    let path = directory.path();
    match cause.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            let start = directory.start_command();
            let message = format!("no node is running in {path:?}; start it with `{start}`");
            directory.identity().err().unwrap_or(Error::new(ErrorKind::NoNode, message))
        }
        io::ErrorKind::PermissionDenied => {
            failed!("only root and the user that it runs as may command the node in {path:?}")
        }
        _ => Error::io("reach the node in", path)(cause),
    }
}

fn frozen(silence: Duration) -> Error {
    let silence = humantime::format_duration(silence);
    Error::temporary(format_args!("the node has not answered for {silence}"))
}
