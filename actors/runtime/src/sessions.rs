//! Sessions that travel in tokens: opening the token that a request brings, and making the one that its reply takes away.
//!
//! A token that has grown too long is shortened with a *marker*: an empty update that depends on all that it stands for.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::{carried::Token, consistency::Consistency, planted::Bug, session::Guarantees};
use pawl_storage::model::{NodeName, SectionId, Update};

use crate::{
    access::Access,
    carried::{Carried, SessionState},
    error::access::AccessError,
    mediator::Mediator,
};

/// How many markers are kept for other sessions to use, so that reading does not keep making them.
const MAX_MARKERS: usize = 32;
/// In more sections than this, one marker for each would not make a token small.
const FEW_SECTIONS: usize = 8;

/// Turns one volume's tokens into sessions, and back.
pub struct Sessions {
    mediator: Arc<Mediator>,
    /// The last markers that were made, the newest first.
    markers: Mutex<VecDeque<Update>>,
}

impl Sessions {
    pub(crate) fn new(mediator: Arc<Mediator>) -> Self {
        Self { mediator, markers: Mutex::default() }
    }

    /// Joins the comma-separated `tokens` into one session. Without tokens, starts a new session.
    pub fn resume(&self, tokens: Option<&str>) -> Result<Carried, AccessError> {
        let token = match tokens {
            Some(tokens) if !Bug::IgnoreTokens.is_planted() => self.open_tokens(tokens)?,
            _ => Token::default(),
        };
        let last_marker = self.markers.lock().front().cloned();
        let came_with_markers = token.has_markers();
        let state = SessionState { token, came_with_markers, last_marker, ..Default::default() };
        Ok(Carried::new(state))
    }

    /// Joins `tokens` into one. Returns `None` if any is invalid, or the result would be too long for a header.
    pub fn join_tokens(&self, tokens: &str) -> Option<String> {
        let token = self.open_tokens(tokens).ok()?;
        (!token.is_oversized()).then(|| self.close_token(&token))
    }

    fn close_token(&self, token: &Token) -> String {
        token.close(&self.mediator.server.peers.seal(), self.mediator.server.volume)
    }

    fn open_tokens(&self, tokens: &str) -> Result<Token, AccessError> {
        let server = &self.mediator.server;
        let mut all = Token::default();
        for text in tokens.split(',').filter(|text| !text.trim().is_empty()) {
            all.join(&Token::open(&server.peers.seal(), server.volume, text)?);
        }
        Ok(all)
    }

    /// Returns the token for the reply, and the replica that has served `carried` or else is first choice.
    pub async fn suspend(&self, carried: &Carried) -> (String, Option<NodeName>) {
        let router = &self.mediator.router;
        let replica = carried.0.lock().replica.or_else(|| router.order().first().copied());
        let name = router.replicas().into_iter().find(|it| Some(it.0) == replica).map(|it| it.1);

        let mut token = carried.0.lock().token.clone();
        let is_wide = token.is_oversized() && token.frontier().sections().len() > FEW_SECTIONS;
        if !is_wide
            && let Some(section) = token.session.section_to_condense()
            && let Some(marker) = self.marker_for(&token, section).await
        {
            token.session.condense(&marker);
        }
        if token.is_oversized() {
            self.replace_by_marker(&mut token, carried, name.clone()).await;
        }
        (self.close_token(&token), name)
    }

    /// Replaces the part of `token` that `replica` holds by one marker. `replica` has served `carried`.
    async fn replace_by_marker(
        &self,
        token: &mut Token,
        carried: &Carried,
        replica: Option<NodeName>,
    ) {
        let (last_marker, can_share_marker, section) = {
            let state = carried.0.lock();
            (state.last_marker.clone(), state.can_share_marker, state.section)
        };
        if can_share_marker && let Some(marker) = last_marker {
            let mut shortened = token.clone();
            shortened.replace_by_marker(&marker);
            if !shortened.is_oversized() {
                *token = shortened;
                return;
            }
        }

        // The marker is unchecked, since it need only follow what that replica holds. The rest stays in the token.
        let writer = session_of(token);
        let access = Access {
            session: Some(writer.clone()),
            consistency: Consistency::Eventual,
            replica,
            wait: Duration::ZERO,
            ..Access::default()
        };
        let section = section.unwrap_or(SectionId::ROOT);
        if let Ok(mut marker) = self.mediator.write_marker(&access, section).await {
            let state = writer.0.lock();
            // An update leaves out what its writer's earlier updates have followed.
            marker.follows = state.followed.clone();
            *token = state.token.clone();
            token.replace_by_marker(&marker);
            self.cache_marker(marker);
        }
    }

    /// An empty update that depends on all of `token` in `section`, if some replica has all that.
    async fn marker_for(&self, token: &Token, section: SectionId) -> Option<Update> {
        let frontier = token.session.frontier().within(section);
        let covers = |marker: &&Update| marker.depends.joined(&marker.vector()).contains(&frontier);
        if let Some(marker) = self.markers.lock().iter().find(covers) {
            return Some(marker.clone());
        }
        let session = Some(session_of(token));
        let consistency = Consistency::Session(Guarantees::ALL);
        let access = Access { session, consistency, wait: Duration::ZERO, ..Access::default() };
        let marker = self.mediator.write_marker(&access, section).await.ok()?;
        self.cache_marker(marker.clone());
        Some(marker)
    }

    fn cache_marker(&self, marker: Update) {
        let mut markers = self.markers.lock();
        markers.truncate(MAX_MARKERS - 1);
        markers.push_front(marker);
    }
}

fn session_of(token: &Token) -> Carried {
    Carried::new(SessionState { token: token.clone(), ..SessionState::default() })
}
