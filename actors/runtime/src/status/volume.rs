//! The status of one volume.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use pawl_protocol::{acknowledgement::has_acknowledged, catalog::Catalog, gc_hold, view::View};
use pawl_storage::{
    Result,
    body::Cache,
    model::{Interest, Path, SectionId},
    replica::Counts,
};

use super::reach::Reach;
use crate::{
    report::{
        shapes::{ReplicaStatus, StoreStatus, ViewStatus, VolumeStatus},
        transactions::TransactionState,
    },
    volume::{Volume, single_copies},
};

pub fn status(volume: &Volume, reach: Reach) -> VolumeStatus {
    let membership = volume.router.membership();
    let sections = volume.router.sections().clone();
    let replicas = reach.replicas.iter().map(|replica| {
        let id = &replica.id;
        let estimate = volume.router.estimate(*id);
        let lag = volume.probe_report.borrow().lags.get(id).copied();
        ReplicaStatus {
            node: replica.name.clone(),
            only: match &membership.of(*id).interest {
                Interest::All => None,
                Interest::Only(ids) => Some(paths_of(volume, ids.iter().copied())),
            },
            cache_bytes: membership.of(*id).cache,
            up: estimate.up == Some(true),
            state: replica.state,
            cause: replica.refusal.as_ref().map(ToString::to_string),
            backlog: replica.backlog(),
            selected: volume.router.selected() == Some(*id) && !estimate.is_down(),
            availability_seconds: estimate.availability().map(|time| time.as_secs_f64()),
            lag_seconds: lag.map_or(0.0, |lag| lag.as_secs_f64()),
        }
    });
    let replicas = replicas.collect();
    let sections = paths_of(volume, sections.ids().skip(1));
    let (single_copy_updates, single_copy_age) = single_copies::measure(volume);
    let last_switch = volume.router.switches.last();
    let transactions = volume.transactions.statuses();
    let count = |states: &[_]| transactions.iter().filter(|it| states.contains(&it.state)).count();
    let saved_files = volume.caches.saved_files();
    let shared = volume.mediator.sharing.all();
    let locks = volume.locks.policy();
    let mut lock_waits = volume.locks.statuses();
    lock_waits.retain(|lock| lock.wait.is_some());
    let unseen = View::default();
    volume.client.read(|client| {
        let entities = BTreeSet::from_iter(client.views().keys().chain(shared.keys()));
        let views = entities.into_iter().map(|entity| {
            let view = client.views().get(entity).unwrap_or(&unseen);
            let seen_at = view.replicas();
            let seen_at = reach.replicas.iter().filter(|it| seen_at.contains(&it.id));
            let shared_by = shared.get(entity).into_iter().flatten();
            ViewStatus {
                volume: volume.name.clone(),
                entity: entity.clone(),
                entries: view.len(),
                overflowed: view.has_overflowed(),
                floor: view.floor().len(),
                fixed: client.fixed().count(entity),
                shared_by: shared_by.map(|(_, name)| name.clone()).collect(),
                seen_at: seen_at.map(|it| it.name.clone()).collect(),
            }
        });
        let ordinary = client.journal().iter().filter(|entry| entry.work.is_ordinary);
        VolumeStatus {
            name: volume.name.clone(),
            replicas,
            keepers: reach.keepers,
            reachable_keepers: reach.serving_keepers,
            single_copy_updates,
            single_copy_seconds: single_copy_age.as_secs_f64(),
            last_switch,
            local: None,
            sections,
            grafts: Vec::new(),
            locks,
            lock_waits,
            views: views.collect(),
            outbox: client.outbox().len() + saved_files,
            pending_transactions: count(&[TransactionState::Pending, TransactionState::Resolving]),
            invalid_transactions: count(&[TransactionState::Invalid]),
            pending_writes: ordinary.filter(|entry| entry.is_waiting()).count(),
        }
    })
}

fn paths_of(volume: &Volume, sections: impl Iterator<Item = SectionId>) -> Vec<String> {
    let known = volume.router.sections();
    let paths = BTreeSet::from_iter(sections.map(|section| known.path(section)));
    paths.iter().map(Path::to_string).collect()
}

/// The status of the local replica, or `None` if the node has none. Blocks.
pub fn store_status(volume: &Volume, catalog: &Catalog) -> Result<Option<StoreStatus>> {
    let Ok(running) = volume.server.replica.running() else { return Ok(None) };
    let state = running.reader.state();
    let members = &running.notice.members;
    if members.scope.interest == Interest::NONE {
        return Ok(None);
    }
    let knowledge = &state.knowledge;
    let counts = knowledge.counts();
    let gc_holds = state.gc_holds()?;
    let holds_back = |id| {
        let shared = knowledge.frontier().among(&members.shared_with(id));
        (counts != Counts::default() && !has_acknowledged(knowledge, id, &shared))
            || gc_holds.iter().any(|slot| gc_hold::belongs_to(&slot.name, id))
    };
    let waited_for = catalog.nodes.iter().filter(|(id, _)| holds_back(**id));
    let mut collection_waits_for = Vec::from_iter(waited_for.map(|(_, node)| node.name.clone()));
    collection_waits_for.sort();
    Ok(Some(StoreStatus {
        ready: knowledge.ready.covers(&members.scope.interest),
        backlog: volume.server.catch_up.backlog(knowledge, members),
        imprecise: paths_of(volume, knowledge.precision().imprecise.into_iter()),
        pinned: volume.client.read(|client| client.pins().iter().map(Path::to_string).collect()),
        cached_bytes: volume.server.cache.get().map_or(0, Cache::bytes),
        conflicts: volume.conflict_counter.count(&state)?,
        tombstones: counts.object_tombstones + counts.name_tombstones,
        log: counts.log,
        history_bytes: state.history_bytes(),
        scrub_errors: volume.server.damage.errors.load(Relaxed),
        scrub_repairs: volume.server.damage.repairs.load(Relaxed),
        damaged_files: volume.server.damage.files.lock().len(),
        collection_waits_for,
    }))
}
