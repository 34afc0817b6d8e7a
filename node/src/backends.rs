//! Opening the storage in a node's directory.

use std::{fs, io, path::PathBuf, sync::Arc};

use pawl_actors::runtime::Backends;
use pawl_storage::{
    backend::{
        Bucket, ChunkBackend, DiskChunks, FjallMetadata, MemoryChunks, MemoryMetadata,
        MetadataBackend, S3Chunks, write_file,
    },
    model::{NodeId, VolumeId},
};

use crate::{
    config::{ChunkKind, MetadataKind, Storage},
    directory::Directory,
    error::{Error, Explain, Result},
    recovery,
};

impl Directory {
    pub fn open_backends(&self, storage: &Storage, node: NodeId) -> Result<Backends> {
        self.open_storage(storage, node).map(|(backends, _)| backends)
    }

    /// Opens the backends, and gives their bucket too.
    pub fn open_storage(
        &self,
        storage: &Storage,
        node: NodeId,
    ) -> Result<(Backends, Option<Arc<Bucket>>)> {
        // Chunks on disk would be swept as unreferenced, and views on disk not be kept to.
        if storage.metadata == MetadataKind::Memory && self.has_data() {
            return Err(Error::failed(format_args!(
                "{:?} has data on disk, and pawl.toml now says metadata = \"memory\"; \
                 change it back, or join a new node",
                self.path()
            )));
        }
        let (replicas, views): (Arc<dyn MetadataBackend>, Arc<dyn MetadataBackend>) =
            match storage.metadata {
                MetadataKind::Memory => {
                    (Arc::new(MemoryMetadata::default()), Arc::new(MemoryMetadata::default()))
                }
                MetadataKind::Fjall => recovery::open_metadata(self)
                    .map(|(replicas, views)| (Arc::new(replicas) as _, Arc::new(views) as _))?,
            };
        let location = storage.s3.as_ref().map_or("disk".to_owned(), |s3| s3.location());
        // Before the bucket is opened, or the claim would move to the wrong one.
        let is_new = storage.metadata == MetadataKind::Fjall && !self.has_same_chunks(&location)?;
        let settings = storage.s3.as_ref().map(|s3| s3.settings(node));
        let settings = settings.transpose().map_err(Error::failed)?;
        let claim = self.path().join("claim");
        let bucket = settings.map(|it| Bucket::open(it, &claim)).transpose().explain()?;
        if is_new {
            write_file(&self.backend_path(), location.as_bytes()).explain()?;
        }
        Ok((self.backends((replicas, views), storage.chunks, bucket.clone()), bucket))
    }

    /// Opens a backup, which is all on disk.
    pub fn open_backup(&self) -> Result<Backends> {
        let open = |path: PathBuf| FjallMetadata::open(&path).map(|it| Arc::new(it) as _).explain();
        Ok(self.backends(
            (open(self.replicas_path())?, open(self.views_path())?),
            ChunkKind::Disk,
            None,
        ))
    }

    fn backends(
        &self,
        (replicas, views): (Arc<dyn MetadataBackend>, Arc<dyn MetadataBackend>),
        kind: ChunkKind,
        bucket: Option<Arc<Bucket>>,
    ) -> Backends {
        let open = |root: PathBuf, bucket: Option<Arc<Bucket>>, id: fn(VolumeId) -> VolumeId| {
            let index = replicas.clone();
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
            open(self.chunks_path(), bucket, |id| id),
            open(self.path().join("cache"), None, |id| VolumeId(id.0.map(|byte| !byte))),
        );
        Backends { replicas, views, chunks, caches, quarantine: Some(self.quarantine_path()) }
    }

    /// The file that says where the chunks are.
    fn backend_path(&self) -> PathBuf {
        self.path().join("backend")
    }

    /// Whether the chunks were at `now` before, or else nowhere yet. It fails if they were elsewhere, since the
    /// replicas would be without the bytes of their files.
    fn has_same_chunks(&self, now: &str) -> Result<bool> {
        let path = self.backend_path();
        match fs::read_to_string(&path) {
            Ok(before) if before == now => Ok(true),
            Ok(before) => Err(Error::failed(format_args!(
                "{:?} has its chunks on {before}, and pawl.toml now says {now}; change it back, or join a new node",
                self.path()
            ))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }
}
