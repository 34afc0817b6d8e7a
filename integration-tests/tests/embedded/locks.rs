//! `fcntl` and `flock`.

use std::ops::RangeInclusive;

use pawl_fs::{Errno, Handle, Lock, LockKind};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::mount::{ME, Mount};

fn lock(owner: u64, kind: LockKind, range: RangeInclusive<u64>) -> Lock {
    Lock { is_flock: false, owner, handle: Handle(u64::MAX), process: 0, kind, range }
}

#[tokio::test]
async fn ranges_behave_as_a_lock_on_each_byte_would() {
    let (mount, mut rng) = (Mount::new().await, ChaCha8Rng::seed_from_u64(1));
    let ((id, _), mut bytes) =
        (mount.create("f", 0o644).await.unwrap(), [[LockKind::Unlock; 3]; 16]);
    for _ in 0..20_000 {
        let (owner, start) = (rng.random_range(0..3), rng.random_range(0..16));
        let range = start..=rng.random_range(start..16);
        let kind =
            [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock][rng.random_range(0..3)];
        let clashes = |held: &[LockKind; 3]| {
            let mut others =
                (0..3).filter(|&other| other != owner).map(|other| [held[other], kind]);
            others.any(|both| {
                both.contains(&LockKind::Exclusive) && !both.contains(&LockKind::Unlock)
            })
        };
        let wanted = lock(owner as u64, kind, start as u64..=*range.end() as u64);
        if bytes[range.clone()].iter().any(clashes) {
            assert_eq!(mount.fs.try_lock(ME, id, &wanted).await, Err(Errno::AGAIN));
        } else {
            assert_eq!(mount.fs.try_lock(ME, id, &wanted).await, Ok(()));
            bytes[range].iter_mut().for_each(|held| held[owner] = kind);
        }
    }
}

#[tokio::test]
async fn a_lock_holds_across_versions_and_mounts_until_its_file_is_closed() {
    let mount = Mount::new().await;
    mount.put("f", b"one").await;
    let (old, all) = (mount.open("f").await.unwrap(), lock(2, LockKind::Exclusive, 0..=u64::MAX));
    mount.fs.try_lock(ME, old.0, &Lock { owner: 1, handle: old.1, ..all.clone() }).await.unwrap();
    mount.put("f", b"two").await;
    let other = mount.again("other");
    let (new, elsewhere) = (mount.open("f").await.unwrap().0, other.open("f").await.unwrap().0);
    assert_eq!(mount.fs.test_lock(new, &all).await.unwrap().unwrap().owner, 1);
    assert_eq!(other.fs.lock(ME, elsewhere, &all, &|| true).await, Err(Errno::INTR));
    let (locked, closed) =
        tokio::join!(other.fs.lock(ME, elsewhere, &all, &|| false), mount.close(old));
    assert_eq!((locked, closed), (Ok(()), Ok(())));
}

#[tokio::test]
async fn a_deadlock_is_refused() {
    let mount = Mount::new().await;
    let (id, _) = mount.create("f", 0o644).await.unwrap();
    let take = async |owner, byte| {
        mount.fs.lock(ME, id, &lock(owner, LockKind::Exclusive, byte..=byte), &|| false).await
    };
    assert_eq!((take(1, 1).await, take(2, 2).await), (Ok(()), Ok(())));
    let second = async {
        let refused = take(2, 1).await;
        mount.fs.unlock_owner(id, 2);
        refused
    };
    assert_eq!(tokio::join!(biased; take(1, 2), second), (Ok(()), Err(Errno::DEADLK)));
}
