//! Opening the storage in a node's directory.

use std::{fs, io, path::PathBuf, sync::Arc};

use pawl_runtime::Backends;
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
    error::{Error, Explain, Result, bail},
    recovery,
};

type Metadata = Arc<dyn MetadataBackend>;

impl Directory {
    /// Opens the backends, and returns them with their bucket, if the chunks are in S3.
    pub fn open_storage(
        &self,
        storage: &Storage,
        node: NodeId,
    ) -> Result<(Backends, Option<Arc<Bucket>>)> {
        // The chunks on disk would be swept as unreferenced, and the views on disk would be ignored.
        if storage.metadata == MetadataKind::Memory && self.has_data() {
            bail!(
                "{:?} has data on disk, and pawl.toml now says metadata = \"memory\"; \
                 change it back, or join a new node",
                self.path()
            );
        }
        let (replicas, views): (Metadata, Metadata) = if storage.metadata == MetadataKind::Memory {
            (Arc::new(MemoryMetadata::default()), Arc::new(MemoryMetadata::default()))
        } else {
            let (replicas, views) = recovery::open_metadata(self)?;
            (Arc::new(replicas), Arc::new(views))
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
        Ok((self.backends(replicas, views, storage.chunks, bucket.clone()), bucket))
    }

    /// Opens a backup, which is all on disk.
    pub fn open_backup(&self) -> Result<Backends> {
        let open = |path: PathBuf| FjallMetadata::open(&path).map(|it| Arc::new(it) as _).explain();
        let (replicas, views) = (open(self.replicas_path())?, open(self.views_path())?);
        Ok(self.backends(replicas, views, ChunkKind::Disk, None))
    }

    fn backends(
        &self,
        replicas: Metadata,
        views: Metadata,
        kind: ChunkKind,
        bucket: Option<Arc<Bucket>>,
    ) -> Backends {
        let open = |root: PathBuf, bucket: Option<Arc<Bucket>>, id: fn(VolumeId) -> VolumeId| {
            let index = replicas.clone();
            Arc::new(move |volume: VolumeId| {
                let path = root.join(volume.to_string());
                let backend: Arc<dyn ChunkBackend> = match (kind, bucket.clone()) {
                    (ChunkKind::Memory, _) => Arc::new(MemoryChunks::default()),
                    (_, Some(bucket)) => {
                        Arc::new(S3Chunks::open(bucket, id(volume), &path, index.clone())?)
                    }
                    (_, None) => Arc::new(DiskChunks::open(&path, id(volume), index.clone())?),
                };
                Ok(backend)
            })
        };
        let chunks = open(self.chunks_path(), bucket, |id| id);
        // A cache's index is in the same store as that of its volume's chunks, under the inverted volume id.
        let caches = open(self.path().join("cache"), None, |id| VolumeId(id.0.map(|byte| !byte)));
        Backends { replicas, views, chunks, caches, quarantine: Some(self.quarantine_path()) }
    }

    /// The file that says where the chunks are.
    fn backend_path(&self) -> PathBuf {
        self.path().join("backend")
    }

    /// Returns true if the chunks' recorded location is `now`, and false if none is recorded yet. Fails for another
    /// location, since the replicas would be without the bytes of their files.
    fn has_same_chunks(&self, now: &str) -> Result<bool> {
        let path = self.backend_path();
        match fs::read_to_string(&path) {
            Ok(before) if before == now => Ok(true),
            Ok(before) => bail!(
                "{:?} has its chunks on {before}, and pawl.toml now says {now}; change it back, or join a new node",
                self.path()
            ),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(cause) => Err(Error::io("read", &path)(cause)),
        }
    }
}
