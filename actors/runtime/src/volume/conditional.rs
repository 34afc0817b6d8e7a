//! Conditional writes, which are atomic across nodes.

use pawl_protocol::{consistency::Consistency, locks::LockUser, plan::Operation};
use pawl_storage::{
    body::ChunkLease,
    model::{LockMode, Path},
    replica::Answer,
};
use tokio::time::Instant;

use super::Volume;
use crate::{
    access::Access,
    error::access::{AccessError, Result},
    locking::{LockError, LockRequest, LockTarget},
    timing::{LEAST_WAIT, deadline},
};

/// Carries out `operation` at `path`. One with a condition has the lock of the file meanwhile, or that of the directory if there
/// is no file. The home orders strong writes by itself, and so does a commit those of a transaction.
pub async fn write(
    volume: &Volume,
    access: &Access,
    path: &Path,
    operation: &Operation,
    lease: &mut Option<ChunkLease>,
) -> Result<Vec<Answer>> {
    let has_condition = matches!(operation, Operation::Provided(it, _) if it.asks_anything());
    if !has_condition || access.consistency == Consistency::Strong || access.transaction.is_some() {
        return volume.mediator.write(access, operation, lease).await;
    }
    let mut access = access.clone();
    if access.consistency == Consistency::Eventual {
        access.consistency = Consistency::View;
    }
    let limit = deadline(access.wait.max(LEAST_WAIT) + LEAST_WAIT);
    let is_overdue = || Instant::now() >= limit;
    let request = LockRequest {
        user: LockUser::default(),
        process: 0,
        mode: LockMode::Exclusive,
        is_holder: false,
        is_interrupted: Some(&is_overdue),
    };
    let target = LockTarget::Path(path.clone());
    let hold = Box::pin(volume.locks.acquire(&access, &target, request)).await;
    let hold = hold.map_err(|error| match error {
        LockError::Access(error) => error,
        _ => AccessError::Locked(path.clone()),
    })?;
    let written = volume.mediator.write(&access, operation, lease).await;
    let own = match &access.session {
        Some(carried) => carried.asked(),
        None => volume
            .client
            .read(|it| it.views().get(&access.entity).map(|it| it.written().clone()))
            .unwrap_or_default(),
    };
    hold.note_written(&own);
    written
}
