//! Writes to a version of a file that no replica has any more.
//!
//! A node that is cut off cannot tell the replicas what it has open. If the file is replaced
//! meanwhile, and its history runs out, the bytes around the writes are gone. The writes themselves
//! are then kept in a file of their own, at their offsets, with holes for the rest.

use pawl_protocol::{
    message::Refusal,
    plan::{Addition, Operation},
};
use pawl_runtime::{AccessError, Obstacle, random};
use pawl_storage::model::{Content, Kind, Name, ObjectId, Slot};
use tracing::error;

use crate::{Caller, Errno, Filesystem, InodeId, Result};

/// How much of a file's name goes into the name of what is salvaged from it.
const MAX_STEM: usize = 200;

/// Whether every replica has answered, and none has the chunks that were asked for.
pub fn is_body_gone(error: &AccessError) -> bool {
    let lacks = |obstacle: &Obstacle| {
        matches!(obstacle, Obstacle::Refused(Refusal::Missing(_) | Refusal::NotHeld))
    };
    match error {
        AccessError::NotRetained(_) => true,
        AccessError::Unavailable(_, obstacles) => {
            !obstacles.0.is_empty() && obstacles.0.iter().all(|(_, obstacle)| lacks(obstacle))
        }
        _ => false,
    }
}

/// Publishes the patch of `id`, which nobody has open, as `.NAME.partial-ID` beside its file.
pub async fn salvage(fs: &Filesystem, caller: Caller, id: InodeId) -> Result {
    let (slot, attributes, patch) =
        fs.inode(id).map(|it| (it.shown.slot.clone(), it.attributes(), it.patch()))?;
    let (Slot { directory, name }, patch) = slot.zip(patch).ok_or(Errno::IO)?;
    let stem = &name.as_bytes()[..name.as_bytes().len().min(MAX_STEM)];
    let suffix = format!(".partial-{:08x}", random::<u32>());
    let partial =
        Name::new([b".", stem, suffix.as_bytes()].concat()).map_err(|error| fs.errno(error))?;

    let chunks = fs.backend.chunks();
    let spliced = fs.splice(chunks, Content::default(), None, patch, None).await;
    let (content, _, lease) = spliced.map_err(|error| fs.errno(error))?;
    let object = ObjectId::fresh(directory.section, Kind::File, random(), 0);
    let slot = Slot { directory, name: partial.clone() };
    let file =
        Addition { slot, id: object, content, attributes, directory_time: None, append_log: None };
    let add = Operation::Add(file.into());
    let written =
        fs.submit(caller, &add, &mut Some(lease)).await.map_err(|error| fs.errno(error))?;
    error!(
        volume = %fs.backend.name(),
        "{name} was written to while no replica could be reached, and none has that version of it any more; \
         the bytes that were written are beside it in {partial}, with holes for the rest"
    );
    {
        let mut inodes = fs.inodes.lock();
        // The kernel's pages of this inode match no version.
        inodes.get(id)?.distrust_kernel();
        inodes.clean(id);
    }
    fs.invalidate(id);
    fs.apply_written(&written, None);
    Ok(())
}
