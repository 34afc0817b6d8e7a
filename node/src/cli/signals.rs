//! The signals that a command catches.

use std::io;

use futures_util::{Stream, StreamExt, stream};
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

/// Catches `signals` for the rest of the process's life, and gives each as it comes. It needs a tokio runtime.
pub fn catch(signals: &[Signal]) -> io::Result<impl Stream<Item = Signal> + Unpin + use<>> {
    let mut streams = Vec::new();
    for &which in signals {
        let mut caught = signal(SignalKind::from_raw(which.as_raw()))?;
        let arrivals = stream::poll_fn(move |context| caught.poll_recv(context));
        streams.push(arrivals.map(move |()| which));
    }
    Ok(stream::select_all(streams).chain(stream::pending()))
}

/// Whether the process ignores `signal`, as it does SIGHUP under `nohup`. Catching it would end that.
#[expect(unsafe_code, reason = "no dependency can ask for a signal's action without setting it")]
pub fn is_ignored(signal: Signal) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and without a new action the call only fills in the old one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal.as_raw(), std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
