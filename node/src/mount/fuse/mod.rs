//! A [`Filesystem`] in the kernel's tree.
//!
//! One thread reads the kernel's requests, and answers those that are quick. The others become
//! tasks, of which there are no more than there are threads waiting in system calls, and
//! [`BACKGROUND`] besides.

mod answer;
mod calls;
mod linger;
mod requests;

use std::{
    io,
    os::fd::AsFd,
    path::Path,
    sync::{Arc, OnceLock, Weak},
    thread,
    time::Instant,
};

use fuser::{Config, INodeNo, MountOption, Request, Session, SessionACL, SessionUnmounter};
use parking_lot::Mutex;
use pawl_fs::{Caller, Filesystem, Namespace, Result, STOPPED};
use pawl_runtime::{BlockingClass, Interface, Metrics, begin_here, blocking};
use pawl_storage::model::VolumeName;
use tokio::{runtime::Handle, sync::oneshot};
use tracing::{Instrument, debug_span, error};

use self::{answer::Answer, linger::Linger};
use super::{convert, point::SUBTYPE};
use crate::error::{Error, failed};

/// How many reads ahead, writes of mapped pages and closes the kernel may have under way.
const BACKGROUND: u16 = 64;

/// A thread that has made this many requests in a row is taken to be the only one.
const ALONE: u32 = 16;

/// A request's future has room for every path that it may take, and is copied whole. So the large ones are boxed.
const MAX_FUTURE: usize = 8 << 10;

/// The requests that are served even if the node may no longer serve the volume. They reveal none of its data, and
/// let programs end.
const ALWAYS_SERVED: [&str; 3] = ["close", "release", "statfs"];

/// A mount that the kernel has, or had until someone else unmounted it.
pub struct Attached {
    namespace: Weak<Namespace>,
    session: thread::JoinHandle<()>,
    unmounter: SessionUnmounter,
}

struct Adapter {
    /// The kernel's connection lasts while programs have files open, which must not keep a stopped node's stores open.
    namespace: Weak<Namespace>,
    /// Set once the volume is mounted.
    linger: Arc<OnceLock<Linger>>,
    runtime: Handle,
    metrics: Metrics,
    /// The thread that made the last request, and how many it has made in a row.
    streak: Mutex<(u32, u32)>,
}

impl Attached {
    pub async fn new(
        namespace: Arc<Namespace>,
        volume: &VolumeName,
        path: &Path,
        metrics: Metrics,
    ) -> Result<Self, Error> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(format!("{SUBTYPE}:{volume}")),
            // fuser passes its own `Subtype` on only through fusermount3.
            MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
            MountOption::DefaultPermissions,
            // Whoever can write to the volume on one node must not become root on the others.
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::NoAtime,
        ];
        config.acl =
            if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
        let linger = Arc::<OnceLock<_>>::default();
        let adapter = Adapter {
            linger: linger.clone(),
            namespace: Arc::downgrade(&namespace),
            runtime: Handle::current(),
            metrics,
            streak: Mutex::default(),
        };
        let (connected, disconnected) = oneshot::channel::<()>();
        tokio::spawn(namespace.clone().keep_until(disconnected));
        let point = path.to_owned();
        let attach = move || -> io::Result<Self> {
            let mut session = Session::new(adapter, &point, &config)?;
            let (notifier, unmounter) = (session.notifier(), session.unmount_callable());
            if let Some(new) = Linger::new(session.as_fd().try_clone_to_owned()?) {
                linger.set(new).ok();
            }
            // Invalidation fails only for an inode that the kernel no longer has. A negative offset spares
            // the pages, whose locks would have to be waited for.
            namespace.on_invalidation(move |id| _ = notifier.inval_inode(INodeNo(id.0), -1, 0));
            let serve = move || {
                if let Err(cause) = session.run() {
                    error!(path = ?point, "a mount failed: {cause}");
                }
                drop(connected);
            };
            let session = thread::Builder::new().name("fuse".to_owned()).spawn(serve)?;
            Ok(Self { namespace: Arc::downgrade(&namespace), session, unmounter })
        };
        blocking(attach).await.map_err(|cause| explain(path, &cause))
    }

    pub fn is_live(&self) -> bool {
        !self.session.is_finished()
    }

    pub fn namespace(&self) -> Option<Arc<Namespace>> {
        self.namespace.upgrade()
    }

    /// Unmounts without publishing anything. Blocks.
    pub fn abandon(mut self) {
        self.unmounter.unmount().ok();
    }

    /// Unmounts, even if the mount is in use. Returns the namespace, which may still have writes to publish.
    pub async fn detach(mut self) -> io::Result<Option<Arc<Namespace>>> {
        let namespace = self.namespace.upgrade();
        blocking(move || self.unmounter.unmount()).await.map(|()| namespace)
    }
}

fn explain(path: &Path, cause: &io::Error) -> Error {
    let remedy = match std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        Err(cause) => format!("FUSE is not available (/dev/fuse: {cause})"),
        Ok(_) if cause.kind() == io::ErrorKind::NotFound => {
            format!("{cause}; without root, mounting needs fusermount3, from the package fuse3")
        }
        Ok(_) => cause.to_string().trim().to_owned(),
    };
    failed!("cannot mount on {path:?}: {remedy}")
}

impl Adapter {
    /// Returns how long a request may block the FUSE thread. It may sync only for a lone caller, since a sync here
    /// would hold up other programs and keep them from sharing it.
    fn blocking_class(&self) -> BlockingClass {
        if self.streak.lock().1 >= ALONE { BlockingClass::Sync } else { BlockingClass::Brief }
    }

    fn caller(&self, request: &Request) -> Caller {
        let caller = convert::caller(request);
        let (last, count) = &mut *self.streak.lock();
        *count = if *last == caller.thread { count.saturating_add(1) } else { 0 };
        *last = caller.thread;
        caller
    }

    fn namespace(&self) -> Result<Arc<Namespace>> {
        self.namespace.upgrade().ok_or(STOPPED)
    }

    fn filesystem(&self, inode: INodeNo) -> Result<Arc<Filesystem>> {
        Ok(self.namespace()?.of(convert::id(inode)))
    }

    /// Does `work` in the file system of `inode`, and gives `reply` the outcome.
    fn serve<T, F>(
        &self,
        op: &'static str,
        inode: INodeNo,
        reply: impl Answer<T>,
        work: impl FnOnce(Arc<Filesystem>) -> F,
    ) where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        const { assert!(!cfg!(debug_assertions) || size_of::<F>() <= MAX_FUTURE) };
        // A node that has stopped may have no runtime any more.
        let admitted = self.filesystem(inode).and_then(|it| Ok((it.admit()?, it)));
        let (admission, filesystem) = match admitted {
            Ok(admitted) => admitted,
            Err(errno) => return reply.answer(Err(errno)),
        };
        if !ALWAYS_SERVED.contains(&op)
            && let Err(errno) = filesystem.check_entitlement()
        {
            return reply.answer(Err(errno));
        }
        // Unboxed, the task would have room for the future twice, and all of that would be copied at each move.
        let work = Box::pin(work(filesystem)).instrument(debug_span!("mount", op, inode = inode.0));
        let metrics = self.metrics.clone();
        let start = Instant::now();
        begin_here(&self.runtime, self.blocking_class(), async move {
            reply.answer(admission.run(work).await);
            metrics.observe_request(Interface::Mount, op, start.elapsed());
        });
        if let Some(linger) = self.linger.get() {
            linger.after(start);
        }
    }
}
