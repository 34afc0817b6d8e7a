//! What the S3 backend must do besides.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use pawl_storage::{
    Result,
    backend::{Bucket, ChunkBackend, Credentials, MemoryMetadata, S3Chunks, S3Settings},
    model::{ChunkHash, VolumeId},
};
use tempfile::TempDir;

use crate::moto::Moto;

/// With an empty index.
pub fn open(address: SocketAddr, directory: &Path) -> Result<S3Chunks> {
    open_with(address, directory, &Arc::default())
}

pub fn open_with(
    address: SocketAddr,
    directory: &Path,
    index: &Arc<MemoryMetadata>,
) -> Result<S3Chunks> {
    let bucket = Bucket::open(settings(address), &directory.join("claim"))?;
    S3Chunks::open(bucket, VolumeId::SYSTEM, &directory.join("chunks"), index.clone())
}

fn settings(address: SocketAddr) -> S3Settings {
    S3Settings {
        endpoint: format!("http://{address}"),
        bucket: "bucket".to_owned(),
        region: "us-east-1".to_owned(),
        prefix: "some/prefix".to_owned(),
        credentials: Credentials::Keys {
            id: "id".to_owned(),
            secret: "hunter2".to_owned(),
            token: None,
        },
    }
}

pub fn fresh(scratch: &Path) -> Option<(S3Chunks, Moto)> {
    Moto::start(None).map(|moto| (open(moto.address, scratch).unwrap(), moto))
}

pub fn put(chunks: &S3Chunks, number: u32, len: usize) -> ChunkHash {
    let bytes = number.to_be_bytes().repeat(len / 4);
    chunks.put(ChunkHash::of(&bytes), &bytes).unwrap();
    ChunkHash::of(&bytes)
}

/// Uploads one small chunk, in a pack of its own.
pub fn store(chunks: &S3Chunks, number: u32) -> ChunkHash {
    let hash = put(chunks, number, 5000);
    chunks.sync().unwrap();
    hash
}

pub fn is_sound(chunks: &S3Chunks, hash: ChunkHash) -> bool {
    chunks.get(hash).unwrap().is_some_and(|bytes| ChunkHash::of(&bytes) == hash)
}

/// Stands before `server`, and answers every other connection itself, with `reply`. Counts those.
fn interrupt(server: SocketAddr, reply: String) -> (SocketAddr, Arc<AtomicUsize>) {
    let (listener, count) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let result = (listener.local_addr().unwrap(), count.clone());
    thread::spawn(move || {
        for (number, mut client) in
            listener.incoming().map(io::Result::unwrap).enumerate().take(100)
        {
            if number % 2 == 0 {
                count.fetch_add(1, Relaxed);
                assert!(client.read(&mut [0; 65_536]).unwrap() > 0);
                write!(
                    client,
                    "HTTP/1.1 {reply}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
                )
                .unwrap();
                io::copy(&mut client, &mut io::sink()).ok();
                continue;
            }
            let server = TcpStream::connect(server).unwrap();
            for (mut from, mut to) in
                [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
            {
                thread::spawn(move || {
                    io::copy(&mut from, &mut to).and_then(|_| to.shutdown(Shutdown::Write))
                });
            }
        }
    });
    result
}

#[test]
fn small_chunks_share_a_pack_which_shrinks_and_goes_with_them() {
    let scratch = TempDir::new().unwrap();
    let Some((chunks, moto)) = fresh(scratch.path()) else { return };
    let hashes = Vec::from_iter((0..400).map(|number| put(&chunks, number, 5000)));
    chunks.sync().unwrap();
    assert!(matches!(moto.sizes()[..], [2_000_000..2_100_000]));
    hashes[10..].iter().for_each(|&hash| chunks.remove(hash).unwrap());
    chunks.reclaim().unwrap();
    assert!(matches!(moto.sizes()[..], [50_000..51_000]));
    assert!(hashes[..10].iter().all(|&hash| is_sound(&chunks, hash)));
    hashes[..10].iter().for_each(|&hash| chunks.remove(hash).unwrap());
    chunks.reclaim().unwrap();
    assert!(moto.sizes().is_empty());
}

#[test]
fn a_lost_index_is_rebuilt_from_more_than_a_page_of_packs() {
    let scratch = TempDir::new().unwrap();
    let Some((chunks, moto)) = fresh(scratch.path()) else { return };
    let hashes =
        Vec::from_iter((0..1010).map(|number| (put(&chunks, number, 8), chunks.sync().unwrap()).0));
    assert_eq!(moto.sizes().len(), 1000);
    let chunks = open(moto.address, scratch.path()).unwrap();
    assert_eq!(
        (0..=u8::MAX).map(|byte| chunks.list(byte).unwrap().len()).sum::<usize>(),
        hashes.len()
    );
    assert!(hashes.iter().step_by(100).all(|&hash| is_sound(&chunks, hash)));
}

#[test]
fn throttling_is_waited_out_and_a_redirect_is_not_followed() {
    let (scratch, Some(moto)) = (TempDir::new().unwrap(), Moto::start(None)) else { return };
    let (address, throttled) = interrupt(moto.address, "503 Slow Down".to_owned());
    let chunks = open(address, scratch.path()).unwrap();
    let hash = put(&chunks, 1, 5000);
    chunks.sync().unwrap();
    assert!(is_sound(&chunks, hash) && throttled.load(Relaxed) >= 7);

    let elsewhere = TcpListener::bind("127.0.0.1:0").unwrap();
    elsewhere.set_nonblocking(true).unwrap();
    let (address, _) = interrupt(
        moto.address,
        format!("307 Elsewhere\r\nLocation: http://{}/", elsewhere.local_addr().unwrap()),
    );
    assert!(open(address, scratch.path()).is_err());
    assert_eq!(elsewhere.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

#[test]
fn a_refusal_names_its_cause_and_is_not_taken_for_absence() {
    let (scratch, Some(moto)) = (TempDir::new().unwrap(), Moto::start(Some(8))) else { return };
    let chunks = open(moto.address, scratch.path()).unwrap();
    let hash = put(&chunks, 1, 5000);
    chunks.sync().unwrap();
    let access = Bucket::require_access(settings(moto.address));
    for error in [
        access.unwrap_err(),
        chunks.get(hash).unwrap_err(),
        open(moto.address, scratch.path()).err().unwrap(),
    ] {
        let error = error.to_string();
        assert!(
            error.contains("refuses these credentials") && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn a_chunk_whose_pack_has_gone_is_absent_and_can_be_put_again() {
    let scratch = TempDir::new().unwrap();
    let Some((chunks, moto)) = fresh(scratch.path()) else { return };
    let hash = put(&chunks, 1, 5000);
    chunks.sync().unwrap();
    moto.empty();
    assert_eq!(chunks.get(hash).unwrap(), None);
    put(&chunks, 1, 5000);
    chunks.sync().unwrap();
    assert!(is_sound(&chunks, hash));
}
