//! What a job waits on while it has nothing to do, so that an idle volume costs nothing.

use std::time::Duration;

use tokio::{sync::Notify, time::timeout};

/// How long a job waits to be called before it looks for work itself.
pub const IDLE: Duration = Duration::from_secs(300);

/// Calls one job. A ring is kept until the job next waits.
#[derive(Default)]
pub struct Bell(Notify);

impl Bell {
    pub fn ring(&self) {
        self.0.notify_one();
    }

    pub async fn wait(&self) {
        timeout(IDLE, self.0.notified()).await.ok();
    }
}

/// Those of one volume's jobs.
#[derive(Default)]
pub struct Bells {
    pub certifier: Bell,
    pub courier: Bell,
    pub retainer: Bell,
    pub postman: Bell,
    pub reckoner: Bell,
    pub stocker: Bell,
    pub view_gc: Bell,
    pub writeback: Bell,
    /// For the prober: the replicas have changed, and the volume is being used.
    pub moved: Bell,
    pub used: Bell,
}
