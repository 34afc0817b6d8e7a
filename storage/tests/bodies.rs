//! Chunking, gathering and sweeping.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::Arc;

use pawl_storage::{
    Error,
    backend::{ChunkBackend, MemoryChunks},
    body::{Builder, Cache, Chunk, ChunkLease, Chunks, Gather, Marks, Patch, Splice, Traversal},
    model::{Content, Extent},
};
use rand::{Rng, RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn store() -> Chunks {
    Chunks::new(Arc::new(MemoryChunks::default()))
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes
}

fn build(chunks: &Chunks, bytes: &[u8], piece: usize) -> (Content, ChunkLease) {
    let mut builder = Builder::new(chunks);
    bytes.chunks(piece).for_each(|piece| builder.write(piece).unwrap());
    builder.finish().unwrap()
}

fn root(chunks: &Chunks, bytes: &[u8]) -> Extent {
    build(chunks, bytes, 1 << 20).0.root().unwrap()
}

fn read(chunks: &Chunks, root: Extent) -> pawl_storage::Result<Vec<u8>> {
    let (mut traversal, mut bytes) = (Traversal::new(root), vec![0; root.len as usize]);
    while let Some(span) = traversal.pop() {
        match chunks.get(span.extent.hash)? {
            leaf if span.extent.height == 0 => {
                bytes[span.start as usize..span.range().end as usize].copy_from_slice(leaf.bytes());
            }
            node => traversal.descend(span, &node)?,
        }
    }
    Ok(bytes)
}

/// Returns how many bytes crossed.
fn copy(from: &Chunks, to: &Chunks, root: Extent) -> usize {
    let (mut gather, mut fetched, mut total) = (Gather::new(to, [root.into()]), Vec::new(), 0);
    loop {
        let Some(wanted) = gather.advance(fetched, 1 << 20).unwrap() else { return total };
        fetched =
            wanted.iter().map(|extent| from.get(extent.hash).unwrap().bytes().clone()).collect();
        total += fetched.iter().map(|bytes| bytes.len()).sum::<usize>();
    }
}

#[test]
fn equal_bytes_give_equal_content_however_they_arrive() {
    for len in [0, 4096, 4097, 512 << 10, (512 << 10) + 1, 3 << 20] {
        let (chunks, bytes) = (store(), noise(len));
        let (content, _lease) = build(&chunks, &bytes, 1000);
        assert_eq!(content, build(&chunks, &bytes, usize::MAX).0);
        assert_eq!(content.size(), len as u64);
        match content {
            Content::Inline(inline) => assert!(len <= 4096 && inline == bytes),
            Content::Chunked(root) => assert!(read(&chunks, root).unwrap() == bytes),
            Content::Joined(_) => panic!("only a merge joins slices"),
        }
    }
}

#[test]
fn a_byte_inserted_into_a_large_file_costs_a_chunk_or_two() {
    let (here, there, mut bytes) = (store(), store(), noise(160 << 20));
    let first = root(&here, &bytes);
    assert_eq!(first.height, 2);
    assert!(copy(&here, &there, first) > bytes.len());
    bytes.insert(80 << 20, 7);
    let second = root(&here, &bytes);
    assert!(copy(&here, &there, second) < 1 << 20);
    assert!(read(&there, second).unwrap() == bytes);
}

/// Returns the new content, and how many bytes of the base were read for it.
fn splice(chunks: &Chunks, base: Content, patch: &Patch) -> (Content, u64) {
    let (mut splice, mut chunk, mut read) = (Splice::new(chunks, base), None, 0);
    while let Some(extent) = splice.advance(patch, chunk).unwrap() {
        chunk = Some(chunks.get(extent.hash).unwrap());
        read += chunk.as_ref().unwrap().bytes().len() as u64;
    }
    (splice.finish().unwrap().0, read)
}

#[test]
fn a_patched_body_is_the_one_that_its_bytes_would_give() {
    for seed in 0..24 {
        let (chunks, mut rng) = (store(), ChaCha8Rng::seed_from_u64(seed));
        let scale = [6000, 1 << 20, 8 << 20][seed as usize % 3];
        let mut bytes = noise(rng.random_range(0..scale));
        let mut content = build(&chunks, &bytes, 1 << 20).0;
        for _ in 0..6 {
            let mut patch = Patch::new(content.size());
            for _ in 0..rng.random_range(1..5) {
                let start = if rng.random() { rng.random_range(0..scale) } else { bytes.len() };
                let end = start + (rng.random_range(1..scale / 2) >> rng.random_range(0..12)) + 1;
                match rng.random_range(0..6) {
                    0 => {
                        patch.resize(start as u64);
                        bytes.resize(start, 0);
                    }
                    1 => {
                        patch.zero(start as u64..end as u64);
                        bytes.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
                    }
                    2 => patch.spill(&chunks).unwrap(),
                    _ => {
                        patch.write(start as u64, noise(end - start).into());
                        bytes.resize(bytes.len().max(end), 0);
                        bytes[start..end].copy_from_slice(&noise(end - start));
                    }
                }
            }
            content = splice(&chunks, content, &patch).0;
            assert_eq!(content, build(&store(), &bytes, 100_000).0, "seed {seed}");
            assert!(content.root().is_none_or(|root| read(&chunks, root).unwrap() == bytes));
        }
    }
}

#[test]
fn a_small_patch_reads_little_of_a_large_body() {
    let chunks = store();
    let base = build(&chunks, &noise(96 << 20), 1 << 20).0;
    for offset in [0, 50 << 20, 96 << 20] {
        let mut patch = Patch::new(base.size());
        patch.write(offset, "changed".into());
        assert!(splice(&chunks, base.clone(), &patch).1 < 2 << 20);
    }
}

#[test]
fn a_hole_takes_no_room_however_large() {
    let (chunks, mut patch) = (store(), Patch::new(0));
    patch.write(1 << 60, "end".into());
    let sparse = splice(&chunks, Content::default(), &patch).0;
    assert_eq!(sparse.size(), (1 << 60) + 3);
    let mut patch = Patch::new(sparse.size());
    patch.write(1 << 50, "middle".into());
    assert!(splice(&chunks, sparse, &patch).0.data() <= 2 << 20);
}

#[test]
fn checking_a_large_body_that_is_already_here_shows_progress() {
    let chunks = store();
    let mut gather = Gather::new(&chunks, [root(&chunks, &noise(64 << 20)).into()]);
    let steps = Vec::from_iter(std::iter::from_fn(|| gather.advance(vec![], 1 << 20).unwrap()));
    assert!(steps.len() >= 2 && steps.iter().all(Vec::is_empty));
}

#[test]
fn a_chunk_with_the_wrong_bytes_is_refused_on_receipt() {
    let (there, root) = (store(), root(&store(), &noise(5000)));
    let mut gather = Gather::new(&there, [root.into()]);
    assert_eq!(gather.advance(vec![], 1 << 20).unwrap(), Some(vec![root]));
    assert!(matches!(
        gather.advance(vec![noise(5001).into()], 1 << 20),
        Err(Error::DamagedChunk(_))
    ));
    assert!(matches!(there.get(root.hash), Err(Error::MissingChunk(_))));
}

#[test]
fn a_damaged_copy_is_replaced_and_not_reused() {
    let (here, disk, bytes) = (store(), Arc::new(MemoryChunks::default()), noise(1 << 20));
    let (there, body) = (Chunks::new(disk.clone()), root(&here, &bytes));
    let damage_all = || {
        let hashes = (0..=u8::MAX).flat_map(|first_byte| disk.list(first_byte).unwrap());
        hashes.for_each(|hash| disk.put(hash, b"rot").unwrap());
    };
    copy(&here, &there, body);
    damage_all();
    copy(&here, &there, body);
    assert!(read(&there, body).unwrap() == bytes);
    damage_all();
    assert!(read(&there, root(&there, &bytes)).unwrap() == bytes);
    // Damage stops the sweep, unless it is in an earlier version.
    damage_all();
    there.note_garbage();
    assert!(there.sweep(|marks| marks.keep(body)).is_err());
    assert!(there.sweep(|marks| marks.keep_if_readable(body)).is_ok());
}

#[test]
fn a_sweep_spares_what_is_referenced_leased_or_being_read() {
    let chunks = store();
    let [kept, being_read, garbage] =
        [2 << 20, 3 << 20, 4 << 20].map(|len| root(&chunks, &noise(len)));
    let (leased, lease) = build(&chunks, &noise(5 << 20), 1 << 20);
    let all = [kept, being_read, leased.root().unwrap(), garbage];
    let sweep = || {
        chunks.sweep(|marks| marks.keep(kept)).unwrap();
        all.map(|root| read(&chunks, root).is_ok())
    };
    chunks.protect(being_read);
    assert_eq!(sweep(), [true, true, true, false]);
    drop(lease);
    assert_eq!(sweep(), [true, true, false, false]);
    assert_eq!(sweep(), [true, false, false, false]);
}

#[test]
fn a_body_committed_while_a_sweep_runs_survives_it() {
    let (chunks, bytes) = (store(), noise(1 << 20));
    let reused = root(&chunks, &bytes);
    let commit_after_the_roots_were_read = |_: &mut Marks<'_>| {
        build(&chunks, &bytes, 1 << 20).1.commit();
        Ok(())
    };
    assert_eq!(chunks.sweep(commit_after_the_roots_were_read).unwrap(), 0);
    assert!(read(&chunks, reused).unwrap() == bytes);
}

#[test]
fn a_sweep_that_cannot_read_a_manifest_removes_nothing() {
    let (chunks, bytes) = (store(), noise(1 << 20));
    let (present, absent) = (root(&chunks, &bytes), root(&store(), &noise(2 << 20)));
    assert!(chunks.sweep(|marks| marks.keep(absent)).is_err());
    assert!(read(&chunks, present).unwrap() == bytes);
}

#[test]
fn a_manifest_that_was_lost_with_a_node_does_not_stop_a_sweep() {
    let chunks = store();
    let (garbage, absent) = (root(&chunks, &noise(1 << 20)), root(&store(), &noise(2 << 20)));
    let mark = |marks: &mut Marks<'_>| {
        marks.expect_loss();
        marks.keep(absent)
    };
    chunks.sweep(mark).unwrap();
    assert!(read(&chunks, garbage).is_err());
}

#[test]
fn a_cache_drops_the_least_recently_used_and_never_shows_damage() {
    let backend = Arc::new(MemoryChunks::default());
    let chunks = [10_000, 10_001, 10_002, 50_000].map(|len| Chunk::new(noise(len).into()));
    let held = |cache: &Cache| chunks.each_ref().map(|chunk| cache.get(chunk.hash()).is_some());
    let cache = Cache::open(backend.clone()).unwrap();
    cache.set_limit(30_000).unwrap();
    chunks[..2].iter().for_each(|chunk| cache.put(chunk).unwrap());
    cache.get(chunks[0].hash()).unwrap();
    chunks[2..].iter().for_each(|chunk| cache.put(chunk).unwrap());
    assert_eq!(held(&cache), [true, false, true, false]);

    backend.put(chunks[0].hash(), b"damaged").unwrap();
    let reopened = Cache::open(backend.clone()).unwrap();
    assert_eq!(held(&reopened), [false, false, true, false]);
    reopened.set_limit(0).unwrap();
    assert_eq!((reopened.bytes(), backend.get(chunks[2].hash()).unwrap()), (0, None));
}
