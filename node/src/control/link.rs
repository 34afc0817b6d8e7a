//! A command's end of the control socket. Every call blocks.

use std::{io, time::Duration};

use bytes::Bytes;
use indicatif::ProgressBar;
use pawl_actors::transport::frame::{self, FrameError, MAX_FRAME};
use serde::Serialize;
use tokio::{
    io::BufReader,
    net::{
        UnixStream,
        unix::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::Runtime,
    time::timeout,
};

use super::{
    Piece, Reply, Request,
    greeting::{self, Greeting},
};
use crate::{
    directory::Directory,
    error::{Error, ErrorKind, Result},
};

/// A node that has missed this much of its heartbeat is frozen.
const SILENCE: Duration = Duration::from_secs(20);

/// A node that takes this long over one piece of a body has a stalled disk.
const STALL: Duration = Duration::from_secs(120);

pub struct Link {
    directory: Directory,
    /// It is gone only while this is dropped.
    runtime: Option<Runtime>,
    /// Opened when needed, and dropped after any failure, which may have left it in mid-message.
    connection: Option<Connection>,
    /// The token that the node has last sent.
    pub view: Option<String>,
    /// Shows how far long work has come.
    pub progress: Option<ProgressBar>,
}

struct Connection {
    input: BufReader<OwnedReadHalf>,
    output: OwnedWriteHalf,
}

impl Link {
    pub fn new(directory: &Directory) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime =
            runtime.map_err(|cause| Error::failed(format_args!("cannot start: {cause}")))?;
        Ok(Self {
            directory: directory.clone(),
            runtime: Some(runtime),
            connection: None,
            view: None,
            progress: None,
        })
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
        let runtime = self.runtime.as_ref().ok_or_else(|| Error::failed("the link is closed"))?;
        runtime.block_on(async {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => Connection::open(&self.directory).await?,
            };
            let mut more = connection.send(request).await? && request.has_body();
            while more {
                let piece = body()?;
                more = connection.send(&piece).await? && piece.is_some();
            }
            loop {
                match connection.receive().await? {
                    Reply::Working => {}
                    Reply::Progress(bytes) => {
                        self.progress.iter().for_each(|bar| bar.set_position(bytes))
                    }
                    Reply::View(token) => self.view = Some(token),
                    Reply::Data(bytes) => sink(bytes)?,
                    Reply::Failed(error) => {
                        // A transaction lasts as long as its connection.
                        self.connection =
                            matches!(request, Request::InTransaction(..)).then_some(connection);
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

    /// Sends a request that has no data going either way.
    pub fn call(&mut self, request: &Request) -> Result<Reply> {
        self.exchange(request, || Ok(None), |_| Ok(()))
    }
}

impl Drop for Link {
    /// A runtime that is simply dropped panics inside another.
    fn drop(&mut self) {
        self.connection = None;
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Connection {
    async fn open(directory: &Directory) -> Result<Self> {
        let connect = async { UnixStream::connect(&directory.socket()?.path).await };
        match timeout(SILENCE, connect).await.map_err(|_| frozen(SILENCE))? {
            Ok(stream) => {
                let (input, output) = stream.into_split();
                let mut connection = Self { input: BufReader::new(input), output };
                connection.send(&Greeting::OURS).await?;
                greeting::require_accepted(connection.receive().await?, directory)?;
                Ok(connection)
            }
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                directory.identity()?;
                let (path, start) = (directory.path(), directory.start_command());
                let message = format!("no node is running in {path:?}; start it with `{start}`");
                Err(Error::new(ErrorKind::NoNode, message))
            }
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                Err(Error::failed(format_args!(
                    "only root and the user that it runs as may command the node in {:?}",
                    directory.path()
                )))
            }
            Err(cause) => Err(Error::io("reach the node in", directory.path())(cause)),
        }
    }

    /// Says whether the node is still listening. If not, its reply will say why.
    async fn send(&mut self, message: &impl Serialize) -> Result<bool> {
        let written = timeout(STALL, frame::write(&mut self.output, message)).await;
        Ok(written.map_err(|_| frozen(STALL))?.is_ok())
    }

    async fn receive(&mut self) -> Result<Reply> {
        match timeout(SILENCE, frame::read(&mut self.input, MAX_FRAME)).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(FrameError::Io(_))) => Err(Error::new(
                ErrorKind::Temporary,
                "the node stopped before it answered; a write may or may not have been made",
            )),
            Ok(Err(error)) => {
                Err(Error::failed(format_args!("{error}; is the node another release?")))
            }
            Err(_) => Err(frozen(SILENCE)),
        }
    }
}

fn frozen(silence: Duration) -> Error {
    let silence = humantime::format_duration(silence);
    Error::new(ErrorKind::Temporary, format_args!("the node has not answered for {silence}"))
}
