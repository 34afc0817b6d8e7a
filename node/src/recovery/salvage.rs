//! Replacing a damaged metadata store by a copy of what can be read of it. The damaged one is set aside.

use std::{
    fs,
    hash::{BuildHasher, RandomState},
    path::{Path, PathBuf},
    time::SystemTime,
};

use pawl_protocol::{
    catalog::{Catalog, Fact},
    membership::ReplicaScope,
    outbox::Outbox,
};
use pawl_runtime::{Identity, mark_restored};
use pawl_storage::{
    backend::{
        Durability, FjallMetadata, MemoryMetadata, MetadataBackend, RecoveredStore,
        create_directory, sync_directory,
    },
    model::{Author, EntityName, VolumeId},
    replica::{DamagedReplica, Repairer, State, discard_damaged, salvage},
};
use tracing::error;

use crate::{
    directory::Directory,
    error::{Error, Explain, Result},
};

/// Replaces the views, if all of them can be read. Returns whether they could.
pub fn salvage_views(directory: &Directory) -> Result<bool> {
    let path = directory.views_path();
    let (copy, recovered) = copy_readable(&path)?;
    let is_whole = recovered.is_some_and(|recovered| recovered.is_whole());
    drop(copy);
    let finished = if is_whole { replace_by_copy(directory, &path) } else { remove_copy(&path) };
    finished.map(|()| is_whole)
}

/// Replaces the replicas' store. Writes that only a damaged replica had go to its volume's outbox in `views`.
pub fn salvage_replicas(directory: &Directory, views: &FjallMetadata) -> Result {
    let path = directory.replicas_path();
    let identity = directory.identity()?;
    let mut volumes = directory.volumes()?;
    volumes.push(VolumeId::SYSTEM);
    mark_restored(views, &volumes).explain()?;
    let (copy, recovered) = copy_readable(&path)?;
    match recovered {
        Some(recovered) => repair_copy(&copy, &recovered, &volumes, &identity, views),
        None => volumes.iter().try_for_each(|&volume| salvage(volume, None, &copy).map(drop)),
    }
    .explain()?;
    copy.commit(Default::default(), Durability::Synced).explain()?;
    drop(copy);
    replace_by_copy(directory, &path)
}

/// Finishes a replacement of the store at `path` that a crash has interrupted.
pub fn finish_salvage(path: &Path) -> Result {
    let copy = copy_path(path);
    if !path.exists() && copy.exists() {
        fs::rename(&copy, path).map_err(Error::io("rename", &copy))?;
        if let Some(parent) = path.parent() {
            sync_directory(parent).explain()?;
        }
    }
    Ok(())
}

/// Repairs the replicas in `copy` that have lost rows. A volume's only replica is rebuilt, and any other is emptied.
fn repair_copy(
    copy: &FjallMetadata,
    recovered: &RecoveredStore,
    volumes: &[VolumeId],
    identity: &Identity,
    views: &FjallMetadata,
) -> pawl_storage::Result<()> {
    let membership = Membership::read(recovered, identity)?;
    let discarded = discard_damaged(recovered, copy, volumes)?;
    for &volume in volumes {
        let log = match discarded.contains(&volume) {
            true => salvage(volume, Some(recovered), copy)?,
            false => Vec::new(),
        };
        let damaged = DamagedReplica::find(volume, recovered);
        match damaged.filter(|it| membership.is_only_replica(volume, it) && it.has_survivors()) {
            Some(damaged) => {
                for (_, path) in damaged.rebuild(copy, repairer(identity))? {
                    error!(%volume, %path, "a directory has lost its attributes, and is now private");
                }
            }
            None if volume == VolumeId::SYSTEM => {}
            None => views.commit(Outbox::adopt(volume, log), Durability::Synced)?,
        }
    }
    Ok(())
}

fn repairer(identity: &Identity) -> Repairer {
    Repairer {
        author: Author { node: identity.name.clone(), entity: EntityName::machine() },
        seed: RandomState::new().hash_one(identity.id),
        time: SystemTime::now().into(),
    }
}

/// What is left of this node's knowledge of who holds each volume.
struct Membership<'a> {
    identity: &'a Identity,
    catalog: Catalog,
    /// Whether the catalog has lost nothing.
    is_whole: bool,
}

impl<'a> Membership<'a> {
    fn read(recovered: &RecoveredStore, identity: &'a Identity) -> pawl_storage::Result<Self> {
        let damaged = DamagedReplica::find(VolumeId::SYSTEM, recovered);
        let rows = match &damaged {
            Some(damaged) => {
                let rebuilt = MemoryMetadata::default();
                damaged.rebuild(&rebuilt, repairer(identity))?;
                rebuilt.snapshot()
            }
            None => recovered.snapshot(),
        };
        let facts = Fact::all(&State::load(VolumeId::SYSTEM, rows)?)?;
        let catalog = Catalog::of(facts, identity.id, true);
        Ok(Self { identity, catalog, is_whole: damaged.is_none() })
    }

    /// Whether `volume` is known to have no other replica. Peers would take what a rebuilt replica has lost for
    /// deleted, so a gap in the catalog is no proof.
    fn is_only_replica(&self, volume: VolumeId, replica: &DamagedReplica<'_>) -> bool {
        let me = self.identity.id;
        if volume == VolumeId::SYSTEM {
            let is_peer = |&id: &_| id != me && !self.catalog.is_restricted(id);
            return !self.catalog.nodes.keys().any(is_peer) && replica.knows_no_peer();
        }
        match self.catalog.volumes.iter().find(|(name, _)| VolumeId::of(name) == volume) {
            Some((_, location)) => {
                location.membership().0 == [(me, ReplicaScope::FULL)].into()
                    && (self.is_whole || replica.knows_no_peer())
            }
            None => !self.is_whole && replica.knows_no_peer(),
        }
    }
}

/// Copies what can be read of the store at `path`. If that is nothing, the copy is empty.
fn copy_readable(path: &Path) -> Result<(FjallMetadata, Option<RecoveredStore>)> {
    let open_empty = || {
        remove_copy(path)?;
        FjallMetadata::open(&copy_path(path)).explain()
    };
    let copy = open_empty()?;
    match RecoveredStore::read(path, &copy) {
        Err(pawl_storage::Error::Damaged(_)) => {
            drop(copy);
            Ok((open_empty()?, None))
        }
        read => Ok((copy, Some(read.explain()?))),
    }
}

fn remove_copy(path: &Path) -> Result {
    let copy = copy_path(path);
    if copy.exists() {
        fs::remove_dir_all(&copy).map_err(Error::io("remove", &copy))?;
    }
    Ok(())
}

fn replace_by_copy(directory: &Directory, path: &Path) -> Result {
    let quarantine = directory.quarantine_path();
    create_directory(&quarantine).explain()?;
    let mut numbered = (1..).map(|number| quarantine.join(number.to_string()));
    let Some(aside) = numbered.find(|path| !path.exists()) else {
        unreachable!("an endless range")
    };
    fs::rename(path, aside).map_err(Error::io("set aside", path))?;
    sync_directory(&quarantine).explain()?;
    finish_salvage(path)
}

fn copy_path(path: &Path) -> PathBuf {
    path.with_extension("salvaged")
}
