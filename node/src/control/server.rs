//! The node's end of the control socket.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    sync::Arc,
    time::Instant,
};

use pawl_actors::{
    protocol::plan::Keep,
    runtime::{Access, Host, Metrics, Volume, blocking},
    transport::frame::{self, FrameError, MAX_FRAME},
};
use pawl_storage::{
    body::Lease,
    model::{Content, Kind, Path},
};
use tokio::{
    io::BufReader,
    net::{UnixListener, UnixStream, unix::OwnedReadHalf},
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing::warn;

use super::{FileRequest, HEARTBEAT, Piece, Reply, Request};
use crate::{
    directory::{Directory, SocketPath},
    error::{Error, Explain, Result},
    mount::{Lifetime, Mounts},
};

/// Further commands wait to be accepted.
const MAX_CONNECTIONS: usize = 512;

/// How many pieces of a file are fetched ahead of a reader.
const READ_AHEAD: usize = 8;

pub struct Listener {
    listener: UnixListener,
    socket: SocketPath,
}

impl Listener {
    /// The directory must be locked, so that any socket already there is a dead node's.
    pub fn bind(directory: &Directory) -> Result<Self> {
        let bind = || -> std::io::Result<_> {
            let socket = directory.socket()?;
            fs::remove_file(&socket.path).ok();
            let listener = UnixListener::bind(&socket.path)?;
            fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
            Ok(Self { listener, socket })
        };
        bind().map_err(Error::io("create the control socket in", directory.path()))
    }

    pub async fn serve(self, host: Arc<Host>, mounts: Arc<Mounts>, metrics: Metrics) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = self.listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                    match accepted {
                        Ok((stream, _)) => {
                            let node = (host.clone(), mounts.clone());
                            connections.spawn(converse(stream, node, metrics.clone()));
                        }
                        Err(error) => {
                            warn!("cannot accept a command: {error}");
                            sleep(HEARTBEAT).await;
                        }
                    }
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.socket.path).ok();
    }
}

/// Reads and writes here go at the command's own pace, which may be that of a person at a pipe.
/// They end when it does.
async fn converse(stream: UnixStream, (host, mounts): (Arc<Host>, Arc<Mounts>), metrics: Metrics) {
    let (input, mut output) = stream.into_split();
    let mut input = BufReader::new(input);
    loop {
        let request: Request = match frame::read(&mut input, MAX_FRAME).await {
            Ok(request) => request,
            Err(FrameError::Io(_)) => return,
            Err(error) => {
                frame::write(&mut output, &Reply::Failed(Error::failed(error))).await.ok();
                return;
            }
        };
        let (op, start) = (request.op(), Instant::now());
        let (replies, mut outgoing) = mpsc::channel(READ_AHEAD);
        let mut exchange = Exchange { unread_body: request.has_body(), input: &mut input, replies };
        // A write goes on to its end even if the command has gone, so it is never half done.
        let work = async {
            let reply =
                exchange.handle(&host, &mounts, request).await.unwrap_or_else(Reply::Failed);
            metrics.observe_request("cli", op, start.elapsed());
            let Exchange { replies, unread_body, .. } = exchange;
            replies.send(reply).await.is_ok() && !unread_body
        };
        let send = async {
            while let Some(reply) =
                timeout(HEARTBEAT, outgoing.recv()).await.unwrap_or(Some(Reply::Working))
            {
                if frame::write(&mut output, &reply).await.is_err() {
                    break;
                }
            }
            drop(outgoing);
        };
        if !tokio::join!(work, send).0 {
            return;
        }
    }
}

struct Exchange<'a> {
    input: &'a mut BufReader<OwnedReadHalf>,
    /// While this is so, the connection cannot carry another request.
    unread_body: bool,
    replies: mpsc::Sender<Reply>,
}

impl Exchange<'_> {
    async fn handle(&mut self, host: &Host, mounts: &Mounts, request: Request) -> Result<Reply> {
        let volume = async |name| host.volume(&name).await.explain();
        match request {
            Request::Status => return Ok(Reply::Status(host.status().await)),
            Request::Invite(lifetime) => {
                return host.invite(lifetime).await.explain().map(Reply::Token);
            }
            Request::Pause(peer, pause) => host.pause(&peer, pause).await.explain()?,
            Request::CreateVolume(name, nodes) => {
                host.create_volume(name, &nodes).await.explain()?
            }
            Request::AddReplica(name, node) => host.add_replica(name, &node).await.explain()?,
            Request::Sync(name, wait) => volume(name).await?.sync(wait).await.explain()?,
            Request::Forget(name, entity, path) => {
                return volume(name)
                    .await?
                    .forget(&entity, &path)
                    .await
                    .explain()
                    .map(Reply::Count);
            }
            Request::Export(name, entity) => {
                return volume(name).await?.export(&entity).await.explain().map(Reply::Token);
            }
            Request::Import(name, entity, token) => {
                volume(name).await?.import(&entity, &token).await.explain()?
            }
            Request::CreateBearer(name, read_only) => {
                return host.create_bearer(name, read_only).await.explain().map(Reply::Token);
            }
            Request::Bearers(only) => {
                let mut bearers = host.bearers();
                if let Some(name) = only {
                    bearers.retain(|bearer| bearer.volume == name);
                    volume(name).await?;
                }
                return Ok(Reply::Bearers(bearers));
            }
            Request::RevokeBearer(id) => host.revoke_bearer(id).await.explain()?,
            Request::InSession(name, access, path, request, token) => {
                let volume = volume(name).await?;
                let carried = volume.resume(token.as_deref()).explain()?;
                let reply = self
                    .handle_file(
                        &volume,
                        &Access { session: Some(carried.clone()), ..access },
                        path,
                        request,
                    )
                    .await;
                self.replies.send(Reply::View(volume.suspend(&carried).await.0)).await.ok();
                return reply;
            }
            Request::Mount(path, terms) => {
                mounts.mount(path.into(), terms, Lifetime::Lasting).await?
            }
            Request::Unmount(path) => mounts.unmount(path.as_ref()).await?,
            Request::File(name, access, path, request) => {
                return self.handle_file(&volume(name).await?, &access, path, request).await;
            }
        }
        Ok(Reply::Done)
    }

    async fn handle_file(
        &mut self,
        volume: &Arc<Volume>,
        access: &Access,
        path: Path,
        request: FileRequest,
    ) -> Result<Reply> {
        let done = |()| Reply::Done;
        match request {
            FileRequest::Stat => {
                volume.stat(access, path).await.map(|item| Reply::Item(item.into()))
            }
            FileRequest::List(listing) => volume
                .list(access, path, listing)
                .await
                .map(|(items, next)| Reply::Items(items, next)),
            FileRequest::Get => return self.send_body(volume, access, path).await,
            FileRequest::Put(kind, attributes) => {
                let body = self.receive_body(volume).await?;
                if kind != Kind::File && (kind != Kind::Symlink || body.0.root().is_some()) {
                    return Err(Error::failed("only a file or a short link can have a body"));
                }
                volume.put(access, (path, kind), body, attributes).await.map(done)
            }
            FileRequest::Mkdir => volume.mkdir(access, path).await.map(done),
            FileRequest::MkdirAll(attributes) => {
                volume.mkdir_all(access, path, attributes).await.map(done)
            }
            FileRequest::Remove => volume.remove(access, path).await.map(done),
            FileRequest::RemoveAll => volume.remove_all(access, path).await.map(done),
            FileRequest::MoveTo(to) => volume.rename(access, path, to).await.map(done),
            FileRequest::Conflicts => volume.conflicts(access, path).await.map(Reply::Conflicts),
            FileRequest::Versions => {
                volume.versions(access, path).await.map(|all| Reply::Items(all, None))
            }
            FileRequest::Keep(node) => {
                volume.resolve(access, path, Keep::Node(node), None).await.map(done)
            }
            FileRequest::ResolveWith => {
                let (content, lease) = self.receive_body(volume).await?;
                volume.resolve(access, path, Keep::Content(content), Some(lease)).await.map(done)
            }
        }
        .explain()
    }

    async fn receive_body(&mut self, volume: &Volume) -> Result<(Content, Lease)> {
        let mut builder = volume.upload();
        while let Some(bytes) =
            frame::read::<Piece>(self.input, MAX_FRAME).await.map_err(Error::failed)?
        {
            builder = blocking(move || builder.write(&bytes).map(|()| builder)).await.explain()?;
        }
        self.unread_body = false;
        blocking(|| builder.finish()).await.explain()
    }

    async fn send_body(&self, volume: &Arc<Volume>, access: &Access, path: Path) -> Result<Reply> {
        let (item, mut download) = volume.open(access, path).await.explain()?;
        if let Some(carried) = &access.session {
            // Before the bytes, because the reader may not stay for the rest.
            self.replies
                .send(Reply::View(volume.suspend(carried).await.0))
                .await
                .map_err(Error::failed)?;
        }
        while item.kind() == Kind::File {
            let pieces = download.next().await.explain()?;
            if pieces.is_empty() {
                break;
            }
            for piece in pieces {
                self.replies.send(Reply::Data(piece)).await.map_err(Error::failed)?;
            }
        }
        Ok(Reply::Item(item.into()))
    }
}
