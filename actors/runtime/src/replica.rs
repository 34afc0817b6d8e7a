//! The replica actor: the one writer of a volume's local replica.
//!
//! Commands pile up while a commit is syncing, and the next commit takes them all. Any storage
//! error ends the actor, and its successor starts from what is durable.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::Members,
    message::Refusal,
    replica::{Bounds, ChangeNotice, Command, Outcome, Replica},
    seed::Seed,
};
use pawl_storage::{
    backend::MetadataBackend,
    body::{ChunkLease, Chunks},
    codec,
    model::{NodeName, VolumeId},
    replica::Reader,
};
use ractor::{Actor, ActorRef};
use tokio::sync::{oneshot, watch};
use tracing::error;

use crate::{
    env::{self, wall_clock},
    tasks::{
        ActorResult,
        mailbox::{Mailbox, Place},
        threads::blocking,
    },
    timing::within,
};

/// The bytes of the commands that wait, and so of one commit. Each command counts for at least a 256th of that.
const MAILBOX_BYTES: u32 = 8 << 20;
const MIN_COMMAND_BYTES: usize = MAILBOX_BYTES as usize / 256;
const COLLECT_INTERVAL: Duration = Duration::from_secs(1);

/// A command that takes longer than this is stuck behind a stalled disk, or a huge merge.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

/// A replica that is open.
#[derive(Clone)]
pub struct Running {
    pub reader: Reader,
    pub notice: ChangeNotice,
    mailbox: Arc<Mailbox<Message>>,
}

/// The local replica, while there is one and its actor runs.
pub type Published = watch::Sender<Option<Running>>;

impl Running {
    /// Queues `command` for the next commit, and returns its outcome after that commit. The lease on its bodies lasts until the commit, even if the caller leaves.
    pub async fn submit(
        &self,
        command: Command,
        lease: Option<ChunkLease>,
    ) -> Result<Outcome, Refusal> {
        let (reply, outcome) = oneshot::channel();
        let weight = size_of_command(&command).max(MIN_COMMAND_BYTES);
        let submit = async {
            let work =
                |place| Message::Run(Box::new((command, Waiter { reply, lease, _place: place })));
            self.mailbox.send(weight, work).await;
            outcome.await.unwrap_or(Err(Refusal::NoReplica))
        };
        within(COMMAND_TIMEOUT, submit).await
    }
}

/// About how many bytes `command` adds to a commit.
fn size_of_command(command: &Command) -> usize {
    match command {
        Command::Deliver(updates)
        | Command::WriteBehind(updates)
        | Command::Reconcile { updates, .. } => codec::size(updates),
        Command::Write(_, draft) => codec::size(&draft.changes),
        Command::Stage { page, .. } => codec::size(page),
        Command::Decide(request) => codec::size(request),
        Command::Certify(submission, _) => codec::size(&*submission.2),
        _ => 0,
    }
}

#[derive(Clone)]
pub struct ReplicaActor {
    pub volume: VolumeId,
    pub node: NodeName,
    pub members: watch::Receiver<Members>,
    pub backend: Arc<dyn MetadataBackend>,
    pub bounds: Bounds,
    pub chunks: Chunks,
    pub published: Published,
}

pub enum Message {
    /// From the mediator, a reconciler or the server: a command for the next commit.
    Run(Box<(Command, Waiter)>),
    /// Sent by the actor to itself, so it arrives behind all the commands already waiting.
    Commit,
    /// Sent by the actor to itself, at intervals for as long as the replica keeps changing.
    Collect,
}

pub struct Waiter {
    reply: oneshot::Sender<Result<Outcome, Refusal>>,
    lease: Option<ChunkLease>,
    _place: Place,
}

pub struct State {
    /// `None` only while a commit has it on another thread.
    replica: Option<Replica>,
    group: Vec<(Command, Option<Waiter>)>,
    /// Whether the group has a step of collection.
    collecting: bool,
    /// Whether a [`Message::Collect`] is on its way.
    will_collect: bool,
    published: Published,
}

impl Drop for State {
    fn drop(&mut self) {
        self.published.send_replace(None);
    }
}

impl Actor for ReplicaActor {
    type Msg = Message;
    type State = State;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> ActorResult<State> {
        let Self { volume, node, members, backend, bounds, chunks, published } = self.clone();
        let members = members.borrow().clone();
        let seed = Seed::new(env::random());
        let open = move || Replica::open((volume, node), members, (backend, chunks), bounds, seed);
        let replica = blocking(open).await?;
        myself.cast(Message::Collect)?;
        let (reader, notice) = (replica.reader().clone(), replica.notice().clone());
        let mailbox = Arc::new(Mailbox::new(myself, MAILBOX_BYTES));
        published.send_replace(Some(Running { reader, notice, mailbox }));
        let replica = Some(replica);
        Ok(State { replica, group: Vec::new(), collecting: false, will_collect: true, published })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> ActorResult {
        let work = match message {
            Message::Run(run) => {
                let (command, waiter) = *run;
                (command, Some(waiter))
            }
            Message::Collect => {
                (state.collecting, state.will_collect) = (true, false);
                (Command::Collect, None)
            }
            Message::Commit => return self.commit_and_schedule(&myself, state).await,
        };
        if state.group.is_empty() {
            myself.cast(Message::Commit)?;
        }
        state.group.push(work);
        Ok(())
    }
}

impl ReplicaActor {
    /// Commits the group, and schedules the next step of collection unless the replica has come to rest.
    async fn commit_and_schedule(
        &self,
        myself: &ActorRef<Message>,
        state: &mut State,
    ) -> ActorResult {
        let revision = |state: &State| state.replica.as_ref().map(|it| it.notice().revision);
        let before = revision(state);
        let has_collected = std::mem::take(&mut state.collecting);
        let only_collected = has_collected && state.group.len() == 1;
        // What became due during a long pass of collection takes another pass.
        let was_busy = state.replica.as_ref().is_some_and(Replica::has_backlog);
        let backlog = self.commit(state).await?;
        let is_at_rest = only_collected && !backlog && !was_busy && revision(state) == before;
        if !is_at_rest && !std::mem::replace(&mut state.will_collect, true) {
            let rest = if backlog && has_collected { Duration::ZERO } else { COLLECT_INTERVAL };
            myself.send_after(rest, || Message::Collect);
        }
        Ok(())
    }

    /// Commits the group, publishes the new state and answers the waiters. Returns whether collection has more to do.
    async fn commit(&self, state: &mut State) -> ActorResult<bool> {
        let mut replica = state.replica.take().ok_or("the replica was lost in a commit")?;
        let (mut commands, mut waiters): (Vec<_>, Vec<_>) = state.group.drain(..).unzip();
        let members = self.members.borrow().clone();
        if members != *replica.notice().members {
            commands.insert(0, Command::Members(members));
            waiters.insert(0, None);
        }
        // The waiters go along, so that their leases outlive the commit if the actor is killed.
        let (replica, outcomes, waiters) = blocking(move || {
            let outcomes = replica.handle(commands, wall_clock());
            (replica, outcomes, waiters)
        })
        .await;

        let outcomes = match outcomes {
            Ok(outcomes) => outcomes,
            Err(error) => {
                self.published.send_replace(None);
                for waiter in waiters.into_iter().flatten() {
                    waiter.reply.send(Err(Refusal::Failed(error.to_string()))).ok();
                }
                return Err(error.into());
            }
        };
        self.published.send_if_modified(|running| {
            let stale = running.as_mut().filter(|running| running.notice != *replica.notice());
            stale.map(|running| running.notice = replica.notice().clone()).is_some()
        });
        for (outcome, waiter) in outcomes.into_iter().zip(waiters) {
            if let Some((origin, reason)) = &outcome.rejected {
                let node = &origin.author.node;
                error!(%node, ?reason, "refused an update; was that node cloned while it ran?");
            }
            if let Some(Waiter { reply, lease, .. }) = waiter {
                if let Some(lease) = lease
                    && outcome.complete
                {
                    lease.commit();
                }
                reply.send(Ok(outcome)).ok();
            }
        }
        Ok(state.replica.insert(replica).has_backlog())
    }
}
