//! Users who append to one log, and follow it as `tail -f` does.

use pawl_fs::{Intent, Position};

use super::{LOG, goes_on};
use crate::{
    check::appends::{Writer, line},
    commands::entity,
    mount::{CALLER, File, Mount, Result, request},
    world::World,
};

pub async fn run(world: &World, machine: usize) {
    let mount = world.mount(machine, entity("logger")).await;
    let write = async {
        while goes_on(world).await {
            let outcome = append(world, &mount, machine).await;
            world.trace.event(format_args!("n{machine}: appends: {outcome:?}"));
        }
    };
    let read = async {
        while goes_on(world).await {
            let outcome = follow(world, &mount).await;
            world.trace.event(format_args!("n{machine}: follows: {outcome:?}"));
        }
    };
    tokio::join!(biased; write, read);
    mount.namespace.store_all().await.unwrap();
}

/// Is a new writer, for a while or until a call fails.
async fn append(world: &World, mount: &Mount, machine: usize) -> Result {
    let number = world.new_number();
    let note = |change: &dyn Fn(&mut Writer)| {
        change(
            world
                .appends
                .borrow_mut()
                .0
                .entry(number)
                .or_insert(Writer { machine, ..Writer::default() }),
        );
    };
    let mut file = mount.open(LOG, Intent::Append).await?;
    for count in 1..=world.surroundings.pick(&[1, 5, 50]) {
        note(&|it| it.attempted = count);
        world.trace.event(format_args!("n{machine}: writer {number} appends its line {count}"));
        file.write(Position::NewestEnd, line(number, count - 1)).await?;
        if world.surroundings.chance(0.2) {
            file.sync().await?;
            note(&|it| (it.published, it.synced) = (count, count));
        } else if world.surroundings.chance(0.3) {
            file.close().await?;
            note(&|it| it.published = count);
            file = mount.open(LOG, Intent::Append).await?;
        }
        if !goes_on(world).await {
            break;
        }
    }
    file.close().await?;
    note(&|it| it.published = it.attempted);
    Ok(())
}

/// Reads on from where it has stopped, for a while.
async fn follow(world: &World, mount: &Mount) -> Result {
    let (file, mut log) = (mount.open(LOG, Intent::Read).await?, Vec::new());
    while goes_on(world).await && world.surroundings.chance(0.95) {
        let new = read_from(&file, log.len() as u64).await?;
        if !log.is_empty() && !new.is_empty() {
            world.trace.reach("log followed");
        }
        log.extend(new);
        world.appends.borrow().check_read(&log, &world.trace);
    }
    Ok(())
}

async fn read_from(File { inode, .. }: &File, offset: u64) -> Result<Vec<u8>> {
    request(inode, inode.filesystem.stat(CALLER, inode.id)).await?;
    request(inode, inode.filesystem.read(inode.id, offset, 1 << 30)).await
}
