//! Readers of the users' saved files, who ask for more than one node's view.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use pawl_protocol::{consistency::Consistency, session::Guarantees};
use pawl_runtime::Access;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};

use super::goes_on;
use crate::{
    check::User,
    commands::{Result, entity, get},
    disks::volume_name,
    plan::Workload,
    trace::Promise,
    world::World,
};

/// A user who is on no one machine.
const ROAMER: User = User { machine: usize::MAX, number: 0 };

fn some_path(world: &World) -> String {
    world.surroundings.pick(&world.saves.borrow().paths())
}

pub async fn prepare_roaming(world: &World, by: Workload) {
    if by == Workload::SharedEntity {
        let nodes = Vec::from_iter(world.machines.iter().map(|machine| machine.name().clone()));
        world.host(0).admin.share(volume_name(), entity("roamer").entity, &nodes).await.unwrap();
        for machine in world.in_service() {
            let host = world.host(machine);
            while host.status().await.volumes[0].views.iter().all(|it| it.shared_by.is_empty()) {
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Reads on one node after another. Its view goes along in a token, by a coordinator, or by an export.
pub async fn roam(world: Rc<World>, by: Workload) {
    let mut token = None;
    while goes_on(&world).await {
        let machine = world.surroundings.pick(&world.in_service());
        if world.machines[machine].host().is_none() {
            continue;
        }
        let (sender, visited) = oneshot::channel();
        let visit = visit(world.clone(), machine, by, token.clone());
        world.machines[machine].spawn(async move { drop(sender.send(visit.await)) });
        if let Ok(Ok(next)) = visited.await {
            token = next;
        }
    }
}

/// Reads a few files on `machine`, and gives the token to go on with. Without that, they count as not read.
async fn visit(
    world: Rc<World>,
    machine: usize,
    by: Workload,
    token: Option<String>,
) -> Result<Option<String>> {
    let (volume, mut access) = (world.volume(machine).await, entity("roamer"));
    if by == Workload::Tokens {
        access.consistency = Consistency::Session(Guarantees::ALL);
        access.session = Some(volume.sessions.resume(token.as_deref())?);
    } else if let Some(token) = &token {
        volume.import(&access.entity, token).await?;
    }
    let mut found = Vec::new();
    for path in [(); 4].map(|()| some_path(&world)) {
        found.push((world.identify(&path, get(&volume, &access, &path).await?), path));
    }
    let token = match &access.session {
        Some(session) => Some(volume.sessions.suspend(session).await.0),
        None if by == Workload::Exports => Some(volume.export(&access.entity).await?),
        None => None,
    };
    for (shown, path) in found {
        world.saves.borrow_mut().check_read(ROAMER, &path, shown, &world.trace);
    }
    world.trace.reach("view carried to another node");
    Ok(token)
}

pub async fn read_bounded(world: &World, machine: usize) {
    let volume = world.volume(machine).await;
    while goes_on(world).await {
        let bound = Duration::from_millis(world.surroundings.pick(&[0, 500, 3000]));
        let access = Access { consistency: Consistency::Bounded(bound), ..entity("bounded") };
        let (path, began) = (some_path(world), Instant::now());
        if let Ok(bytes) = get(&volume, &access, &path).await {
            let shown = world.identify(&path, bytes);
            world.saves.borrow().check_fresh(&path, shown, began - bound, &world.trace);
            world.trace.reach("bounded read served");
        }
    }
}

pub async fn read_same_version(world: &World, machine: usize) {
    let volume = world.volume(machine).await;
    let access = Access { consistency: Consistency::SameVersion, ..entity("fixed") };
    let mut fixed = BTreeMap::new();
    while goes_on(world).await {
        let path = some_path(world);
        let Ok(bytes) = get(&volume, &access, &path).await else { continue };
        let shown = world.identify(&path, bytes);
        if let Some(Some(first)) = fixed.insert(path.clone(), shown) {
            let detail = format_args!("{path} has {shown:?}, after {first:?}");
            world.trace.require(shown == Some(first), Promise::SameVersion, detail);
            world.trace.reach("fixed version shown");
        }
    }
}
