//! Which keys a lock needs.
//!
//! Two nodes can make a file at one name at once, and each owns its own. So a lock takes every object at the name, in the order
//! of their ids, and the first lock on a new file looks for such *rivals*. Usually it asks the replicas in reach: of two nodes
//! that do, at least one finds the other's file. A name at which a locked file has been removed has an owner of its own.
//! There every lock takes the name first, and so follows the holders of all earlier files, in a partition too.

use std::{collections::BTreeSet, sync::Arc};

use futures_util::future::join_all;
use pawl_protocol::{message::Read, planted::Bug, reading::Wanted};
use pawl_storage::{
    model::{Epoch, Kind, LockKey, Name, ObjectId, Occupant, Path, Slot, Vector},
    replica::{Answer, Route},
};

use super::{Hold, LockError, LockManager, LockRequest, acquire, lock::Lock};
use crate::{
    access::Access,
    error::access::Result,
    mediator::Caching,
    timing::{LEAST_WAIT, within},
};

/// How often a lock begins again because other files have come to its name.
const ATTEMPTS: usize = 16;

/// What to lock.
#[derive(Clone, Debug)]
pub enum LockTarget {
    /// A file or a directory, with the name that it was last known to have.
    Object(ObjectId, Option<Slot>),
    /// What is at a path or, if nothing is, its directory.
    Path(Path),
}

/// The keys of a target.
#[derive(Default)]
struct Keys {
    /// Those of the name, if that has an owner, and then those of the objects. Each comes with the epoch of its record as it
    /// was just read.
    held: Vec<(LockKey, Option<Epoch>)>,

    /// Where rivals would be, if the object is so new that there may be unknown ones.
    contested: Option<Route>,
    /// The updates that have made the objects what they are.
    version: Vector,
}

impl Keys {
    /// Adds the keys of `name` in those of `directories` that have a record for it.
    fn add_name(&mut self, directories: &[&Occupant], name: &Name) {
        for directory in directories {
            let key = LockKey { object: directory.id, name: Some(name.clone()) };
            if let Some((record, dot)) = directory.object.ownership(&key) {
                self.version.add(directory.id.section, dot);
                self.held.push((key, Some(record.epoch)));
            }
        }
    }
}

pub async fn acquire(
    manager: &Arc<LockManager>,
    access: &Access,
    target: &LockTarget,
    request: LockRequest<'_>,
) -> Result<Hold, LockError> {
    manager.startup.finish(manager).await?;
    let mut keys = find(manager, access, target).await?;

    for _ in 0..ATTEMPTS {
        let mut locks = load(manager, &keys.held, &keys.version).await?;
        if keys.contested.is_some() && locks.iter().any(|it| !it.notes.lock().has_sought_rivals) {
            let rivals = Box::pin(poll_for_rivals(manager, &keys)).await;
            Box::pin(manager.require(access, &rivals)).await?;
            keys = find(manager, access, target).await?;
            locks = load(manager, &keys.held, &keys.version).await?;
            locks.iter().for_each(|lock| lock.notes.lock().has_sought_rivals = true);
        }
        let mut hold = Hold::new(request);
        for lock in locks {
            let request = request.of_key(&lock);
            hold.add(acquire::acquire(manager, lock, request, access.wait).await?);
        }
        hold.has_stale_caches = manager.catch_up(access, &hold).await?;
        hold.tie_names();
        if !hold.has_stale_caches {
            return Ok(hold);
        }
        keys = find(manager, access, target).await?;
        let held = hold.keys();
        if keys.held.iter().all(|(key, _)| held.contains(key)) {
            hold.keep_turn();
            return Ok(hold);
        }
    }
    Err(LockError::Busy)
}

async fn find(manager: &LockManager, access: &Access, target: &LockTarget) -> Result<Keys> {
    let read = async |route: Route| -> Result<Answer> {
        let mut wanted = Wanted::Lookup(route);
        let read = manager.mediator.consult_replicas(access, &mut wanted, None, Caching::Off);
        Ok(Box::pin(read).await?.1.answers.swap_remove(0))
    };
    Ok(match target {
        LockTarget::Object(object, slot) => {
            let answer = read((*object).into()).await?;
            if answer.dead_end.is_none() && answer.object(*object).is_some() {
                return Ok(keys_at(&answer, Some(*object)));
            }
            // The others that have it open take their turns at its name.
            let mut keys = Keys::default();
            if let Some(Slot { directory, name }) = slot {
                let parent = read((*directory).into()).await?;
                let directories = parent.directories(parent.path.names().len());

                keys.add_name(&directories, name);
            }
            keys.held.push(((*object).into(), None));
            keys
        }
        LockTarget::Path(path) => match read(path.clone().into()).await? {
            answer if answer.target().is_some() => keys_at(&answer, None),
            _ => keys_at(&read(path.parent().into()).await?, None),
        },
    })
}

/// The keys of what `answer` has at its path, of which `own` is the one that the caller knows.
fn keys_at(answer: &Answer, own: Option<ObjectId>) -> Keys {
    let is_wanted = |it: &&Occupant| match own {
        Some(own) if Bug::IgnoreRivals.is_planted() => it.id == own,
        Some(own) => it.id.kind == own.kind,
        None => matches!(it.id.kind, Kind::File | Kind::Directory),
    };
    let objects = Vec::from_iter(answer.shown().filter(is_wanted));

    let is_new = |it: &&Occupant| {
        let created = it.object.ownership(&it.id.into());
        created.is_some_and(|(record, dot)| record.epoch == Epoch::default() && !it.is_stable(dot))
    };
    let version = objects.iter().map(|it| &it.version).sum();
    let mut keys = Keys { version, ..Keys::default() };
    if let Some(name) = answer.path.names().last()
        && !Bug::IgnoreRivals.is_planted()
    {
        keys.add_name(&answer.directories(answer.path.names().len() - 1), name);
        let is_contested = keys.held.is_empty() && objects.iter().any(is_new);
        keys.contested =
            is_contested.then(|| Route { base: answer.root.id, path: answer.path.clone() });
    }
    let epoch_of =
        |it: &Occupant| it.object.ownership(&it.id.into()).map(|(record, _)| record.epoch);
    keys.held.extend(objects.iter().map(|it| (it.id.into(), epoch_of(it))));
    keys
}

/// The locks of `keys`, each with a record that is at least as new as the one that was seen at `version`.
async fn load(
    manager: &LockManager,
    keys: &[(LockKey, Option<Epoch>)],
    version: &Vector,
) -> Result<Vec<Arc<Lock>>> {
    let mut locks = Vec::new();
    for (key, seen) in keys {
        let lock = manager.lock_of(key)?;
        let known = lock.state.lock().ownership().map(|it| it.epoch);
        if known < *seen || seen.is_none() {
            manager.records.read(&lock, version).await?;
        }
        locks.push(lock);
    }
    Ok(locks)
}

/// Returns the versions of the other objects that the replicas in reach have at the name of `keys`.
async fn poll_for_rivals(manager: &LockManager, keys: &Keys) -> Vector {
    let Some(route) = &keys.contested else { return Vector::default() };
    let known = BTreeSet::from_iter(keys.held.iter().map(|(key, _)| key.object));
    let ask = async |replica| {
        let wanted = Wanted::Lookup(route.clone());
        let read = Read { wanted, asked: Vector::default(), gc_hold: None };
        let limit = LEAST_WAIT / 2 + 2 * manager.mediator.router.round_trip(replica);
        let reading = within(limit, manager.mediator.router.ask(replica, read)).await.ok()?;
        let entry = reading.answers.first()?.last()?;
        let rivals = entry.occupants.iter().filter(|it| !known.contains(&it.id));
        Some(rivals.map(|it| &it.version).sum::<Vector>())
    };
    let membership = manager.mediator.router.membership();
    let mut replicas = manager.peers.reachable_replicas();
    replicas.retain(|&replica| membership.of(replica).interest.has(route.base.section));
    join_all(replicas.into_iter().map(ask)).await.into_iter().flatten().sum()
}
