//! A user who opens a file, changes a part of it, and takes a while to close it.

use std::rc::Rc;

use pawl_actors::protocol::{
    message::Fetch,
    plan::{Amendment, Operation, Rewrite},
    reading::Wanted,
};
use pawl_storage::{
    Error,
    body::{Chunk, Patch, Splice},
    model::{Kind, Path},
    replica::Query,
};
use rand::Rng;

use super::{access::Access, node::Node, workload::SETTLED};

/// `None` means that no replica would serve it.
pub async fn edit(node: &Rc<Node>, access: &Access, path: Path) -> Option<()> {
    let (world, wanted) = (&node.world, Wanted::Paths(vec![Query::at(path)]));
    let (replica, reading, _) = node.read(access, wanted, None).await?;
    let opened = reading.answers[0].target().filter(|(_, item)| item.kind() == Kind::File);
    let Some((Some(entry), item)) = opened else { return Some(()) };
    let base = item.content.clone()?;

    let (mut patch, bytes) = (Patch::new(base.size()), world.rng().random::<[u8; 12]>());
    patch.write(world.below(base.size() as usize + 1) as u64, bytes.to_vec().into());
    let (mut splice, mut chunk) = (Splice::new(&node.chunks, base.clone()), None);
    loop {
        let Some(needed) = unless_full(splice.advance(&patch, chunk.take())) else {
            return Some(());
        };
        let Some(extent) = needed else { break };
        let fetch = Fetch::new(vec![extent.hash], Vec::new());
        // Without bodies, the node's own user would wait for the network; see `always_writable`.
        if node.portion().cache.is_some()
            && access.author.entity.as_str() == SETTLED
            && node.chunks.get(extent.hash).is_err()
        {
            return Some(());
        }
        let Ok((mut fetched, _)) = node.call(replica, fetch).await else { return Some(()) };
        chunk = fetched.pop().map(|bytes| Chunk::verify(extent.hash, bytes).unwrap());
    }
    let Some((content, derivation, lease)) = unless_full(splice.finish()) else { return Some(()) };

    // Only a user of another node's replica may be kept waiting; see `always_writable`.
    if access.replica.is_some() {
        world.pause(0..3000).await;
    }
    let last_seen = (entry.occupant(item.id)?.slot.clone(), item.kept_attributes());
    let rewrite =
        Some(Rewrite { base, content, derivation, last_seen, is_late: world.chance(0.2) });
    let close = Operation::Amend(item.id, Box::new(Amendment { rewrite, ..Amendment::default() }));
    let done = node.write(access, &close, &mut Some(lease)).await?;
    world.log(format_args!("{:?} edits {:?} -> {done}", access.author, item.id));
    if done && derivation.is_some() {
        world.reach("part of a body replaced");
    }
    Some(())
}

/// `None` if the disk has refused the write, as a full one may.
fn unless_full<T>(result: Result<T, Error>) -> Option<T> {
    (!matches!(result, Err(Error::Full))).then(|| result.unwrap())
}
