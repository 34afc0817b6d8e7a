//! The node's end of the control socket.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use pawl_runtime::{Access, Host, Interface, Last, Metrics, Reason, Volume, Volumes};
use pawl_storage::model::{Path, VolumeName};
use pawl_transport::frame::{self, FrameError, MAX_FRAME};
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

use super::{
    HEARTBEAT, Reply, Request, TransactionRequest, caller,
    greeting::{self, Purpose},
    restarts::{self, Restarts},
    transactions::Open,
};
use crate::{
    backup,
    directory::{Directory, SocketPath},
    error::{Error, Explain, Result, bail, failed},
    mount::Mounts,
    transactions::Transactions,
};

/// Further commands are turned away.
const MAX_CONNECTIONS: usize = 512;

/// How many pieces of a file are fetched ahead of a reader.
const READ_AHEAD: usize = 8;

/// The parts of a node that serve commands.
#[derive(Clone)]
pub struct Services {
    pub directory: Directory,
    pub host: Arc<Host>,
    pub mounts: Arc<Mounts>,
    pub transactions: Arc<Transactions>,
    pub metrics: Metrics,
    pub restarts: Option<Arc<Restarts>>,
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

    pub async fn serve(self, services: Services) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = self.listener.accept() => match accepted {
                    Ok((mut stream, _)) if let Some(error) = refusal(&stream, connections.len()) => {
                        if let Some(reason) = error.reason {
                            services.host.failures.record(None, Interface::Cli, reason, &error);
                        }
                        timeout(HEARTBEAT, frame::write(&mut stream, &Reply::Failed(error))).await.ok();
                    }
                    Ok((stream, _)) => {
                        connections.spawn(serve_connection(stream, services.clone()));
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

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.socket.path).ok();
    }
}

/// Returns why a new connection must be refused, if it must. The user check backs up the socket's mode: whoever
/// commands a node can read its volumes, and write files as its user.
fn refusal(stream: &UnixStream, connections: usize) -> Option<Error> {
    if !stream.peer_cred().is_ok_and(|caller| [0, geteuid().as_raw()].contains(&caller.uid())) {
        return Some(failed!("only root and the user that the node runs as may command it"));
    }
    let message = format_args!("the node is serving {MAX_CONNECTIONS} commands already; try again");
    (connections >= MAX_CONNECTIONS).then(|| Error::temporary(message).because(Reason::Overloaded))
}

async fn serve_connection(stream: UnixStream, services: Services) {
    let mut open = Open::default();
    serve_requests(stream, &services, &mut open).await;
    open.abandon().await;
}

/// Serves requests until the command disconnects. There are no timeouts, since a person at a pipe may set the pace.
async fn serve_requests(stream: UnixStream, services: &Services, open: &mut Open) {
    let caller = stream.peer_cred().ok();
    let (input, mut output) = stream.into_split();
    let mut input = BufReader::new(input);
    let greeted = match greeting::receive(&mut input).await {
        Ok(Purpose::Requests) => Ok(None),
        Ok(Purpose::Restart) => restarts::require_possible(services).await.map(Some),
        Err(error) => Err(error),
    };
    let restart = match greeted {
        Ok(restart) => restart,
        Err(error) => {
            frame::write(&mut output, &Reply::Failed(error)).await.ok();
            return;
        }
    };
    frame::write(&mut output, &Reply::Done).await.ok();
    if let Some(restarts) = restart {
        restarts.wanted.notify_one();
        // The end of the connection tells the command that this process no longer serves.
        return std::future::pending().await;
    }
    loop {
        let request: Request = match frame::read(&mut input, MAX_FRAME).await {
            Ok(request) => request,
            Err(FrameError::Io(_)) => return,
            Err(error) => {
                frame::write(&mut output, &Reply::Failed(Error::failed(error))).await.ok();
                return;
            }
        };
        let op = request.op();
        let start = Instant::now();
        let volume = volume_accessed(&request, open);
        let (replies, mut outgoing) = mpsc::channel(READ_AHEAD);
        let mut exchange = Exchange { unread_body: request.has_body(), input: &mut input, replies };
        // A write goes on to its end even if the command has gone, so it is never half done.
        let work = async {
            let handled = exchange.handle(services, open, request, caller).await;
            let reply = handled.unwrap_or_else(Reply::Failed);
            services.metrics.observe_request(Interface::Cli, op, start.elapsed());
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

/// One request, with its body and its replies.
pub struct Exchange<'a> {
    pub input: &'a mut BufReader<OwnedReadHalf>,
    /// While a body is unread, the connection cannot carry another request.
    pub unread_body: bool,
    pub replies: mpsc::Sender<Reply>,
}

impl Exchange<'_> {
    /// Returns a callback that counts processed bytes, and reports their total to the command.
    fn progress(&self) -> impl Fn(u64) + Sync + use<> {
        let total = AtomicU64::new(0);
        let replies = self.replies.clone();
        move |bytes| _ = replies.try_send(Reply::Progress(total.fetch_add(bytes, Relaxed) + bytes))
    }

    /// Runs `work`, and cancels it if the command disconnects.
    async fn while_connected<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            done = work => Ok(done),
            () = self.replies.closed() => bail!("the command has gone"),
        }
    }

    async fn handle(
        &mut self,
        services: &Services,
        open: &mut Open,
        mut request: Request,
        caller: Option<UCred>,
    ) -> Result<Reply> {
        if let Some(entity) = request.entity() {
            caller::resolve(entity, caller)?;
        }
        let Services { directory, host, mounts, transactions, .. } = services;
        let Host { admin, volumes, .. } = &**host;
        let volume = async |name| volumes.named(&name).await.explain();
        match request {
            Request::Status => Ok(Reply::Status(host.status().await)),
            Request::Invite(terms) => admin.invite(terms).await.explain().map(Reply::Token),
            Request::PrepareRemoval(node) => {
                admin.prepare_removal(&node).await.explain().map(Reply::Risks)
            }
            Request::RemoveNode(node, force) => done(admin.remove_node(&node, force).await),
            Request::Grant(name, node, grant) => done(admin.grant(name, &node, grant).await),
            Request::Check(name) => {
                let volume = volume(name).await?;
                self.while_connected(volume.check(&self.progress())).await.map(Reply::Checked)
            }
            Request::Backup(path) => {
                let progress = self.progress();
                let backup = backup::create(host, directory, Directory::new(path), &progress);
                self.while_connected(backup).await?.map(|()| Reply::Done)
            }
            Request::Pause(peer, pause) => done(admin.pause(&peer, pause).await),
            Request::CreateVolume(name, nodes) => done(admin.create_volume(name, &nodes).await),
            Request::AddReplica(name, node, only, cache) => {
                done(admin.add_replica(name, &node, only.as_deref(), cache).await)
            }
            Request::RemoveReplica(name, node) => done(admin.remove_replica(name, &node).await),
            Request::BeginEmpty(name) => done(admin.begin_empty(name).await),
            Request::SetLockPolicy(name, policy) => done(admin.set_lock_policy(name, policy).await),
            Request::Locks(name) => {
                volumes.check_entitlement(&name).explain()?;
                Ok(Reply::Locks(volume(name).await?.locks.list().await))
            }
            Request::BreakLocks(name, path, is_recursive) => {
                volumes.check_entitlement(&name).explain()?;
                let (volume, path) = follow_grafts(volumes, volume(name).await?, path).await;
                let broken =
                    self.while_connected(volume.locks.break_at(path, is_recursive)).await?;
                broken.explain().map(Reply::Broken)
            }
            Request::Section(name, path) => done(admin.declare_section(name, path).await),
            Request::Home(name, node, force) => done(admin.move_home(name, &node, force).await),
            Request::Pin(name, path, pin) => {
                volumes.check_entitlement(&name).explain()?;
                let (volume, path) = follow_grafts(volumes, volume(name).await?, path).await;
                done(if pin { volume.pins.pin(path).await } else { volume.pins.unpin(path).await })
            }
            Request::Sync(name, wait) => {
                volumes.check_entitlement(&name).explain()?;
                done(volume(name).await?.sync(wait).await)
            }
            Request::Forget(name, entity, path) => {
                let (volume, path) = follow_grafts(volumes, volume(name).await?, path).await;
                volume.forget(&entity, &path).await.explain().map(Reply::Count)
            }
            Request::Export(name, entity) => {
                volume(name).await?.export(&entity).await.explain().map(Reply::Token)
            }
            Request::Import(name, entity, token) => {
                done(volume(name).await?.import(&entity, &token).await)
            }
            Request::CreateBearer(name, read_only) => {
                admin.create_bearer(name, read_only).await.explain().map(Reply::Token)
            }
            Request::Bearers(only) => {
                let mut bearers = admin.bearers();
                if let Some(name) = only {
                    bearers.retain(|bearer| bearer.volume == name);
                    volume(name).await?;
                }
                Ok(Reply::Bearers(bearers))
            }
            Request::Share(name, entity, Some(on)) => done(admin.share(name, entity, &on).await),
            Request::Share(name, entity, None) => done(admin.unshare(name, entity).await),
            Request::Graft(inner, outer, Some(path)) => done(admin.graft(inner, outer, path).await),
            Request::Graft(inner, outer, None) => done(admin.ungraft(inner, outer).await),
            Request::RevokeBearer(id) => done(admin.revoke_bearer(id).await),
            Request::InSession(name, mut access, path, request, token) => {
                let volume = volume(name).await?;
                let carried = volume.sessions.resume(token.as_deref()).explain()?;
                access.session = Some(carried.clone());
                let reply = self.handle_file(volumes, volume.clone(), &access, path, request).await;
                let (token, _) = volume.sessions.suspend(&carried).await;
                self.replies.send(Reply::View(token)).await.ok();
                reply
            }
            Request::Mount(path, terms, lifetime) => {
                mounts.mount(path.into(), terms, lifetime).await.map(|()| Reply::Done)
            }
            Request::Transaction(request) => open.handle(host, transactions, request, caller).await,
            Request::InTransaction(path, request) => {
                let (volume, access) = open.access()?;
                self.handle_file(volumes, volume, &access, path, request).await
            }
            Request::Unmount(path) => mounts.unmount(path.as_ref()).await.map(|()| Reply::Done),
            Request::File(name, access, path, request) => {
                self.handle_file(volumes, volume(name).await?, &access, path, request).await
            }
        }
    }
}

/// Turns the outcome of a request that returns nothing into its reply.
fn done(outcome: impl Explain<()>) -> Result<Reply> {
    outcome.explain().map(|()| Reply::Done)
}

/// Returns the volume and path that `path` leads to through graft points. If the lookup fails it returns its arguments,
/// because `pin` and `view forget` must work even when no replica is new enough.
async fn follow_grafts(volumes: &Volumes, volume: Arc<Volume>, path: Path) -> (Arc<Volume>, Path) {
    let access = Access::eventual();
    let located = volumes.locate(volume.clone(), &access, path.clone(), Last::Enter).await;
    located.unwrap_or((volume, path))
}
