//! What a signal does to `pawl run`.
//!
//! While the command runs, it gets the signal. At any other time, a signal to stop ends `pawl run`. The node
//! then keeps the transaction for a person, as it does when `pawl run` is killed.

use std::{
    io,
    process::{self, Command, ExitStatus},
    sync::Arc,
    thread,
};

use futures_util::StreamExt;
use parking_lot::Mutex;
use rustix::{
    io::retry_on_intr,
    process::{Pid, Signal, WaitId, WaitIdOptions, getpgrp, kill_process, waitid},
};

use super::{output::note, signals};

const STOPPING: [Signal; 4] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM];
const OTHERS: [Signal; 2] = [Signal::USR1, Signal::USR2];

/// Runs the attempts of one command.
pub struct Supervisor(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    running: Option<Pid>,
    was_told_to_stop: bool,
}

impl Supervisor {
    /// Catches signals from now on.
    pub fn start() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let wanted = STOPPING.into_iter().chain(OTHERS).filter(|&it| !signals::is_ignored(it));
        let mut caught = runtime.block_on(async { signals::catch(&Vec::from_iter(wanted)) })?;
        let state = Arc::<Mutex<State>>::default();
        let supervisor = Self(state.clone());
        thread::Builder::new().spawn(move || {
            while let Some(signal) = runtime.block_on(caught.next()) {
                state.lock().handle(signal);
            }
        })?;
        Ok(supervisor)
    }

    /// Runs `command` to its end.
    pub fn run(&self, mut command: Command) -> io::Result<ExitStatus> {
        let mut child = {
            let mut state = self.0.lock();
            let child = command.spawn()?;
            state.running = Some(Pid::from_child(&child));
            child
        };
        // The child keeps its pid until it is reaped, so no signal can go to another process.
        let pid = Pid::from_child(&child);
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let ended = retry_on_intr(|| waitid(WaitId::Pid(pid), peek));
        self.0.lock().running = None;
        ended?;
        child.wait()
    }

    /// Whether a signal to stop has come while the command ran.
    pub fn was_told_to_stop(&self) -> bool {
        self.0.lock().was_told_to_stop
    }
}

impl State {
    fn handle(&mut self, signal: Signal) {
        let is_stopping = STOPPING.contains(&signal);
        self.was_told_to_stop |= is_stopping;
        match self.running {
            Some(command) if !is_from_terminal(signal) => _ = kill_process(command, signal),
            None if is_stopping => {
                note!(
                    "pawl: stopped; `pawl txn list` shows the transaction, unless it has committed or has written nothing"
                );
                process::exit(128 + signal.as_raw());
            }
            _ => {}
        }
    }
}

/// Whether `signal` may come from the terminal's keys, in which case the command has got it already.
fn is_from_terminal(signal: Signal) -> bool {
    let is_in_front = |terminal| rustix::termios::tcgetpgrp(terminal) == Ok(getpgrp());
    [Signal::INT, Signal::QUIT].contains(&signal)
        && std::fs::File::open("/dev/tty").is_ok_and(is_in_front)
}
