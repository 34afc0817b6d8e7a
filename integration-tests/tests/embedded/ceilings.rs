//! Only a crash leaves a view's ceiling on the disk.

use std::{sync::Arc, time::Duration};

use pawl_runtime::Access;
use pawl_storage::{
    backend::{MemoryChunks, MemoryMetadata, MetadataBackend},
    model::{Attributes, Kind, Path},
    table::{ClientTable, Space},
};
use tokio::time::{sleep, timeout};

use crate::{create, identity, start_as};

const PATIENCE: Duration = Duration::from_secs(30);

#[tokio::test]
async fn the_view_gc_drops_a_ceiling_and_so_does_a_stop() {
    let views = Arc::new(MemoryMetadata::default());
    let metadata = (Arc::new(MemoryMetadata::default()) as _, views.clone() as _);
    let host = start_as(identity(), metadata, || Arc::new(MemoryChunks::default())).await;
    let (volume, path) = (create(&host, "data").await, Path::parse("f").unwrap());
    let has_ceiling = || {
        let is_ceiling =
            |key: Vec<u8>| key[8..10] == [Space::Client as u8, ClientTable::Ceilings as u8];
        views.snapshot().range(&[0], &[u8::MAX; 9]).any(|row| is_ceiling(row.unwrap().0))
    };
    let reader = Access { entity: "reader".parse().unwrap(), ..Access::default() };
    let raise = async || {
        while !has_ceiling() {
            let (file, body) = ((path.clone(), Kind::File), volume.upload().finish().unwrap());
            volume.put(&Access::default(), file, body, Attributes::default()).await.unwrap();
            volume.open(&reader, path.clone()).await.unwrap();
        }
    };
    let dropped = async {
        while has_ceiling() {
            sleep(Duration::from_millis(10)).await;
        }
    };

    timeout(PATIENCE, raise()).await.unwrap();
    timeout(PATIENCE, dropped).await.unwrap();
    timeout(PATIENCE, raise()).await.unwrap();
    host.stop().await.unwrap();
    assert!(!has_ceiling());
}
