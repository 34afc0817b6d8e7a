//! Resolving conflicts by the node's own configuration (thesis §3.2).
//!
//! Two nodes that merge the same versions in the same way write the same bytes, which is no conflict. If they do not, the
//! conflict between their results is left to a person. So resolving always comes to rest.

mod external;
mod text;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_actors::{
    protocol::plan::Keep,
    runtime::{Access, Host, Volume, blocking},
};
use pawl_storage::model::{Content, Item, Kind, Path, Tag, VolumeName};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::{
    config::{Merge, Resolver, Resolvers},
    error::{Error, Explain, Result},
};

const INTERVAL: Duration = Duration::from_millis(500);
/// Larger files are left to a person.
const MAX_BYTES: u64 = 16 << 20;
const ENTITY: &str = "resolver";

/// A path with its versions.
type Conflict = (VolumeName, Path, Vec<Tag>);

/// Tries each conflict in the node's own replicas, once in each start.
pub async fn attend(host: Arc<Host>, mut resolvers: Resolvers) {
    resolvers.retain(|_, resolver| !resolver.paths.is_empty());
    let (Ok(entity), mut tried) = (ENTITY.parse(), BTreeSet::new()) else { return };
    let access = Access { entity, wait: Duration::ZERO, ..Access::default() };
    while !resolvers.is_empty() {
        let mut remaining = BTreeSet::<Conflict>::new();
        for volume in host.volumes() {
            let conflicts = volume.local_conflicts().await.inspect_err(|error| {
                if !error.is_temporary() {
                    warn!(volume = %volume.name(), "cannot look for conflicts: {error}");
                }
            });
            for (path, items) in conflicts.unwrap_or_default() {
                let Some((name, resolver)) =
                    resolvers.iter().find(|(_, it)| it.is_for(volume.name(), &path))
                else {
                    continue;
                };
                let conflict = (
                    volume.name().clone(),
                    path.clone(),
                    items.iter().flat_map(|item| &item.content).map(Content::tag).collect(),
                );
                if !tried.contains(&conflict) {
                    match resolve((&volume, &access), resolver, &conflict, &items).await {
                        Ok(()) => {
                            info!(volume = %volume.name(), %path, resolver = ?name, "resolved a conflict")
                        }
                        Err(error) if error.is_temporary() => continue,
                        Err(error) => {
                            warn!(volume = %volume.name(), %path, resolver = ?name, "left a conflict: {error}")
                        }
                    }
                }
                remaining.insert(conflict);
            }
        }
        tried = remaining;
        sleep(INTERVAL).await;
    }
}

async fn resolve(
    (volume, access): (&Arc<Volume>, &Access),
    resolver: &Resolver,
    (_, path, tags): &Conflict,
    items: &[Item],
) -> Result {
    if items
        .iter()
        .all(|item| item.origin.as_ref().is_some_and(|it| it.author.entity == access.entity))
    {
        return Err(Error::failed("it is between the results of resolvers"));
    } else if items.iter().any(|item| item.kind() != Kind::File) {
        return Err(Error::failed("it is not between regular files"));
    }
    let read = async |content: Content| {
        (content.size() <= MAX_BYTES).then_some(()).ok_or_else(too_large)?;
        let (mut download, mut whole) =
            (volume.download(access, path.clone(), content), Vec::new());
        while let pieces = download.next().await.explain()?
            && !pieces.is_empty()
        {
            whole.extend(pieces);
        }
        Ok::<_, Error>(Bytes::from(whole.concat()))
    };
    let base = match volume.ancestor(path, items.len()).await.explain()? {
        Some(base) => Some(read(base).await?),
        None => None,
    };

    let mut merged = None;
    for content in items.iter().filter_map(|item| item.content.clone()) {
        let (base, loser) = (base.clone(), read(content).await?);
        merged = Some(match (merged, resolver.merge) {
            (None, _) => loser,
            (Some(winner), Some(Merge::Text)) => {
                text::merge(base, winner, loser, resolver.timeout).await?
            }
            (Some(winner), Some(Merge::Lines)) => text::union(base.as_deref(), &winner, &loser)?,
            (Some(winner), None) => {
                external::merge(resolver, path, [base.unwrap_or_default(), winner, loser]).await?
            }
        });
    }
    let mut builder = volume.upload();
    let (content, lease) = blocking(move || {
        builder.write(&merged.unwrap_or_default()).and_then(|()| builder.finish())
    })
    .await
    .explain()?;
    volume
        .resolve(access, path.clone(), Keep::Merge(content, tags.clone()), Some(lease))
        .await
        .explain()
}

fn too_large() -> Error {
    Error::failed(format_args!("a version has more than {} MiB", MAX_BYTES >> 20))
}
