//! The view GC (thesis §6.2). It deletes the entries of this node's views that every replica has caught up with.
//!
//! 1. Each replica acknowledges what it holds, and its peers enter that in their matrix ([`pawl_protocol::acknowledgement`]).
//!    An update that is in every row of a matrix is *stable*.
//! 2. Half a second after a view has changed, this actor sends a replica the versions that the views have entries for.
//! 3. The replica answers with those of them that are stable by its matrix: [`Message::Stable`].
//! 4. No replica can be too old for those any more, so their entries are deleted. The view's floor rises in their place,
//!    for the sake of replicas that are added or restored later.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    client::Client,
    reading::{Read, Wanted, Witness},
};
use pawl_storage::{
    backend::Durability,
    model::{NodeId, Vector},
};
use ractor::{Actor, ActorRef};

use crate::{
    client::ClientStore,
    router::Router,
    tasks::{
        ActorResult,
        notifier::{IDLE, Notifiers},
        timer::{self, Subtask, Timer},
    },
    timing::within,
    transient::{has_ended, is_transient},
};

const INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct ViewGc {
    pub client: Arc<ClientStore>,
    pub router: Arc<Router>,
    pub notifiers: Arc<Notifiers>,
    /// Counts the entries that are deleted.
    pub collected: metrics::Counter,
}

pub enum Message {
    /// From the client: an entity has read or written something.
    ViewsChanged,
    /// From its timer: it is time to ask the replicas.
    Poll,
    /// From a poll: this is what the matrix of `replica` says of the versions in the views.
    Stable { replica: NodeId, witness: Box<Witness> },
    /// From a poll: no more replicas will be asked.
    PollEnded,
}

#[derive(Default)]
pub struct State {
    timer: Timer,
    poll: Option<Subtask>,
    /// Whether there was nothing to collect, so that the timer is set far ahead.
    is_idle: bool,
}

impl Actor for ViewGc {
    type Msg = Message;
    type State = State;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> ActorResult<State> {
        self.notifiers.views_changed.connect(myself.clone(), || Message::ViewsChanged);
        myself.cast(Message::Poll)?;
        Ok(State::default())
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> ActorResult {
        match message {
            Message::ViewsChanged if state.is_idle => {
                state.is_idle = false;
                state.timer.set(&myself, INTERVAL, Message::Poll);
            }
            // A poll is under way, or will be soon.
            Message::ViewsChanged => {}
            Message::Poll => self.begin_poll(myself, state).await?,
            Message::Stable { replica, witness } => {
                let deleted =
                    self.client.commit(|client| client.collect(replica, &witness)).await?;
                self.collected.increment(deleted as u64);
            }
            Message::PollEnded => {
                state.poll = None;
                state.timer.set(&myself, INTERVAL, Message::Poll);
            }
        }
        Ok(())
    }
}

impl ViewGc {
    async fn begin_poll(&self, myself: ActorRef<Message>, state: &mut State) -> ActorResult {
        self.notifiers.views_changed.rearm();
        let has_transients = self.drop_views_of_ended_processes().await?;
        let ((), ticket) = self.client.change(Durability::Buffered, Client::drop_ceilings);
        self.client.saved(ticket).await?;

        let versions = self.client.read(Client::uncollected);
        state.is_idle = versions.is_empty() && !has_transients;
        if versions.is_empty() {
            state.timer.set(&myself, if state.is_idle { IDLE } else { INTERVAL }, Message::Poll);
        } else {
            state.poll = Some(timer::spawn(poll(self.router.clone(), versions, myself)));
        }
        Ok(())
    }

    /// Returns whether any view belonged to a process, and so must be looked at again soon.
    async fn drop_views_of_ended_processes(&self) -> pawl_storage::Result<bool> {
        let mut entities =
            self.client.read(|client| Vec::from_iter(client.views().keys().cloned()));
        entities.retain(is_transient);
        for entity in entities.iter().filter(|entity| has_ended(entity)) {
            let (_, ticket) = self.client.change(Durability::Buffered, |it| it.retire(entity));
            self.client.saved(ticket).await?;
        }
        Ok(!entities.is_empty())
    }
}

/// Asks the replicas in turn which of `versions` are stable.
async fn poll(router: Arc<Router>, versions: Vector, view_gc: ActorRef<Message>) {
    let read = Read { wanted: Wanted::Paths(Vec::new()), asked: versions, gc_hold: None };
    for replica in router.order() {
        if let Ok(reading) = within(TIMEOUT, router.ask(replica, read.clone())).await {
            // A replica that lacks some of the updates is cut off from replicas that know more, so the next is asked too.
            let has_all = reading.witness.held.contains(&read.asked);
            view_gc.cast(Message::Stable { replica, witness: Box::new(reading.witness) }).ok();
            if has_all {
                break;
            }
        }
    }
    view_gc.cast(Message::PollEnded).ok();
}
