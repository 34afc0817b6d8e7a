//! Resolving conflicts by the node's own configuration (thesis §3.2).
//!
//! Two nodes that merge the same versions in the same way write the same bytes, which is no conflict. If they do not, the
//! conflict between their results is left to a person. So resolving always terminates.

mod external;
mod text;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_protocol::plan::Keep;
use pawl_runtime::{Access, Host, Volume, blocking};
use pawl_storage::model::{Content, Item, Kind, Path, Tag, VolumeName};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::{
    config::{Merge, Resolver, Resolvers},
    error::{Error, Explain, Result, bail, failed},
};

const INTERVAL: Duration = Duration::from_millis(500);
/// Larger files are left to a person.
const MAX_BYTES: u64 = 16 << 20;
const ENTITY: &str = "resolver";

/// Identifies a conflict: its path, and the tags of its versions.
type Conflict = (VolumeName, Path, Vec<Tag>);

/// Polls the node's own replicas for conflicts, and tries to resolve each once per run of the node.
pub async fn run(host: Arc<Host>, mut resolvers: Resolvers) {
    resolvers.retain(|_, resolver| !resolver.paths.is_empty());
    let Ok(entity) = ENTITY.parse() else { unreachable!("{ENTITY} is a valid name") };
    let mut tried = BTreeSet::new();
    let access = Access { entity, wait: Duration::ZERO, ..Access::default() };
    while !resolvers.is_empty() {
        let mut remaining = BTreeSet::<Conflict>::new();
        for volume in host.volumes.all() {
            let conflicts = volume.local_conflicts().await.inspect_err(|error| {
                if !error.is_temporary() {
                    warn!(volume = %volume.name(), "cannot look for conflicts: {error}");
                }
            });
            for (path, items) in conflicts.unwrap_or_default() {
                let found = resolvers.iter().find(|(_, it)| it.is_for(volume.name(), &path));
                let Some((name, resolver)) = found else { continue };
                let tags = items.iter().flat_map(|item| &item.content).map(Content::tag).collect();
                let conflict = (volume.name().clone(), path.clone(), tags);
                if !tried.contains(&conflict) {
                    let resolved = resolve(&volume, &access, resolver, &conflict, &items).await;
                    let volume = volume.name();
                    match resolved {
                        Ok(()) => info!(%volume, %path, resolver = ?name, "resolved a conflict"),
                        Err(error) if error.is_temporary() => continue,
                        Err(error) => {
                            warn!(%volume, %path, resolver = ?name, "left a conflict: {error}")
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
    volume: &Arc<Volume>,
    access: &Access,
    resolver: &Resolver,
    (_, path, tags): &Conflict,
    items: &[Item],
) -> Result {
    let is_by_resolver =
        |item: &Item| item.origin.as_ref().is_some_and(|it| it.author.entity == access.entity);
    if items.iter().all(is_by_resolver) {
        bail!("it is between the results of resolvers");
    } else if items.iter().any(|item| item.kind() != Kind::File) {
        bail!("it is not between regular files");
    }
    let read = async |content: Content| {
        if content.size() > MAX_BYTES {
            return Err(too_large());
        }
        let mut download = volume.download(access, path.clone(), content);
        let mut whole = Vec::new();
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
        let base = base.clone();
        let loser = read(content).await?;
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
    let store = move || builder.write(&merged.unwrap_or_default()).and_then(|()| builder.finish());
    let (content, lease) = blocking(store).await.explain()?;
    let keep = Keep::Merge(content, tags.clone());
    volume.resolve(access, path.clone(), keep, Some(lease)).await.explain()
}

fn too_large() -> Error {
    failed!("a version has more than {} MiB", MAX_BYTES >> 20)
}
