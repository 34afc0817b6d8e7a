//! Making bodies whole on this node, with chunks from wherever the caller finds them.

use std::time::Duration;

use bytes::Bytes;
use pawl_storage::{
    body::{Gather, Lease},
    model::Extent,
};
use tokio::time::Instant;

use super::blocking;

/// Runs `gather` to its end. It asks for more at a time while a fetch takes less than `quick`. The
/// lease is on all that has come, even if that is not everything.
pub async fn drive<E: From<pawl_storage::Error>, F: Future<Output = Result<Vec<Bytes>, E>>>(
    mut gather: Gather,
    quick: Duration,
    fetch: impl Fn(Vec<Extent>) -> F,
) -> (Lease, Result<(), E>) {
    let mut fetched = Vec::new();
    let outcome = loop {
        let wanted;
        (wanted, gather) = blocking(move || (gather.advance(fetched), gather)).await;
        let start = Instant::now();
        fetched = match wanted {
            Ok(Some(extents)) => match fetch(extents).await {
                Ok(fetched) => fetched,
                Err(error) => break Err(error),
            },
            ended => break ended.map(drop).map_err(E::from),
        };
        gather.pace(start.elapsed() < quick);
    };
    (gather.into_lease(), outcome)
}
