//! What `pawl put`, `pawl get` and their like ask of a volume.

use std::{collections::BTreeMap, sync::Arc};

use pawl_protocol::plan::FileError;
use pawl_runtime::{Access, AccessError, Volume};
use pawl_storage::{
    body::ChunkLease,
    model::{Attributes, Content, Kind, Path},
    replica::Listing,
};

pub type Result<T = ()> = std::result::Result<T, AccessError>;

/// The bytes and the mode of each file, by its path.
pub type Tree = BTreeMap<String, (Vec<u8>, u32)>;

pub fn path(text: &str) -> Path {
    Path::parse(text).unwrap()
}

/// The default terms, for the entity `name`.
pub fn entity(name: &str) -> Access {
    Access { entity: name.parse().unwrap(), ..Access::default() }
}

pub fn upload(volume: &Volume, bytes: &[u8]) -> Result<(Content, ChunkLease)> {
    let mut builder = volume.upload();
    builder.write(bytes)?;
    Ok(builder.finish()?)
}

pub async fn put(volume: &Volume, access: &Access, at: &str, bytes: &[u8]) -> Result {
    volume.room.await_for_upload(bytes.len()).await;
    volume.put(access, (path(at), Kind::File), upload(volume, bytes)?, Attributes::default()).await
}

/// The bytes at a path, if it exists.
pub async fn get(volume: &Arc<Volume>, access: &Access, at: &str) -> Result<Option<Vec<u8>>> {
    let mut download = match volume.open(access, path(at)).await {
        Err(AccessError::File(FileError::NotFound(_))) => return Ok(None),
        opened => opened?.1,
    };
    let mut bytes = Vec::new();
    while let pieces = download.next().await?
        && !pieces.is_empty()
    {
        bytes.extend(pieces.concat());
    }
    Ok(Some(bytes))
}

/// The files of the section at `top`.
pub async fn get_section(volume: &Arc<Volume>, access: &Access, top: &str) -> Result<Tree> {
    let section = volume.stat(access, path(top)).await?.id.section;
    let (mut tree, mut pages) = (Tree::new(), vec![(path(top), Listing::First)]);
    while let Some((directory, listing)) = pages.pop() {
        let (items, next) = volume.list(access, directory.clone(), listing).await?;
        pages.extend(next.map(|next| (directory.clone(), next)));
        for item in items {
            let at = directory.join(&item.name)?;
            if item.kind() == Kind::File {
                let bytes = get(volume, access, &at.to_string()).await?.unwrap();
                tree.insert(at.to_string(), (bytes, item.mode()));
            } else if item.kind() == Kind::Directory && item.id.section == section {
                pages.push((at, Listing::First));
            }
        }
    }
    Ok(tree)
}
