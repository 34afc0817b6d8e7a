//! Seeing each call through, from its request to its reply.

use std::{
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use pawl_fs::{Admission, Errno, InodeId, Lock, LockKind, Namespace, Result, STOPPED};
use pawl_runtime::{BlockingClass, Interface, Metrics, begin_here};
use tokio::runtime;
use tracing::{Instrument, debug_span};

use super::{
    calls::Context,
    device::Device,
    interrupts::{self, LockWaits},
    reply::Reply,
    request::{Call, Header},
    write_back::MappedWrites,
};

/// Serves the calls on one mount.
pub struct Server {
    pub device: Arc<Device>,
    /// The kernel's connection lasts while programs have files open, which must not keep a stopped node's stores open.
    pub namespace: Weak<Namespace>,
    pub lock_waits: LockWaits,
    pub mapped_writes: MappedWrites,
    runtime: runtime::Handle,
    metrics: Metrics,
    is_handing_over: AtomicBool,
}

impl Server {
    pub fn new(device: Device, namespace: &Arc<Namespace>, metrics: Metrics) -> Self {
        Self {
            device: Arc::new(device),
            namespace: Arc::downgrade(namespace),
            lock_waits: LockWaits::default(),
            mapped_writes: MappedWrites::default(),
            runtime: runtime::Handle::current(),
            metrics,
            is_handing_over: AtomicBool::new(false),
        }
    }

    /// From now on, the calls that the node's stop cuts short are left for its next process to answer.
    pub fn begin_handover(&self) {
        self.is_handing_over.store(true, Ordering::SeqCst);
    }

    pub fn is_handing_over(&self) -> bool {
        self.is_handing_over.load(Ordering::SeqCst)
    }

    pub fn forget(&self, counts: Vec<(InodeId, u64)>) {
        if let Some(namespace) = self.namespace.upgrade() {
            counts.into_iter().for_each(|(inode, count)| namespace.of(inode).forget(inode, count));
        }
    }

    /// Serves `call` on this thread for as long as `class` allows, and then as a task.
    pub fn begin(self: &Arc<Self>, header: Header, call: Call, class: BlockingClass) {
        // A node that has stopped may have no runtime any more.
        let (namespace, admission) = match self.admit(header, &call) {
            Ok(admitted) => admitted,
            Err(errno) => {
                self.answer(header, &Err(errno));
                return;
            }
        };
        let server = self.clone();
        begin_here(&self.runtime, class, async move {
            server.serve(&namespace, &admission, header, call).await;
        });
    }

    fn admit(&self, header: Header, call: &Call) -> Result<(Arc<Namespace>, Admission)> {
        let namespace = self.namespace.upgrade().ok_or(STOPPED)?;
        let filesystem = namespace.of(header.inode);
        // Released on the reader's thread, so that the next request finds the handle's locks gone.
        if let Call::Release(handle) | Call::ReleaseDirectory(handle) = call {
            filesystem.release(header.inode, *handle);
        }
        Ok((namespace, filesystem.admit()?))
    }

    async fn serve(
        &self,
        namespace: &Namespace,
        admission: &Admission,
        header: Header,
        call: Call,
    ) {
        let (op, start) = (call.op(), Instant::now());
        let waits_for_lock = matches!(call, Call::Lock { waits: true, .. });
        let is_mapped_write = matches!(&call, Call::Write(write) if write.is_mapped);
        if waits_for_lock {
            self.lock_waits.begin(header.unique);
        } else if is_mapped_write {
            self.mapped_writes.begin();
        }

        let context = Context { server: self, namespace, header };
        let closing =
            if let Call::Close { lock_owner, .. } = call { Some(lock_owner) } else { None };
        let unlock = match &call {
            Call::Lock { lock, .. } => Some(Lock { kind: LockKind::Unlock, ..lock.clone() }),
            _ => None,
        };
        // Boxed, because this future has room for every path that any call may take, and a task is copied as it is spawned.
        let work: Pin<Box<dyn Future<Output = Result<Reply>> + Send>> = Box::pin(context.run(call));
        let mut work = std::pin::pin!(admission.run(work.instrument(debug_span!(
            "mount",
            op,
            inode = header.inode.0
        ))));
        let unheard = tokio::select! {
            biased;
            outcome = &mut work => (!self.answer(header, &outcome)).then_some(outcome),
            // The program need not wait, but the call goes on, so that it is never half done.
            () = interrupts::killed(header.caller.thread), if !is_mapped_write => {
                self.lock_waits.interrupt(header.unique);
                if let Some(owner) = closing {
                    namespace.of(header.inode).unlock_owner(header.inode, owner);
                }
                self.device.reply(header.unique, Err(&Errno::INTR)).ok();
                let outcome = work.await;
                // Its files may have been closed before it got the lock.
                if let (Ok(_), Some(unlock)) = (&outcome, &unlock) {
                    namespace.of(header.inode).try_lock(header.caller, header.inode, unlock).await.ok();
                }
                Some(outcome)
            }
        };
        if let Some(Ok(reply)) = unheard {
            take_back(namespace, header.inode, reply);
        }

        if waits_for_lock {
            self.lock_waits.end(header.unique);
        } else if is_mapped_write {
            self.mapped_writes.end();
        }
        self.metrics.observe_request(Interface::Mount, op, start.elapsed());
    }

    /// Returns whether the kernel has got the answer.
    fn answer(&self, header: Header, outcome: &Result<Reply>) -> bool {
        let is_left = matches!(outcome, Err(STOPPED)) && self.is_handing_over();
        !is_left && self.device.reply(header.unique, outcome.as_ref()).is_ok()
    }
}

/// Ends the lookups and handles in a `reply` about `inode` that the kernel has not got.
fn take_back(namespace: &Namespace, inode: InodeId, reply: Reply) {
    let forget = |inode| namespace.of(inode).forget(inode, 1);
    match reply {
        Reply::Entry(named) => forget(named.inode),
        Reply::Opened(handle, _) => namespace.of(inode).release(inode, handle),
        Reply::Created(named, handle, _) => {
            namespace.of(named.inode).release(named.inode, handle);
            forget(named.inode);
        }
        Reply::NamesWithAttributes(_, described) => {
            described.into_iter().flatten().for_each(|named| forget(named.inode))
        }
        _ => {}
    }
    // The call may have changed it.
    namespace.of(inode).distrust_kernel(inode);
}
