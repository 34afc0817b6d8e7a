//! The node's end of the control socket.

use std::{
    fs,
    fs::Permissions,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use pawl_actors::{
    runtime::{Access, Host, Interface, Last, Metrics, Reason, Volume},
    transport::{
        frame,
        frame::{FrameError, MAX_FRAME},
    },
};
use pawl_storage::model::{Path, VolumeName};
use rustix::process::geteuid;
use tokio::{
    io::BufReader,
    net::{
        UnixListener, UnixStream,
        unix::{OwnedReadHalf, UCred},
    },
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing::{Instrument, debug_span, warn};

use super::{HEARTBEAT, Reply, Request, TransactionRequest, caller, greeting, transactions::Open};
use crate::{
    backup,
    directory::{Directory, SocketPath},
    error::{Error, ErrorKind, Explain, Result},
    mount::{Lifetime, Mounts},
    transactions::Transactions,
};

/// Further commands are turned away.
const MAX_CONNECTIONS: usize = 512;

/// How many pieces of a file are fetched ahead of a reader.
const READ_AHEAD: usize = 8;

/// The parts of a node that commands are for.
#[derive(Clone)]
pub struct Services {
    pub directory: Directory,
    pub host: Arc<Host>,
    pub mounts: Arc<Mounts>,
    pub transactions: Arc<Transactions>,
}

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

    pub async fn serve(self, services: Services, metrics: Metrics) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = self.listener.accept() => {
                    match accepted {
                        Ok((mut stream, _)) if let Some(error) = refusal(&stream, connections.len()) => {
                            if let Some(reason) = error.reason {
                                services.host.failures.record(None, Interface::Cli, reason, &error);
                            }
                            timeout(HEARTBEAT, frame::write(&mut stream, &Reply::Failed(error))).await.ok();
                        }
                        Ok((stream, _)) => {
                            connections.spawn(attend(stream, services.clone(), metrics.clone()));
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

/// The socket's mode should keep others out already. Whoever commands a node can read its volumes, and write files as its user.
fn refusal(stream: &UnixStream, connections: usize) -> Option<Error> {
    if !stream.peer_cred().is_ok_and(|caller| [0, geteuid().as_raw()].contains(&caller.uid())) {
        return Some(Error::failed("only root and the user that the node runs as may command it"));
    }
    let message = format_args!("the node is serving {MAX_CONNECTIONS} commands already; try again");
    (connections >= MAX_CONNECTIONS)
        .then(|| Error::new(ErrorKind::Temporary, message).because(Reason::Overloaded))
}

async fn attend(stream: UnixStream, services: Services, metrics: Metrics) {
    let mut open = Open::default();
    converse(stream, (&services, &mut open), metrics).await;
    open.abandon().await;
}

/// Reads and writes here go at the command's own pace, which may be that of a person at a pipe.
/// They end when it does.
async fn converse(stream: UnixStream, (services, open): (&Services, &mut Open), metrics: Metrics) {
    let caller = stream.peer_cred().ok();
    let (input, mut output) = stream.into_split();
    let mut input = BufReader::new(input);
    if let Err(error) = greeting::receive(&mut input).await {
        frame::write(&mut output, &Reply::Failed(error)).await.ok();
        return;
    }
    frame::write(&mut output, &Reply::Done).await.ok();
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
        let volume = volume_accessed(&request, open);
        let (replies, mut outgoing) = mpsc::channel(READ_AHEAD);
        let mut exchange = Exchange { unread_body: request.has_body(), input: &mut input, replies };
        // A write goes on to its end even if the command has gone, so it is never half done.
        let work = async {
            let reply = exchange
                .handle((services, open), request, caller)
                .await
                .unwrap_or_else(Reply::Failed);
            metrics.observe_request(Interface::Cli, op, start.elapsed());
            if let (Reply::Failed(error), Some(volume)) = (&reply, &volume)
                && let Some(reason) = error.reason
            {
                services.host.failures.record(Some(volume), Interface::Cli, reason, error);
            }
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
        if !tokio::join!(work.instrument(debug_span!("command", op)), send).0 {
            return;
        }
    }
}

/// The volume whose files `request` reads or writes. An operator's command has none, and its failure is not counted.
fn volume_accessed(request: &Request, open: &Open) -> Option<VolumeName> {
    match request {
        Request::File(name, ..)
        | Request::InSession(name, ..)
        | Request::Transaction(TransactionRequest::Begin(name, _)) => Some(name.clone()),
        Request::InTransaction(..) | Request::Transaction(_) => {
            open.access().ok().map(|(volume, _)| volume.name().clone())
        }
        _ => None,
    }
}

pub struct Exchange<'a> {
    pub input: &'a mut BufReader<OwnedReadHalf>,
    /// While this is so, the connection cannot carry another request.
    pub unread_body: bool,
    pub replies: mpsc::Sender<Reply>,
}

impl Exchange<'_> {
    /// Tells the command of the bytes that long work comes through.
    fn progress(&self) -> impl Fn(u64) + Sync + use<> {
        let (total, replies) = (AtomicU64::new(0), self.replies.clone());
        move |bytes| _ = replies.try_send(Reply::Progress(total.fetch_add(bytes, Relaxed) + bytes))
    }

    /// Does such work, for as long as the command is there.
    async fn while_attended<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            done = work => Ok(done),
            () = self.replies.closed() => Err(Error::failed("the command has gone")),
        }
    }

    async fn handle(
        &mut self,
        (services @ Services { host, mounts, .. }, open): (&Services, &mut Open),
        mut request: Request,
        caller: Option<UCred>,
    ) -> Result<Reply> {
        request.entity().map_or(Ok(()), |entity| caller::resolve(entity, caller))?;
        let volume = async |name| host.volume(&name).await.explain();
        match request {
            Request::Status => return Ok(Reply::Status(host.status().await)),
            Request::Invite(terms) => {
                return host.invite(terms).await.explain().map(Reply::Token);
            }
            Request::PrepareRemoval(node) => {
                return host.prepare_removal(&node).await.explain().map(Reply::Risks);
            }
            Request::RemoveNode(node, force) => host.remove_node(&node, force).await.explain()?,
            Request::Grant(name, node, grant) => host.grant(name, &node, grant).await.explain()?,
            Request::Check(name) => {
                let volume = volume(name).await?;
                return self
                    .while_attended(volume.check(&self.progress()))
                    .await
                    .map(Reply::Checked);
            }
            Request::Backup(path) => {
                let directories = (&services.directory, Directory::new(path));
                self.while_attended(backup::create(host, directories, &self.progress())).await??
            }
            Request::Pause(peer, pause) => host.pause(&peer, pause).await.explain()?,
            Request::CreateVolume(name, nodes) => {
                host.create_volume(name, &nodes).await.explain()?
            }
            Request::AddReplica(name, node, only, cache) => {
                host.add_replica(name, &node, only.as_deref(), cache).await.explain()?
            }
            Request::RemoveReplica(name, node) => {
                host.remove_replica(name, &node).await.explain()?
            }
            Request::BeginEmpty(name) => host.begin_empty(name).await.explain()?,
            Request::Section(name, path) => host.declare_section(name, path).await.explain()?,
            Request::Home(name, node, force) => {
                host.move_home(name, &node, force).await.explain()?
            }
            Request::Pin(name, path, pin) => {
                host.check_entitlement(&name).explain()?;
                let (volume, path) = inside_grafts(volume(name).await?, path).await;
                if pin { volume.pin(path).await } else { volume.unpin(path).await }.explain()?;
            }
            Request::Sync(name, wait) => {
                host.check_entitlement(&name).explain()?;
                volume(name).await?.sync(wait).await.explain()?
            }
            Request::Forget(name, entity, path) => {
                let (volume, path) = inside_grafts(volume(name).await?, path).await;
                return volume.forget(&entity, &path).await.explain().map(Reply::Count);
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
            Request::Share(name, entity, Some(nodes)) => {
                host.share(name, entity, &nodes).await.explain()?
            }
            Request::Share(name, entity, None) => host.unshare(name, entity).await.explain()?,
            Request::Graft(inner, outer, Some(path)) => {
                host.graft(inner, outer, path).await.explain()?
            }
            Request::Graft(inner, outer, None) => host.ungraft(inner, outer).await.explain()?,
            Request::RevokeBearer(id) => host.revoke_bearer(id).await.explain()?,
            Request::InSession(name, access, path, request, token) => {
                let volume = volume(name).await?;
                let carried = volume.resume(token.as_deref()).explain()?;
                let reply = self
                    .handle_file(
                        volume.clone(),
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
            Request::Transaction(request) => return open.handle(services, request, caller).await,
            Request::InTransaction(path, request) => {
                let (volume, access) = open.access()?;
                return self.handle_file(volume, &access, path, request).await;
            }
            Request::Unmount(path) => mounts.unmount(path.as_ref()).await?,
            Request::File(name, access, path, request) => {
                return self.handle_file(volume(name).await?, &access, path, request).await;
            }
        }
        Ok(Reply::Done)
    }
}

/// Where `path` leads, as far as that can be told now. These commands must work with no replica that is new enough.
async fn inside_grafts(volume: Arc<Volume>, path: Path) -> (Arc<Volume>, Path) {
    let access = Access::glance();
    volume.clone().locate(&access, path.clone(), Last::Enter).await.unwrap_or((volume, path))
}
