//! Users who append to lists: by `strong` conditional writes, or in transactions.

use std::{error::Error, rc::Rc, sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_fs::{Intent, Position};
use pawl_protocol::{
    consistency::Consistency,
    plan::{Condition, Tags},
    transaction::TransactionId,
};
use pawl_runtime::{Access, Claim, Ending, Volume};
use pawl_storage::model::{Attributes, Content, Kind};
use tokio::time::sleep;

use super::{LISTS, MISCELLANY, RECEIPTS, STRONG_LIST, goes_on};
use crate::{
    check::{
        Assurance, User,
        lists::{Attempt, decode, encode},
    },
    commands::{self, entity, get, path, put, upload},
    world::World,
};

pub async fn append_strongly(world: &World, machine: usize) {
    let volume = world.volume(machine).await;
    while goes_on(world).await {
        let outcome = read_and_append(world, &volume).await;
        world.trace.event(format_args!("n{machine}: strong append: {outcome:?}"));
    }
}

async fn read_and_append(world: &World, volume: &Arc<Volume>) -> commands::Result {
    // A new session has seen nothing, so only the home keeps it from going backwards.
    let session = world.surroundings.chance(0.5).then(|| volume.sessions.resume(None).unwrap());
    let access = Access { consistency: Consistency::Strong, session, ..entity("strong") };
    let floor = world.strong_list.borrow().longest.len();
    let bytes = get(volume, &access, STRONG_LIST).await?.unwrap();
    let mut list = decode(&bytes);
    world.strong_list.borrow_mut().check(list.clone(), floor, &world.trace);
    list.push(world.new_number());
    let unchanged = Tags::Of(vec![Content::Inline(bytes.into()).tag()]);
    let at =
        ((path(STRONG_LIST), Kind::File), Condition { any_of: Some(unchanged), none_of: None });
    volume.put_if(&access, at, upload(volume, &encode(&list))?, Attributes::default()).await?;
    world.strong_list.borrow_mut().check(list, 0, &world.trace);
    world.trace.reach("strong write made");
    Ok(())
}

pub async fn run_transactions(world: &World, machine: usize) {
    let volume = world.volume(machine).await;
    while goes_on(world).await {
        let outcome = attempt(world, machine, &volume.transactions.claim_new().unwrap()).await;
        world.trace.event(format_args!("n{machine}: transaction: {outcome:?}"));
    }
}

/// Aborts the invalid transactions of one node, or runs them again.
pub async fn resolve_invalid(world: Rc<World>, machine: usize) {
    let volumes = world.host(machine).volumes.clone();
    loop {
        let claim = volumes.next_invalid().await;
        world.trace.reach("transaction invalid");
        world.trace.event(format_args!("n{machine}: {} is invalid", claim.id()));
        note_outcome(&world, claim.id(), false);
        if world.surroundings.chance(0.5) || attempt(&world, machine, &claim).await.is_err() {
            claim.abort().await.ok();
        }
        drop(claim);
        sleep(Duration::from_millis(10)).await;
    }
}

/// The node has said whether the last attempt at the transaction `id` has committed.
fn note_outcome(world: &World, id: TransactionId, has_committed: bool) {
    let attempts = &mut *world.attempts.borrow_mut();
    if let Some(last) = attempts.values_mut().rfind(|attempt| attempt.id == Some(id)) {
        last.has_committed = Some(has_committed);
    }
}

/// Reads a few lists, and appends to one or two of those.
async fn attempt(world: &World, machine: usize, claim: &Claim) -> Result<(), Box<dyn Error>> {
    let surroundings = &world.surroundings;
    // Mostly it appends to its own machine's list, so that it stays valid for a while when cut off.
    let first = if surroundings.chance(0.8) { LISTS[machine] } else { surroundings.pick(&LISTS) };
    let others = LISTS.into_iter().filter(|&list| list != first && surroundings.chance(0.2));
    let lists =
        Vec::from_iter(others.map(|list| (list, surroundings.chance(0.2))).chain([(first, true)]));
    transact(world, machine, claim, &lists).await
}

/// Reads `lists` through a mount, as `pawl run` would, and appends to those that are marked `true`.
pub async fn transact(
    world: &World,
    machine: usize,
    claim: &Claim,
    lists: &[(&str, bool)],
) -> Result<(), Box<dyn Error>> {
    let transaction = claim.begin(entity("runner"), &path(MISCELLANY)).await?;
    let mount = world.mount(machine, transaction.access()).await;
    let number = world.new_number();
    let mut attempt = Attempt { id: Some(claim.id()), ..Attempt::default() };
    for &(list, appends) in lists {
        let file = mount.open(list, Intent::Write).await?;
        attempt.read.insert(list.to_owned(), decode(&file.read().await?));
        if appends {
            file.write(Position::End, encode(&[number])).await?;
            attempt.appended.insert(list.to_owned());
        }
        file.close().await?;
    }
    let receipt = world.surroundings.chance(0.2).then(|| format!("{RECEIPTS}{number}"));
    if let Some(receipt) = &receipt {
        mount.write_new(receipt, vec![0; 5000]).await?;
    }
    world.attempts.borrow_mut().insert(number, attempt);
    claim.end(transaction, (Bytes::new(), false), Ending::Commit).await?;
    if claim.status().is_none() {
        note_outcome(world, claim.id(), true);
        world.trace.reach("transaction committed");
    } else if let Some(receipt) = receipt {
        overwrite_pending(world, machine, &receipt).await.ok();
    }
    Ok(())
}

/// Makes an ordinary write on top of a pending result. It must stay, whatever becomes of the transaction.
async fn overwrite_pending(world: &World, machine: usize, receipt: &str) -> commands::Result {
    let version = world.new_version(None);
    world.edits.borrow_mut().begin(User { machine, number: usize::MAX }, version, None);
    put(&*world.volume(machine).await, &entity("editor"), receipt, &version.bytes()).await?;
    world.edits.borrow_mut().assure(version, Assurance::Synced);
    world.trace.reach("write on a pending result");
    Ok(())
}
