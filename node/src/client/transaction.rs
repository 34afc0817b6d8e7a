//! Transactions, for programs.

use std::{
    io::{Read, Write},
    path::Path as LocalPath,
};

use pawl_runtime::{Access, Ending, TransactionState};

use super::{Client, Entry, Session, parse};
use crate::{
    control::{Outcome, Reply, TransactionRequest},
    error::{Result, bail},
    transactions::{Policy, Terms},
};

/// Reads of a snapshot, and writes that show together or not at all. Dropping it aborts it.
///
/// ```no_run
/// # fn example() -> Result<(), pawl::Error> {
/// let client = pawl::Client::new("/var/lib/pawl");
/// loop {
///     let mut transaction = client.begin("config", "/")?;
///     let old = transaction.read("/hosts")?;
///     transaction.put("/hosts", &[&old[..], b"192.0.2.7 db\n"].concat()[..])?;
///     if transaction.commit()? != pawl::Commit::Invalid {
///         break;
///     }
/// }
/// # Ok(())
/// # }
/// ```
pub struct Transaction(Session);

/// What has become of a [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "an invalid transaction has written nothing"]
pub enum Commit {
    /// The volume's home has committed it.
    Committed,
    /// The home is out of reach. It is kept on this node under this id, and `pawl txn` tells the rest.
    #[non_exhaustive]
    Pending {
        /// What `pawl txn` calls it.
        id: String,
    },
    /// Something that it has read has changed, and it has been dropped.
    Invalid,
}

impl Client {
    /// Begins a transaction on `volume`, with a snapshot of the section that has `directory`. Paths are from the volume's root.
    pub fn begin(&self, volume: &str, directory: impl AsRef<LocalPath>) -> Result<Transaction> {
        let mut session = Session { is_transaction: true, ..self.session(volume)? };
        let directory = parse(directory.as_ref())?;
        let access = Access::default();
        let terms = Terms { access, directory, policy: Policy::Manual, program: None };
        session.node.transact(TransactionRequest::Begin(session.volume.clone(), terms.into()))?;
        Ok(Transaction(session))
    }
}

impl Transaction {
    /// Like [`Session::put`].
    pub fn put(&mut self, path: impl AsRef<LocalPath>, body: impl Read) -> Result {
        self.0.put(path, body)
    }

    /// Like [`Session::get`].
    pub fn get(&mut self, path: impl AsRef<LocalPath>, output: impl Write) -> Result {
        self.0.get(path, output)
    }

    /// Like [`Session::read`].
    pub fn read(&mut self, path: impl AsRef<LocalPath>) -> Result<Vec<u8>> {
        self.0.read(path)
    }

    /// Like [`Session::list`].
    pub fn list(&mut self, path: impl AsRef<LocalPath>) -> Result<Vec<Entry>> {
        self.0.list(path)
    }

    /// Like [`Session::rename`].
    pub fn rename(&mut self, from: impl AsRef<LocalPath>, to: impl AsRef<LocalPath>) -> Result {
        self.0.rename(from, to)
    }

    /// Like [`Session::remove`].
    pub fn remove(&mut self, path: impl AsRef<LocalPath>) -> Result {
        self.0.remove(path)
    }

    /// Has the home validate and commit it.
    pub fn commit(mut self) -> Result<Commit> {
        match self.0.node.transact(TransactionRequest::End(Some(Ending::Commit)))? {
            Reply::Ended(Outcome::Over) => Ok(Commit::Committed),
            Reply::Ended(Outcome::Aborted(_)) => Ok(Commit::Invalid),
            Reply::Ended(Outcome::Kept(status)) if status.state == TransactionState::Pending => {
                Ok(Commit::Pending { id: status.id.to_string() })
            }
            _ => bail!("the transaction has not committed; see `pawl txn list`"),
        }
    }

    /// Drops it.
    pub fn abort(self) {}
}
