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
use pawl_actors::runtime::{
    Interface, Metrics, Patience, begin_here, blocking,
    fs::{Caller, Done, Filesystem, Namespace, STOPPED},
};
use pawl_storage::model::VolumeName;
use tokio::{runtime::Handle, sync::oneshot};
use tracing::{Instrument, debug_span, error};

use self::{answer::Answer, linger::Linger};
use super::{convert, point::SUBTYPE};
use crate::error::{Error, Result};

/// How many reads ahead, writes of mapped pages and closes the kernel may have under way.
const BACKGROUND: u16 = 64;

/// A thread that has made this many requests in a row is taken to be the only one.
const ALONE: u32 = 16;

/// A request's future has room for every path that it may take, and is copied whole. So the large ones are boxed.
const MAX_FUTURE: usize = 8 << 10;

/// What a node does even if it may no longer serve the volume. These show nothing of it, and let programs end.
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
        filesystem: Arc<Filesystem>,
        (volume, path): (&VolumeName, &Path),
        metrics: Metrics,
    ) -> Result<Self> {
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
        let (linger, namespace) = (Arc::<OnceLock<_>>::default(), Namespace::new(filesystem));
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
            Linger::new(session.as_fd().try_clone_to_owned()?).map(|new| linger.set(new));
            // It fails only for an inode that the kernel no longer has. A negative offset spares
            // the pages, whose locks would have to be waited for.
            namespace.on_invalidation(move |id| _ = notifier.inval_inode(INodeNo(id.0), -1, 0));
            let serve = move || {
                session
                    .run()
                    .unwrap_or_else(|cause| error!(path = ?point, "a mount failed: {cause}"));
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

    /// Takes it out of the tree, and blocks meanwhile.
    pub fn abandon(mut self) {
        self.unmounter.unmount().ok();
    }

    /// Takes it out of the tree, even if it is in use. Gives what may still have to be published.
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
    Error::failed(format_args!("cannot mount on {path:?}: {remedy}"))
}

impl Adapter {
    /// A sync on this thread would hold up other programs, and keep them from sharing it.
    fn patience(&self) -> Patience {
        if self.streak.lock().1 >= ALONE { Patience::Sync } else { Patience::Brief }
    }

    fn caller(&self, request: &Request) -> Caller {
        let (caller, (last, count)) = (convert::caller(request), &mut *self.streak.lock());
        *count = if std::mem::replace(last, caller.thread) == caller.thread {
            count.saturating_add(1)
        } else {
            0
        };
        caller
    }

    fn namespace(&self) -> Done<Arc<Namespace>> {
        self.namespace.upgrade().ok_or(STOPPED)
    }

    fn filesystem(&self, inode: INodeNo) -> Done<Arc<Filesystem>> {
        Ok(self.namespace()?.of(convert::id(inode)))
    }

    /// Does `work` in the file system of `inode`, and gives `reply` the outcome.
    fn serve<T, F>(
        &self,
        (op, inode): (&'static str, INodeNo),
        reply: impl Answer<T>,
        work: impl FnOnce(Arc<Filesystem>) -> F,
    ) where
        F: Future<Output = Done<T>> + Send + 'static,
    {
        const { assert!(!cfg!(debug_assertions) || size_of::<F>() <= MAX_FUTURE) };
        // A node that has stopped may have no runtime any more.
        let (admission, filesystem) =
            match self.filesystem(inode).and_then(|it| Ok((it.admit()?, it))) {
                Ok(admitted) => admitted,
                Err(errno) => return reply.answer(Err(errno)),
            };
        if !ALWAYS_SERVED.contains(&op)
            && let Err(errno) = filesystem.check_entitlement()
        {
            return reply.answer(Err(errno));
        }
        // Unboxed, the task would have room for it twice, and all of that would be copied at each move.
        let work = Box::pin(work(filesystem)).instrument(debug_span!("mount", op, inode = inode.0));
        let (metrics, start) = (self.metrics.clone(), Instant::now());
        begin_here(&self.runtime, self.patience(), async move {
            reply.answer(admission.run(work).await);
            metrics.observe_request(Interface::Mount, op, start.elapsed());
        });
        self.linger.get().inspect(|linger| linger.after(start));
    }
}
