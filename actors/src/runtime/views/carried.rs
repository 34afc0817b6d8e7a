//! A carried session, from the token that a request brings to the one that its reply takes away.

use std::{borrow::Cow, collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::{Draft, NodeId, NodeName, SectionId, Update, Vector};

use crate::{
    protocol::{
        carried::{self, PartialAnswer, Token},
        consistency::Consistency,
        reading::Reading,
        session::{Guarantees, Purpose},
    },
    runtime::{Access, AccessError, Volume},
};

/// How many marks are kept for other sessions to use, so that reading does not keep making them.
const MAX_MARKS: usize = 32;
/// How many answers of stale replicas a request keeps.
const MAX_PARTIAL_ANSWERS: usize = 16;
/// In more sections than this, one mark for each would not make a token small.
const FEW_SECTIONS: usize = 8;

/// A session, for as long as one request lasts.
#[derive(Clone, Debug, Default)]
pub struct Carried(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    token: Token,
    /// The replica that has served it last.
    replica: Option<NodeId>,
    /// The section in which that was.
    section: Option<SectionId>,
    /// Whether it came with marks.
    was_folded: bool,
    /// The last mark that this node had made when the request came. Replicas are asked about it too.
    last_mark: Option<Update>,
    /// Whether `replica` holds that mark.
    can_share_mark: bool,
    /// All that its last write comes after.
    followed: Vector,
    partial_answers: VecDeque<PartialAnswer>,
}

impl State {
    /// Whether `reading` will do together with what stale replicas have answered. If not, it is kept among those.
    fn admit_jointly(
        &mut self,
        terms: (Consistency, Purpose),
        fresh: &Vector,
        reading: &Reading,
    ) -> bool {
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
    fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    /// What to ask a replica about.
    pub(crate) fn asked(&self) -> Vector {
        let state = self.0.lock();
        let mut asked = state.token.frontier();
        asked.join(&state.last_mark.iter().map(Update::vector).sum());
        asked.join(&state.partial_answers.iter().map(|answer| &answer.shown).sum());
        asked
    }

    pub(crate) fn lamport(&self) -> u64 {
        self.0.lock().token.session.lamport()
    }

    /// Says whether `reading` from `replica` may be used, and records it if so.
    pub(crate) fn admit(
        &self,
        terms: (Consistency, Purpose),
        fresh: &Vector,
        replica: NodeId,
        reading: &Reading,
    ) -> bool {
        let state = &mut *self.0.lock();
        let is_admitted = state.token.admit(terms, fresh, reading)
            || (terms.1 == Purpose::Read && state.admit_jointly(terms, fresh, reading));
        if is_admitted {
            let held = &reading.witness.held;
            state.token.unfold(&reading.witness);
            state.replica = Some(replica);
            state.section = Some(reading.section());
            state.can_share_mark =
                state.last_mark.as_ref().is_some_and(|mark| held.contains(&mark.vector()));
        }
        is_admitted
    }

    pub(crate) fn order(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        let (state, witness) = (&mut *self.0.lock(), &reading.witness);
        // The replica was not asked about the writes that a mark stood for. They are among its causes.
        if state.was_folded && !witness.precision.imprecise.contains(&draft.section) {
            draft.depends.join(&witness.causes.within(draft.section));
        }
        state.token.session.order_carried(consistency, draft, reading);
        state.followed = draft.depends.joined(&draft.follows).joined(&witness.held);
    }

    /// A token that named a write which no `holder` has would be of no use at any other node. It only
    /// sees to it that the next write outranks that one.
    pub(crate) fn record_write(&self, holder: Option<NodeId>, update: &Update) {
        let state = &mut *self.0.lock();
        match holder {
            Some(_) => state.token.session.record_write(update),
            None => state.token.session.outrank(update),
        }
        state.replica = holder.or(state.replica);
    }
}

impl Volume {
    /// The session that `tokens` stand for together, or a new one. Commas separate them.
    pub fn resume(&self, tokens: Option<&str>) -> Result<Carried, AccessError> {
        let token = tokens.map(|tokens| self.open_tokens(tokens)).transpose()?.unwrap_or_default();
        let last_mark = self.marks.lock().front().cloned();
        Ok(Carried::new(State {
            was_folded: token.has_marks(),
            token,
            last_mark,
            ..State::default()
        }))
    }

    /// One token for all of `tokens`, unless that would be too long for a header.
    pub fn join_tokens(&self, tokens: &str) -> Option<String> {
        let token = self.open_tokens(tokens).ok()?;
        (!token.is_oversized()).then(|| token.close(&self.server.seal(), self.server.volume))
    }

    fn open_tokens(&self, tokens: &str) -> Result<Token, AccessError> {
        let mut all = Token::default();
        for text in tokens.split(',').filter(|text| !text.trim().is_empty()) {
            all.join(&Token::open(&self.server.seal(), self.server.volume, text)?);
        }
        Ok(all)
    }

    /// The token of `carried`, and the replica that has served it or would have.
    pub async fn suspend(&self, carried: &Carried) -> (String, Option<NodeName>) {
        let replica = carried.0.lock().replica.or_else(|| self.router.order().first().copied());
        let name = self
            .router
            .replicas()
            .iter()
            .find(|(id, _)| Some(*id) == replica)
            .map(|(_, name)| name.clone());

        let mut token = carried.0.lock().token.clone();
        let is_wide = token.is_oversized() && token.frontier().sections().len() > FEW_SECTIONS;
        if !is_wide
            && let Some(section) = token.session.crowded()
            && let Some(mark) = self.mark_for(&token, section).await
        {
            token.session.condense(&mark);
        }
        if token.is_oversized() {
            self.fold(&mut token, carried, name.clone()).await;
        }
        (token.close(&self.server.seal(), self.server.volume), name)
    }

    /// Has one mark stand for all of `token` that `replica`, which has served `carried`, holds.
    async fn fold(&self, token: &mut Token, carried: &Carried, replica: Option<NodeName>) {
        let (shared, section) = {
            let state = carried.0.lock();
            let shared = state.last_mark.clone().filter(|_| state.can_share_mark);
            (shared, state.section.unwrap_or(SectionId::ROOT))
        };
        if let Some(mark) = shared {
            let mut folded = token.clone();
            folded.fold(&mark);
            if !folded.is_oversized() {
                *token = folded;
                return;
            }
        }

        // The mark is unchecked, since it need only follow what that replica holds. The rest stays in the token.
        let marker = Carried::new(State { token: token.clone(), ..State::default() });
        let access = Access {
            session: Some(marker.clone()),
            consistency: Consistency::Eventual,
            replica,
            wait: Duration::ZERO,
            ..Access::default()
        };
        if let Ok(mut mark) = self.mark(&access, section).await {
            let state = marker.0.lock();
            // An update leaves out what its writer's earlier updates have followed.
            mark.follows = state.followed.clone();
            *token = state.token.clone();
            token.fold(&mark);
            self.keep_mark(mark);
        }
    }

    /// An empty update that depends on all of `token` in `section`, if some replica has all that.
    async fn mark_for(&self, token: &Token, section: SectionId) -> Option<Update> {
        let frontier = token.session.frontier().within(section);
        let covers = |mark: &&Update| mark.depends.joined(&mark.vector()).contains(&frontier);
        if let Some(mark) = self.marks.lock().iter().find(covers) {
            return Some(mark.clone());
        }
        let session = Some(Carried::new(State { token: token.clone(), ..State::default() }));
        let consistency = Consistency::Session(Guarantees::ALL);
        let mark = self
            .mark(
                &Access { session, consistency, wait: Duration::ZERO, ..Access::default() },
                section,
            )
            .await
            .ok()?;
        self.keep_mark(mark.clone());
        Some(mark)
    }

    fn keep_mark(&self, mark: Update) {
        let mut marks = self.marks.lock();
        marks.truncate(MAX_MARKS - 1);
        marks.push_front(mark);
    }

    /// The terms on which `access` writes at `replica`.
    pub(crate) fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        if access.session.is_none() {
            return Cow::Borrowed(access);
        }
        let entity = match replica == self.server.me {
            true => carried::entity(),
            false => self.client.read(|client| carried::entity_at(replica, client.outbox())),
        };
        Cow::Owned(Access { entity, ..access.clone() })
    }
}
