//! Those who want one lock, in the order in which they have come.

use std::time::Duration;

use pawl_storage::model::{LockMode, NodeId};

/// How long a request that could go ahead lets an earlier one go first. Without a limit, it could be waiting for a holder that
/// in turn waits for it.
const YIELD: Duration = Duration::from_millis(100);

/// How long another node keeps its place without asking again.
const PLACE_KEPT: Duration = Duration::from_secs(1);

/// The most places that other nodes can have in one queue.
const MAX_PLACES: usize = 256;

/// Stands for one cache of a file's bytes: an inode of a mount. The locks of one user exclude each other byte by byte, as on a
/// disk. Between users, a lock covers the whole file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockUser {
    /// The mount, or 0.
    pub mount: u64,
    /// The inode, or 0.
    pub inode: u64,
}

/// Who wants a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    /// A request on this node.
    Local {
        /// Tells it from all other requests.
        ticket: u64,
        /// Whom it is for.
        user: LockUser,
        /// The process that has made it, or 0.
        process: u32,
    },
    /// Another node.
    Node(NodeId),
}

/// One request for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    /// Who asks.
    pub asker: Asker,
    /// For what.
    pub mode: LockMode,
    /// Whether it waits for as long as it takes.
    pub waits: bool,
    /// Whether it has a shared lock already. Those before it may be waiting for that, so it does not wait for them.
    pub is_holder: bool,
}

impl Want {
    fn is_upgrade(&self) -> bool {
        self.is_holder && self.mode == LockMode::Exclusive
    }

    fn is_local(&self) -> bool {
        matches!(self.asker, Asker::Local { .. })
    }
}

struct Place {
    want: Want,
    since: Duration,
    last_asked: Duration,
}

#[derive(Default)]
pub(super) struct Queue(Vec<Place>);

impl Queue {
    /// Gives `want` a place unless it has one, and returns whether it has one now.
    pub fn join(&mut self, want: Want, now: Duration) -> bool {
        self.0.retain(|place| place.want.is_local() || now < place.last_asked + PLACE_KEPT);
        if let Some(place) = self.0.iter_mut().find(|place| place.want == want) {
            place.last_asked = now;
        } else if want.is_local() || self.0.len() < MAX_PLACES {
            self.0.push(Place { want, since: now, last_asked: now });
        } else {
            return false;
        }
        true
    }

    /// Returns whether `want` had a place.
    pub fn leave(&mut self, want: &Want) -> bool {
        self.0.extract_if(.., |place| place.want == *want).count() > 0
    }

    /// Whether `want` need not wait for those before it. `is_beside_holder` says that its user holds the lock.
    pub fn is_turn_of(&self, want: &Want, is_beside_holder: bool, now: Duration) -> bool {
        let Some(index) = self.0.iter().position(|place| place.want == *want) else { return false };
        let conflicts = |earlier: &Place| want.mode.max(earlier.want.mode) == LockMode::Exclusive;
        let has_yielded = now >= self.0[index].since + YIELD;
        want.is_holder
            || !self.0[..index].iter().any(conflicts)
            || (has_yielded && (want.mode == LockMode::Shared || is_beside_holder))
    }

    /// If `want` is an upgrade, returns the upgrade that it must give way to. Other nodes come first, since they need longer
    /// to get here, and would otherwise never succeed.
    pub fn rival_of(&self, want: &Want) -> Option<Want> {
        let upgrades = self.0.iter().map(|place| place.want).filter(Want::is_upgrade);
        let first = upgrades.min_by_key(Want::is_local)?;
        let is_same_user = match (first.asker, want.asker) {
            (Asker::Local { user: one, .. }, Asker::Local { user: other, .. }) => one == other,
            (one, other) => one == other,
        };
        (want.is_upgrade() && !is_same_user).then_some(first)
    }

    /// The places that go along to the next owner. `me` stands for this node's own.
    pub fn export(&self, me: NodeId, next_owner: NodeId) -> Vec<(NodeId, LockMode)> {
        let mut places = Vec::new();
        for Want { asker, mode, .. } in self.0.iter().map(|it| it.want).filter(|it| it.waits) {
            let node = if let Asker::Node(node) = asker { node } else { me };
            if node != next_owner && !places.contains(&(node, mode)) {
                places.push((node, mode));
            }
        }
        places
    }

    /// Takes over the `places` of the last owner. They come after the one local request that ownership was handed over for.
    pub fn import(&mut self, places: &[(NodeId, LockMode)], now: Duration) {
        self.0.retain(|place| place.want.is_local());
        let first = self.0.iter().position(|it| it.want.mode == LockMode::Exclusive);
        let at = first.map_or(0, |index| index + 1);
        let place = |&(node, mode): &_| {
            let want = Want { asker: Asker::Node(node), mode, waits: true, is_holder: false };
            Place { want, since: now, last_asked: now }
        };
        self.0.splice(at..at, places.iter().take(MAX_PLACES).map(place));
    }

    /// Drops the places of other nodes, which are about to ask another owner.
    pub fn keep_only_local(&mut self) {
        self.0.retain(|place| place.want.is_local());
    }

    /// The local requests, each as its process and the time when it came.
    pub fn local(&self) -> impl Iterator<Item = (u32, Duration)> {
        self.0.iter().filter_map(|place| match place.want.asker {
            Asker::Local { process, .. } => Some((process, place.since)),
            Asker::Node(_) => None,
        })
    }
}
