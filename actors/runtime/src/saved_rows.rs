//! The rows that keep a mount's writes safe until their update is in the outbox.

use std::sync::Arc;

use parking_lot::Mutex;
use pawl_protocol::planted::Bug;
use pawl_storage::backend::Batch;

/// The saved rows of one file's changes. The commit that puts the update in the outbox deletes them. If they outlived it,
/// a restart would publish the bytes again, over whatever has replaced them since.
#[derive(Clone, Debug)]
pub struct SavedRows(Arc<Mutex<Option<Batch>>>);

impl Default for SavedRows {
    fn default() -> Self {
        Self(Arc::new(Some(Batch::new()).into()))
    }
}

impl SavedRows {
    /// Whether the update is in the outbox, or has been.
    pub fn are_replaced(&self) -> bool {
        self.0.lock().is_none()
    }

    /// Runs `save` unless the rows are replaced. `deletion` must delete all the rows that there are then.
    pub fn save<T>(&self, deletion: Batch, save: impl FnOnce() -> T) -> Option<T> {
        let mut current = self.0.lock();
        *current.as_mut()? = deletion;
        Some(save())
    }

    /// Returns the batch that deletes the rows. No more are saved after this.
    pub(crate) fn replace(&self) -> Batch {
        self.0.lock().take_if(|_| !Bug::KeepSavedRows.is_planted()).unwrap_or_default()
    }
}
