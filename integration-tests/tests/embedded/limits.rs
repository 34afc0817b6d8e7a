//! Limits that take too many commands to reach from outside.

use pawl_protocol::client::MAX_ENTITIES;
use pawl_runtime::{Access, AccessError};
use pawl_storage::model::Path;

use crate::mount::Mount;

#[tokio::test]
async fn an_entity_beyond_the_limit_is_refused_until_another_is_forgotten() {
    let mount = Mount::new().await;
    mount.put("f", b"text").await;
    let (volume, path) = (&mount.volume, |name: &str| Path::parse(name).unwrap());
    let of = |n: usize| Access { entity: format!("e{n}").parse().unwrap(), ..Access::default() };
    let mut count = 0;
    let refusal = loop {
        match volume.stat(&of(count), path("f")).await {
            Ok(_) => count += 1,
            Err(error) => break error,
        }
        assert!(count <= MAX_ENTITIES);
    };
    assert!(matches!(refusal, AccessError::TooManyEntities) && !refusal.is_temporary());
    assert_eq!(mount.host.status().await.volumes[0].views.len(), MAX_ENTITIES);

    let (old, new) = (of(0), of(count));
    let token = volume.export(&old.entity).await.unwrap();
    assert!(matches!(volume.import(&new.entity, &token).await, Err(AccessError::TooManyEntities)));
    assert!(matches!(
        volume.mkdir(&new, path("d"), 0o755).await,
        Err(AccessError::TooManyEntities)
    ));
    volume.mkdir(&old, path("d"), 0o755).await.unwrap();
    volume.forget(&of(1).entity, &Path::default()).await.unwrap();
    volume.stat(&new, path("d")).await.unwrap();
}
