//! What an operator does with locks.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use pawl_protocol::{
    locks::{Asker, LockMessage, LockReply, LockStatus, LockUser, LockWait, Want},
    reading::Wanted,
};
use pawl_storage::{
    model::{Interest, Kind, LockKey, LockMode, NodeId, NodeName, Occupant, Path, Vector},
    replica::{Answer, Listing, Query},
};
use serde::{Deserialize, Serialize};

use super::{LockManager, LockRequest, acquire, changes, lock::Lock};
use crate::{
    access::Access,
    env::uptime,
    error::access::{AccessError, Result},
    mediator::Caching,
};

/// A program that has been refused this long ago, and has not asked again, no longer counts as waiting.
const REFUSAL_MEMORY: Duration = Duration::from_secs(30);

/// The most locks that one node lists.
const MAX_LISTED: usize = 1000;

/// How many records are changed at once.
const CONCURRENCY: usize = 32;

/// The locks of a volume on all nodes.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LockListing {
    /// The files that are locked or wanted.
    pub locks: Vec<LockStatus>,
    /// The nodes that have not answered.
    pub unreached: Vec<NodeName>,
}

/// A key in the tree, with its owner unless that is the home's by default.
type Owned = (LockKey, Option<NodeId>);

impl LockManager {
    /// The files that are locked or wanted on this node, those with the longest wait first.
    pub(crate) fn statuses(&self) -> Vec<LockStatus> {
        let mut statuses =
            Vec::from_iter(self.all().iter().filter_map(|lock| self.status_of(lock)));
        let waited = |it: &LockStatus| it.wait.as_ref().map_or(-1.0, |wait| wait.seconds);
        statuses.sort_by(|a, b| waited(b).total_cmp(&waited(a)));
        statuses.truncate(MAX_LISTED);
        statuses
    }

    fn status_of(&self, lock: &Lock) -> Option<LockStatus> {
        let now = uptime();
        let state = lock.state.lock();
        let mut notes = lock.notes.lock();
        let owner = state.ownership().map(|it| it.owner);
        // A break or a removal has ended the wait for that node.
        notes
            .absence
            .take_if(|it| now > it.last_refused + REFUSAL_MEMORY || owner == Some(self.me()));
        let refused = notes
            .absence
            .iter()
            .flat_map(|it| it.processes.iter().map(|&id| (id, it.first_refused)));
        let waiters = BTreeMap::from_iter(state.waiters().chain(refused));
        let wait = waiters.values().min().map(|&since| LockWait {
            processes: waiters.keys().copied().filter(|&id| id != 0).collect(),
            seconds: now.saturating_sub(since).as_secs_f64(),
            away: notes.absence.as_ref().and_then(|it| self.name_of(it.node)),
        });
        (state.mode().is_some() || wait.is_some()).then(|| LockStatus {
            path: notes.path.as_ref().map(Path::to_string),
            node: self.mediator.node.clone(),
            owner: owner.and_then(|owner| self.name_of(owner)),
            mode: state.mode(),
            holders: state.holders().filter(|&id| id != 0).collect(),
            wait,
        })
    }

    /// Asks every node that may use the volume for its locks.
    pub async fn list(&self) -> LockListing {
        let mut nodes = self.catalog.borrow().users_of(&self.mediator.name);
        nodes.remove(&self.me());
        let ask = async |node| (node, self.peers.call(node, LockMessage::List).await);
        let mut listing = LockListing { locks: self.statuses(), unreached: Vec::new() };
        for (node, reply) in join_all(nodes.into_iter().map(ask)).await {
            match reply {
                Ok(LockReply::Listed(locks)) => listing.locks.extend(locks),
                _ => listing.unreached.extend(self.name_of(node)),
            }
        }
        listing.locks.sort_by(|a, b| (&a.path, &a.node).cmp(&(&b.path, &b.node)));
        listing
    }

    /// Takes what is at `path` from its owner, unless that hands it over. If `is_recursive`, also takes all that is beneath it
    /// from the owners that do not answer. Returns how much was taken from each node.
    pub async fn break_at(
        self: &Arc<Self>,
        path: Path,
        is_recursive: bool,
    ) -> Result<BTreeMap<String, usize>> {
        let mut taken = BTreeMap::<String, usize>::new();
        let mut count =
            |node| *taken.entry(self.mediator.server.peers.name_of(node)).or_default() += 1;
        let home = self.mediator.server.home.borrow().node;
        for (key, _) in self.keys_at(path.clone()).await? {
            let lock = self.lock_of(&key)?;
            self.records.read(&lock, &Vector::default()).await?;
            let user = LockUser { mount: u64::MAX, inode: 0 };
            let request = LockRequest {
                user,
                process: 0,
                mode: LockMode::Exclusive,
                is_holder: false,
                is_interrupted: None,
            };
            if acquire::acquire(self, lock.clone(), request, Duration::ZERO).await.is_err() {
                let owner = lock.state.lock().ownership().map_or(home, |it| it.owner);
                if changes::break_from(self, &lock, owner).await? {
                    count(owner);
                    // If it can be reached, any question has it read the record, and its holders stop at once.
                    let want = Want {
                        asker: Asker::Node(self.me()),
                        mode: LockMode::Shared,
                        waits: false,
                        is_holder: false,
                    };
                    self.peers
                        .call(owner, LockMessage::Ask(acquire::question(&lock, &want)))
                        .await
                        .ok();
                }
            }
        }
        let mut walk = Walk(if is_recursive { vec![Query::list(path)] } else { Vec::new() });
        let mut is_away = BTreeMap::from([(self.me(), false)]);
        while let Some(page) = walk.next(self).await? {
            let mut keys = Vec::new();
            for (key, owner) in page {
                let owner = owner.filter(|&owner| !self.has_left(owner)).unwrap_or(home);
                if let Entry::Vacant(unknown) = is_away.entry(owner) {
                    unknown.insert(self.peers.call(owner, LockMessage::Ping).await.is_err());
                }
                keys.extend(is_away[&owner].then_some(key));
            }
            let take = async |key| {
                let lock = self.lock_of(&key)?;
                self.records.read(&lock, &Vector::default()).await?;
                let owner = lock.state.lock().ownership().map_or(home, |it| it.owner);
                let is_wanted = is_away.get(&owner) == Some(&true) || self.has_left(owner);
                let is_taken = is_wanted && changes::break_from(self, &lock, owner).await?;
                Ok::<_, AccessError>(is_taken.then_some(owner))
            };
            let owners: Vec<_> =
                stream::iter(keys).map(take).buffer_unordered(CONCURRENCY).try_collect().await?;
            owners.into_iter().flatten().for_each(&mut count);
        }
        Ok(taken)
    }

    /// Gives the home all that this node owns outside the sections of `stays`, unless it is locked here.
    pub(crate) async fn hand_on_all(self: &Arc<Self>, stays: &Interest) -> Result {
        let home = self.mediator.server.home.borrow().node;
        if let Err(refusal) = self.peers.call(home, LockMessage::Ping).await {
            let (volume, owner) =
                (self.mediator.name.clone(), self.mediator.server.peers.name_of(home));
            return Err(AccessError::OwnerAway { volume, path: Path::default(), owner, refusal });
        }
        let give = async |(key, owner): Owned| {
            if owner != Some(self.me()) || stays.has(key.object.section) {
                return Ok(());
            }
            changes::give(self, &self.lock_of(&key)?, home).await
        };
        let mut page = Some(self.keys_at(Path::default()).await?);
        let mut walk = Walk(vec![Query::list(Path::default())]);
        while let Some(keys) = page {
            stream::iter(keys).map(give).buffer_unordered(CONCURRENCY).try_collect::<()>().await?;
            page = walk.next(self).await?;
        }
        Ok(())
    }

    /// The keys of what is at `path`, and of its name.
    async fn keys_at(&self, path: Path) -> Result<Vec<Owned>> {
        let answer = self.look_up(Query::at(path)).await?;
        let mut keys = Vec::from_iter(answer.shown().filter(can_be_locked).map(own_key));
        let names = answer.path.names();
        for directory in answer.directories(names.len().saturating_sub(1)) {
            keys.extend(name_keys(directory).filter(|(key, _)| key.name.as_ref() == names.last()));
        }
        if keys.is_empty() {
            self.mediator.existing(&answer)?;
        }
        Ok(keys)
    }

    async fn look_up(&self, query: Query) -> Result<Answer> {
        let (access, mut wanted) = (Access::eventual(), Wanted::Paths(vec![query]));
        let read = self.mediator.consult_replicas(&access, &mut wanted, None, Caching::Off);
        Ok(read.await?.1.answers.swap_remove(0))
    }
}

/// Goes through a tree, a page at a time. It has the listings that are still to be read.
struct Walk(Vec<Query>);

impl Walk {
    /// The keys on the next page.
    async fn next(&mut self, manager: &LockManager) -> Result<Option<Vec<Owned>>> {
        let Some(query) = self.0.pop() else { return Ok(None) };
        let answer = manager.look_up(query.clone()).await?;
        let directories = answer.directories(answer.path.names().len());
        let Some(page) = answer.page.as_ref().filter(|_| !directories.is_empty()) else {
            return Ok(Some(Vec::new()));
        };
        let mut keys = Vec::new();
        if query.listing == Listing::First {
            keys.extend(directories.iter().map(|it| own_key(it)));
            keys.extend(directories.into_iter().flat_map(name_keys));
        }
        self.0.extend(page.next().map(|listing| Query { listing, ..query.clone() }));
        for entry in &page.entries {
            keys.extend(entry.occupants.iter().filter(|it| it.id.kind == Kind::File).map(own_key));
            if entry.directories().next().is_some() || entry.section().is_some() {
                self.0.push(Query::list(query.route.path.join(&entry.name)?));
            }
        }
        Ok(Some(keys))
    }
}

fn can_be_locked(occupant: &&Occupant) -> bool {
    matches!(occupant.id.kind, Kind::File | Kind::Directory)
}

fn with_owner(occupant: &Occupant, key: LockKey) -> Owned {
    let owner = occupant.object.ownership(&key).map(|(record, _)| record.owner);
    (key, owner)
}

fn own_key(occupant: &Occupant) -> Owned {
    with_owner(occupant, occupant.id.into())
}

fn name_keys(directory: &Occupant) -> impl Iterator<Item = Owned> {
    let key = |name| LockKey { object: directory.id, name: Some(name) };
    directory.object.owned_names().map(move |name| with_owner(directory, key(name)))
}
