//! File operations, by path.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::{
    plan::{self, Condition, Creation, FileError, Onto, Operation, Removable},
    reading::Wanted,
};
use pawl_storage::{
    body::{Builder, ChunkLease},
    model::{Attributes, Content, CopyAttributes, Entry, Item, Kind, Path},
    replica::{Answer, Listing, Query},
};

use super::{Volume, conditional};
use crate::{
    access::Access,
    bodies::download::Download,
    error::access::{AccessError, Result},
    mediator::Caching,
};

impl Volume {
    /// What is at `path`.
    pub async fn stat(&self, access: &Access, path: Path) -> Result<Item> {
        self.mediator.stat(access, path).await
    }

    /// One page of the directory at `path`, and how to ask for the next.
    pub async fn list(
        &self,
        access: &Access,
        path: Path,
        listing: Listing,
    ) -> Result<(Vec<Item>, Option<Listing>)> {
        let (_, answer) =
            self.mediator.look_up(access, Query { route: path.into(), listing }).await?;
        let page = plan::directory_page(&answer)
            .map_err(|error| self.router.explain(answer.root.id.section, error))?;
        let mut items = Vec::from_iter(page.entries.iter().flat_map(Entry::items));
        if let Some(transaction) = &access.transaction {
            transaction.note_attributes(items.iter().map(|item| item.id).collect());
        }
        // The attributes of a section's top directory are stored in that section. If it is out of reach, they are left out.
        let without_wait = &Access { wait: Duration::ZERO, ..access.clone() };
        let tops = items.iter_mut().filter(|item| item.id.is_anchor()).map(async |item| {
            let mut wanted = Wanted::Lookup(item.id.into());
            let read = self.mediator.consult(without_wait, &mut wanted, None, Caching::Off).await;
            if let Ok((_, reading)) = read {
                *item = reading.answers[0].root.directory_item(item.name.clone());
            }
        });
        join_all(tops).await;
        Ok((items, page.next()))
    }

    /// The file or link at `path`, and its bytes.
    pub async fn open(self: &Arc<Self>, access: &Access, path: Path) -> Result<(Item, Download)> {
        let (replica, answer) = self.mediator.look_up(access, Query::at(path.clone())).await?;
        let (_, item) = self.mediator.existing(&answer)?;
        let content = item.content.clone().ok_or_else(|| FileError::IsADirectory(path.clone()))?;
        if let Some(transaction) = &access.transaction {
            transaction.note_use(item.id);
        }
        Ok((item, Download::new(&self.read_leases, access, (path, replica), content)))
    }

    /// Starts a body for [`put`](Self::put) or [`resolve`](Self::resolve). Writing to it blocks.
    pub fn upload(&self) -> Builder {
        Builder::new(&self.server.chunks)
    }

    /// Creates or replaces the file or link at `path`, and creates its missing parents.
    pub async fn put(
        &self,
        access: &Access,
        at: (Path, Kind),
        body: (Content, ChunkLease),
        attributes: Attributes,
    ) -> Result {
        self.put_if(access, (at, Condition::default()), body, attributes).await.map(drop)
    }

    /// Like [`put`](Self::put), but only if `path` meets `condition`. Returns whether something was replaced.
    pub async fn put_if(
        &self,
        access: &Access,
        ((path, kind), condition): ((Path, Kind), Condition),
        (content, lease): (Content, ChunkLease),
        attributes: Attributes,
    ) -> Result<bool> {
        let parents = Operation::MkdirAll(path.parent(), Attributes::default());
        let put = Operation::Provided(
            condition,
            Operation::Put(path.clone(), kind, content, attributes).into(),
        );
        let answers = self.write_with_parents(access, &path, &put, parents, lease).await?;
        Ok(answers[0].target().is_some())
    }

    /// Like [`put`](Self::put), for the copy of a file or link.
    pub async fn copy_in(
        &self,
        access: &Access,
        (path, kind): (Path, Kind),
        (content, lease): (Content, ChunkLease),
        attributes: CopyAttributes,
    ) -> Result {
        let parent = CopyAttributes::without_original(Kind::Directory, attributes.umask & 0o077);
        let parents = Operation::Copy(path.parent(), Kind::Directory, Content::default(), parent);
        let copy = Operation::Copy(path.clone(), kind, content, attributes);
        self.write_with_parents(access, &path, &copy, parents, lease).await.map(drop)
    }

    /// Applies `file` at `path`. If its directory is missing, applies `parents` and tries again.
    async fn write_with_parents(
        &self,
        access: &Access,
        path: &Path,
        file: &Operation,
        parents: Operation,
        lease: ChunkLease,
    ) -> Result<Vec<Answer>> {
        let mut lease = Some(lease);
        match conditional::write(self, access, path, file, &mut lease).await {
            Err(AccessError::File(FileError::NotFound(_))) => {
                // The file depends on its parents, so their copies come with its own.
                self.apply(&Access { copies: Some(1), ..access.clone() }, parents).await?;
                conditional::write(self, access, path, file, &mut lease).await
            }
            written => written,
        }
    }

    /// Creates the directory `path` with `mode`, in one that exists.
    pub async fn mkdir(&self, access: &Access, path: Path, mode: u32) -> Result {
        let attributes = Attributes { mode: Some(mode), ..Attributes::default() };
        let create = Operation::Create(
            path.into(),
            Creation { kind: Kind::Directory, content: Content::default(), attributes, umask: 0 },
        );
        self.apply(access, create).await.map(drop)
    }

    /// Creates the directory `path` and its parents if they are missing, as the copy of a directory.
    pub async fn copy_directory_in(
        &self,
        access: &Access,
        path: Path,
        attributes: CopyAttributes,
    ) -> Result {
        let copy = Operation::Copy(path, Kind::Directory, Content::default(), attributes);
        self.apply(access, copy).await.map(drop)
    }

    /// Creates the directory `path` and its parents if they are missing, and sets its attributes.
    pub async fn mkdir_all(&self, access: &Access, path: Path, attributes: Attributes) -> Result {
        self.apply(access, Operation::MkdirAll(path, attributes)).await.map(drop)
    }

    /// Renames `from` to `to`, replacing a file or an empty directory there.
    pub async fn rename(&self, access: &Access, from: Path, to: Path) -> Result {
        self.apply(access, Operation::Move(from.into(), to.into(), Onto::Anything)).await.map(drop)
    }

    /// Removes a file, a link or an empty directory.
    pub async fn remove(&self, access: &Access, path: Path) -> Result {
        self.remove_if(access, path, Condition::default()).await
    }

    /// Like [`remove`](Self::remove), but only if `path` meets `condition`.
    pub async fn remove_if(&self, access: &Access, path: Path, condition: Condition) -> Result {
        let remove = Operation::Remove(path.clone().into(), Removable::Either);
        let remove = Operation::Provided(condition, remove.into());
        conditional::write(self, access, &path, &remove, &mut None).await.map(drop)
    }

    /// Removes `path` and everything below it, a page of files at a time.
    pub async fn remove_all(&self, access: &Access, path: Path) -> Result {
        let once = Access { copies: Some(1), ..access.clone() };
        let mut pending = match self.remove(access, path.clone()).await {
            Err(AccessError::File(FileError::NotEmpty(_))) => vec![(path, Some(Listing::First))],
            result => return result,
        };
        while let Some((path, listing)) = pending.pop() {
            let Some(listing) = listing else {
                self.remove(if pending.is_empty() { access } else { &once }, path).await?;
                continue;
            };
            for answer in self.apply(&once, Operation::Clear(path.clone(), listing)).await? {
                let page = plan::directory_page(&answer)?;
                pending.push((path.clone(), page.next()));
                for entry in page.entries.iter().filter(|entry| entry.directories().count() > 0) {
                    pending.push((path.join(&entry.name)?, Some(Listing::First)));
                }
            }
        }
        Ok(())
    }

    /// Applies an `operation` that brings no new body.
    pub(crate) async fn apply(&self, access: &Access, operation: Operation) -> Result<Vec<Answer>> {
        self.mediator.write(access, &operation, &mut None).await
    }
}
