//! A node's directory.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use pawl_actors::{
    runtime::Backends,
    transport::{Identity, Invites},
};
use pawl_storage::{
    backend::{
        Bucket, ChunkBackend, DiskChunks, FjallMetadata, MemoryChunks, MemoryMetadata,
        MetadataBackend, S3Chunks, write_file,
    },
    codec,
    model::{NodeId, VolumeId},
};

use crate::{
    config::{ChunkKind, Config, MetadataKind, Storage},
    error::{Error, Explain, Result},
};

const SOCKET: &str = "control.sock";
const REPLICAS: &str = "replicas";
const VIEWS: &str = "views";

#[derive(Clone, Debug)]
pub struct Directory(PathBuf);

/// The control socket's path, which works for as long as this is kept.
pub struct SocketPath {
    pub path: PathBuf,
    _directory: Option<File>,
}

impl Directory {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn config_path(&self) -> PathBuf {
        self.0.join("pawl.toml")
    }

    /// The node's name, keys and certificates. Writing it is what makes the directory a node's.
    pub fn identity_path(&self) -> PathBuf {
        self.0.join("identity")
    }

    /// The mounts that come back at each start.
    pub fn mounts_path(&self) -> PathBuf {
        self.0.join("mounts")
    }

    pub fn is_node(&self) -> bool {
        self.identity_path().exists()
    }

    pub fn has_data(&self) -> bool {
        [REPLICAS, VIEWS].iter().any(|name| self.0.join(name).exists())
    }

    pub fn config(&self) -> Result<Config> {
        Config::read(&self.config_path())
    }

    pub fn identity(&self) -> Result<Identity> {
        let path = self.identity_path();
        match fs::read(&path) {
            Ok(bytes) => codec::decode(&bytes)
                .map_err(|cause| Error::failed(format_args!("cannot read {path:?}: {cause}"))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(Error::failed(format_args!(
                    "{:?} is not a node's directory; make it one with `pawl init` or `pawl join`",
                    self.0
                )))
            }
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }

    pub fn invites(&self) -> Invites {
        Invites(self.0.join("invites"))
    }

    /// Keeps every other `pawl` from running or setting up a node here, until the file is closed.
    pub fn lock(&self) -> Result<File> {
        let path = self.0.join("lock");
        let file = File::create(&path).map_err(Error::io("create", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => Err(Error::failed(format_args!(
                "a node is already running in {:?}; stop it first, or use another --dir",
                self.0
            ))),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path)(cause)),
        }
    }

    pub fn socket(&self) -> io::Result<SocketPath> {
        // A socket's address has room for about a hundred bytes, and a directory's name for more.
        let path = self.0.join(SOCKET);
        if path.as_os_str().len() < 100 {
            return Ok(SocketPath { path, _directory: None });
        }
        let directory = File::open(&self.0)?;
        let path = format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd()).into();
        Ok(SocketPath { path, _directory: Some(directory) })
    }

    pub fn open_backends(&self, storage: &Storage, node: NodeId) -> Result<Backends> {
        // Chunks on disk would be swept as unreferenced, and views on disk not be kept to.
        if storage.metadata == MetadataKind::Memory && self.has_data() {
            return Err(Error::failed(format_args!(
                "{:?} has data on disk, and pawl.toml now says metadata = \"memory\"; \
                 change it back, or join a new node",
                self.0
            )));
        }
        let metadata = |name| -> Result<Arc<dyn MetadataBackend>> {
            Ok(match storage.metadata {
                MetadataKind::Memory => Arc::new(MemoryMetadata::default()),
                MetadataKind::Fjall => Arc::new(FjallMetadata::open(&self.0.join(name)).explain()?),
            })
        };
        let replicas = metadata(REPLICAS)?;
        let bucket = storage
            .s3
            .as_ref()
            .map(|s3| Bucket::open(s3.settings(node).map_err(Error::failed)?).explain())
            .transpose()?;
        if storage.metadata == MetadataKind::Fjall {
            self.require_same_chunks(
                &storage.s3.as_ref().map_or("disk".to_owned(), |s3| format!("{s3:?}")),
            )?;
        }
        let open = |name: &str, bucket: Option<Arc<Bucket>>, id: fn(VolumeId) -> VolumeId| {
            let (kind, root, index) = (storage.chunks, self.0.join(name), replicas.clone());
            Arc::new(move |volume: VolumeId| {
                let (path, volume, index) =
                    (root.join(volume.to_string()), id(volume), index.clone());
                let backend: Arc<dyn ChunkBackend> = match (kind, bucket.clone()) {
                    (ChunkKind::Memory, _) => Arc::new(MemoryChunks::default()),
                    (_, Some(bucket)) => Arc::new(S3Chunks::open(bucket, volume, &path, index)?),
                    (_, None) => Arc::new(DiskChunks::open(&path, volume, index)?),
                };
                Ok(backend)
            })
        };
        // A cache has its index beside that of its volume's own chunks.
        let (chunks, caches) = (
            open("chunks", bucket, |id| id),
            open("cache", None, |id| VolumeId(id.0.map(|byte| !byte))),
        );
        Ok(Backends { replicas, views: metadata(VIEWS)?, chunks, caches })
    }

    /// With another backend, the replicas would be without the bytes of their files.
    fn require_same_chunks(&self, now: &str) -> Result {
        let path = self.0.join("backend");
        match fs::read_to_string(&path) {
            Ok(before) if before == now => Ok(()),
            Ok(before) => Err(Error::failed(format_args!(
                "{:?} has its chunks on {before}, and pawl.toml now says {now}; change it back, or join a new node",
                self.0
            ))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                write_file(&path, now.as_bytes()).explain()
            }
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }
}
