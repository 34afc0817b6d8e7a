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
        let bucket = storage
            .s3
            .as_ref()
            .map(|s3| Bucket::open(s3.settings(node).map_err(Error::failed)?).explain())
            .transpose()?;
        if storage.metadata == MetadataKind::Fjall {
            self.require_same_chunks(
                &storage.s3.as_ref().map_or("disk".to_owned(), |s3| s3.location()),
            )?;
        }
        Ok(self.backends((replicas, views), storage.chunks, bucket))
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

    /// With another backend, the replicas would be without the bytes of their files.
    fn require_same_chunks(&self, now: &str) -> Result {
        let path = self.path().join("backend");
        match fs::read_to_string(&path) {
            Ok(before) if before == now => Ok(()),
            Ok(before) => Err(Error::failed(format_args!(
                "{:?} has its chunks on {before}, and pawl.toml now says {now}; change it back, or join a new node",
                self.path()
            ))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                write_file(&path, now.as_bytes()).explain()
            }
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }
}
