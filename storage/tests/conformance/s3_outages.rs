//! Buckets that are slow, away or partly unreadable.

use std::{
    sync::{Arc, mpsc},
    thread,
};

use pawl_storage::{
    Error,
    backend::{Bucket, ChunkBackend, Remote},
};
use tempfile::TempDir;

use crate::{
    moto::Moto,
    proxy::{Fate, OUTAGE, Proxy, REFUSAL, is_about_pack},
    s3::{is_sound, open, open_with, put, store},
};

/// The first requests meet `fates`, and the rest pass.
fn in_turn<const N: usize>(fates: [Fate; N]) -> impl FnMut(&str) -> Fate {
    let mut fates = fates.into_iter();
    move |_| fates.next().unwrap_or(Fate::Pass)
}

#[test]
fn a_request_that_stalls_or_times_out_at_the_service_is_repeated() {
    let (directory, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let proxy = Proxy::start(moto.address);
    let chunks = open(proxy.address, directory.path()).unwrap();
    let timed_out = Fate::Answer(400, "<Error><Code>RequestTimeout</Code></Error>");
    proxy.set(in_turn([Fate::Stall, timed_out]));
    let hash = store(&chunks, 1);
    assert_eq!(proxy.requests().len(), 3);
    proxy.set(in_turn([Fate::Stall]));
    assert!(is_sound(&chunks, hash) && chunks.problems().is_empty());
}

#[test]
#[ignore = "slow: a whole pack takes 42 s at this rate"]
fn a_pack_goes_up_at_200_kb_a_second_in_one_attempt() {
    let (directory, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let proxy = Proxy::start(moto.address);
    let chunks = open(proxy.address, directory.path()).unwrap();
    proxy.set(|_| Fate::Throttle(200_000));
    let hashes = Vec::from_iter((0..16).map(|number| put(&chunks, number, 512 << 10)));
    chunks.sync().unwrap();
    assert_eq!(proxy.requests().len(), 1);
    assert!(hashes.iter().all(|&hash| is_sound(&chunks, hash)));
}

#[test]
fn an_outage_is_sat_out_once_and_ends_with_the_first_answer() {
    let (directory, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let (proxy, index) = (Proxy::start(moto.address), Arc::default());
    let start = || open_with(proxy.address, directory.path(), &index).unwrap();
    let hash = store(&start(), 1);
    proxy.set(|_| OUTAGE);
    let chunks = start();
    assert!(chunks.problems()[0].contains("is unavailable") && !chunks.allows_sweep());

    proxy.set(|_| OUTAGE);
    for _ in 0..10 {
        assert!(matches!(chunks.get(hash), Err(Error::BucketOutage(..))));
    }
    assert_eq!(proxy.requests().iter().filter(|head| is_about_pack(head)).count(), 10);

    proxy.set(|_| Fate::Pass);
    assert!(is_sound(&chunks, hash));
    chunks.check();
    assert!(chunks.problems().is_empty() && chunks.allows_sweep());
}

#[test]
fn only_so_many_threads_wait_for_a_bucket() {
    const SURPLUS: usize = 10;
    let (directory, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let proxy = Proxy::start(moto.address);
    let chunks = open(proxy.address, directory.path()).unwrap();
    proxy.set(|_| Fate::Stall);
    put(&chunks, 1, 5000);
    let (done, outcomes) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..Bucket::MAX_WAITING + SURPLUS {
            scope.spawn(|| done.send(chunks.sync()).unwrap());
        }
        for refused in outcomes.iter().take(SURPLUS) {
            assert!(refused.unwrap_err().to_string().contains("too much is waiting"));
        }
        proxy.set(|_| Fate::Pass);
    });
    assert_eq!(outcomes.try_iter().filter(Result::is_ok).count(), Bucket::MAX_WAITING);
}

#[test]
fn one_unreadable_pack_takes_only_its_own_chunks() {
    let (directory, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let proxy = Proxy::start(moto.address);
    let chunks = open(proxy.address, directory.path()).unwrap();
    let lost = store(&chunks, 1);
    let pack = moto.packs().pop().unwrap().0;
    let kept = store(&chunks, 2);
    for fate in [REFUSAL, Fate::Answer(416, "<Error><Code>InvalidRange</Code></Error>")] {
        let pack = pack.clone();
        proxy.set(move |head| if head.contains(&pack) { fate } else { Fate::Pass });
        assert!(matches!(chunks.get(lost), Err(Error::DamagedChunk(hash)) if hash == lost));

        let rebuilt = open(proxy.address, directory.path()).unwrap();
        assert!(is_sound(&rebuilt, kept) && !rebuilt.allows_sweep());
        assert!(rebuilt.problems()[0].contains("cannot be read"));
    }
    proxy.set(|_| Fate::Pass);
    assert!(is_sound(&chunks, lost) && chunks.problems().is_empty());
}
