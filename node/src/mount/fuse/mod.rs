//! A [`Namespace`] in the kernel's tree.
//!
//! One thread reads the kernel's requests, and answers those that are quick. The others become tasks, of which there are no more
//! than there are threads waiting in system calls, and [`features::BACKGROUND`] besides.
//!
//! The node speaks the protocol itself. No library lets a process take over a connection from another, pass on interrupts, or give
//! an inode a number that differs from its id.

mod calls;
mod closes;
mod device;
mod features;
mod interrupts;
mod linger;
mod mounting;
mod opcode;
mod pages;
mod reader;
mod reply;
mod request;
mod resent;
mod server;
mod write_back;

use std::{
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pawl_fs::Namespace;
use pawl_runtime::{Metrics, blocking};
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::oneshot;
use tracing::error;

pub use self::{
    closes::answer_closes,
    device::{Device, is_disconnected},
    features::Features,
    mounting::{Restrictions, mount},
};
use self::{reader::End, server::Server};
use super::point;

/// A mount that the kernel has, or had until someone else unmounted it. Dropping this does not end it.
pub struct Attached {
    /// Where it is mounted.
    paths: Arc<Mutex<Vec<PathBuf>>>,
    server: Arc<Server>,
    reader: thread::JoinHandle<()>,
    wake_reader: OwnedFd,
}

impl Attached {
    /// Serves `namespace` through `device`, which is mounted on `path`.
    pub fn serve(
        namespace: Arc<Namespace>,
        device: &Device,
        path: &Path,
        metrics: Metrics,
    ) -> io::Result<Self> {
        let server = Arc::new(Server::new(device.take_turn()?, &namespace, metrics));
        let paths = Arc::new(Mutex::new(vec![path.to_owned()]));
        connect_callbacks(&namespace, &server, paths.clone());
        // Not the server's own descriptor, which must close with this process.
        let device = Arc::new(device.try_clone()?);
        namespace.on_drop_pages(move |inode| {
            let device = device.clone();
            async move { pages::drop_pages(&device, inode).await }.boxed()
        });
        let wake_reader = eventfd(0, EventfdFlags::CLOEXEC)?;
        let (report_end, ended) = oneshot::channel();
        let (serving, wake, point) = (server.clone(), wake_reader.try_clone()?, path.to_owned());
        let read = move || {
            let end = reader::read_requests(&serving, &wake)
                .inspect_err(|cause| error!(path = ?point, "a mount failed: {cause}"));
            report_end.send(end).ok();
        };
        let reader = thread::Builder::new().name("fuse".to_owned()).spawn(read)?;
        tokio::spawn(namespace.keep_until(async {
            if ended.await == Ok(Ok(End::HandedOver)) {
                std::future::pending().await
            }
        }));
        Ok(Self { paths, server, reader, wake_reader })
    }

    pub fn is_live_on(&self, path: &Path) -> bool {
        let is_shared = self.paths.lock().len() > 1;
        !self.reader.is_finished() && (!is_shared || point::has_volume(path))
    }

    /// Notes that it has been bound onto `path` too.
    pub fn add_path(&self, path: &Path) {
        self.paths.lock().push(path.to_owned());
    }

    /// Notes that it is leaving `path`. Returns another path on which it is mounted, if there is one.
    pub fn remove_path(&self, path: &Path) -> Option<PathBuf> {
        let mut paths = self.paths.lock();
        paths.retain(|it| it != path);
        paths.iter().find(|it| point::has_volume(it)).cloned()
    }

    pub fn namespace(&self) -> Option<Arc<Namespace>> {
        self.server.namespace.upgrade()
    }

    /// Unmounts without publishing anything. Blocks.
    pub fn abandon(self) {
        self.paths.lock().iter().for_each(|path| _ = point::detach(path));
    }

    /// Stops reading requests, which then wait in the kernel for the node's next process.
    pub async fn hand_over(self) {
        self.server.begin_handover();
        rustix::io::write(&self.wake_reader, &1u64.to_ne_bytes()).ok();
        blocking(move || self.reader.join().ok()).await;
    }
}

/// Gives `namespace` its means to ask things of the kernel.
fn connect_callbacks(namespace: &Namespace, server: &Arc<Server>, paths: Arc<Mutex<Vec<PathBuf>>>) {
    let device = server.device.clone();
    namespace.on_invalidation(move |inode| device.invalidate(inode));
    let server = server.clone();
    namespace.on_write_back(move || {
        let (server, paths) = (server.clone(), paths.lock().clone());
        let write_back = async move {
            if !server.is_handing_over()
                && let Some(path) = paths.iter().find(|it| point::has_volume(it))
            {
                server.mapped_writes.collect(path).await;
            }
        };
        write_back.boxed()
    });
}
