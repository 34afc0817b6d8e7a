//! A carried session, for as long as one request lasts. `sessions` turns tokens into these, and back.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::{
    carried::{PartialAnswer, Token},
    consistency::Consistency,
    reading::Reading,
    session::Purpose,
};
use pawl_storage::model::{Draft, NodeId, SectionId, Update, Vector};

/// How many answers of stale replicas a request keeps.
const MAX_PARTIAL_ANSWERS: usize = 16;

/// The guarantee that an access needs, and whether it reads or prepares a write.
type Terms = (Consistency, Purpose);

/// A session, for as long as one request lasts.
#[derive(Clone, Debug, Default)]
pub struct Carried(pub(crate) Arc<Mutex<SessionState>>);

#[derive(Debug, Default)]
pub(crate) struct SessionState {
    pub token: Token,
    /// The replica that served the session last.
    pub replica: Option<NodeId>,
    /// The section of that access.
    pub section: Option<SectionId>,
    /// Whether the request's token had markers.
    pub came_with_markers: bool,
    /// The last marker that this node had made when the request came. Replicas are asked about it too.
    pub last_marker: Option<Update>,
    /// Whether `replica` holds that marker.
    pub can_share_marker: bool,
    /// Everything that the session's last write is ordered after.
    pub followed: Vector,
    pub partial_answers: VecDeque<PartialAnswer>,
    /// What earlier holders of a lock have written, which the request must see.
    pub required: Vector,
}

impl SessionState {
    /// Whether `reading` is admitted together with the earlier answers of stale replicas. If not, it joins those answers.
    fn admit_jointly(&mut self, terms: Terms, fresh: &Vector, reading: &Reading) -> bool {
        let mut credited = reading.clone();
        for held in self.partial_answers.iter().filter_map(|answer| answer.credit_for(reading)) {
            credited.witness.held.join(held);
        }
        if self.token.admit(terms, fresh, &credited) {
            return true;
        }
        if let Some(answer) = PartialAnswer::of(reading)
            && !self.partial_answers.contains(&answer)
        {
            self.partial_answers.truncate(MAX_PARTIAL_ANSWERS - 1);
            self.partial_answers.push_front(answer);
        }
        false
    }
}

impl Carried {
    pub(crate) fn new(state: SessionState) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    /// The dots of which a replica must say whether it holds them.
    pub(crate) fn asked(&self) -> Vector {
        let state = self.0.lock();
        let mut asked = state.token.frontier();
        asked.join(&state.last_marker.iter().map(Update::vector).sum());
        asked.join(&state.partial_answers.iter().map(|answer| &answer.shown).sum());
        asked
    }

    pub(crate) fn require(&self, vector: &Vector) {
        self.0.lock().required.join(vector);
    }

    pub(crate) fn required(&self) -> Vector {
        self.0.lock().required.clone()
    }

    pub(crate) fn lamport(&self) -> u64 {
        self.0.lock().token.session.lamport()
    }

    /// Says whether `reading` from `replica` may be used, and records it if so.
    pub(crate) fn admit(
        &self,
        terms: Terms,
        fresh: &Vector,
        replica: NodeId,
        reading: &Reading,
    ) -> bool {
        let state = &mut *self.0.lock();
        let is_admitted = state.token.admit(terms, fresh, reading)
            || (terms.1 == Purpose::Read && state.admit_jointly(terms, fresh, reading));
        if is_admitted {
            let held = &reading.witness.held;
            state.token.expand_markers(&reading.witness);
            state.replica = Some(replica);
            state.section = Some(reading.section());
            state.can_share_marker =
                state.last_marker.as_ref().is_some_and(|marker| held.contains(&marker.vector()));
        }
        is_admitted
    }

    /// Adds the dependencies that order `draft` after what the session has read and written.
    pub(crate) fn order(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        let state = &mut *self.0.lock();
        let witness = &reading.witness;
        // The replica was not asked about the writes that a marker stood for. They are among its causes.
        if state.came_with_markers && !witness.precision.imprecise.contains(&draft.section) {
            draft.depends.join(&witness.causes.within(draft.section));
        }
        state.token.session.order_carried(consistency, draft, reading);
        state.followed = draft.depends.joined(&draft.follows).joined(&witness.held);
    }

    /// Records the session's write. Without a `holder`, a token that named the write would be useless at any other node,
    /// so the session only makes its next write outrank `update`.
    pub(crate) fn record_write(&self, holder: Option<NodeId>, update: &Update) {
        let state = &mut *self.0.lock();
        match holder {
            Some(_) => state.token.session.record_write(update),
            None => state.token.session.outrank(update),
        }
        state.replica = holder.or(state.replica);
    }
}
