//! File operations, by path.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::{
    body::{Builder, Lease},
    model::{Attributes, Content, CopyAttributes, Entry, Item, Kind, NodeId, Path},
    replica::{Answer, Listing, Query},
};

use super::{Access, AccessError, Download, Volume, mediator};
use crate::protocol::{
    plan::{self, Condition, FileError, Onto, Operation, Removable},
    reading::{Reading, Wanted},
};

type Done<T = ()> = Result<T, AccessError>;

impl Volume {
    /// An entity's mounts are part of it: it sees what it has written through them, and they show
    /// nothing older than it has seen here.
    pub(super) async fn read(
        &self,
        access: &Access,
        mut wanted: Wanted,
    ) -> Done<(NodeId, Reading)> {
        let published = self.publish(Some(&access.entity)).await;
        let read = self.consult(access, &mut wanted, None, mediator::Keep::Nothing).await?;
        for answer in read.1.answers.iter().filter(|_| published.is_err()) {
            if answer.shown().any(|found| self.mounts.is_stuck(&access.entity, found.id)) {
                return Err(AccessError::Busy(answer.path.clone()));
            }
        }
        self.mounts.refresh(Some(&access.entity)).await;
        Ok(read)
    }

    pub(super) async fn look_up(&self, access: &Access, query: Query) -> Done<(NodeId, Answer)> {
        let (replica, mut reading) = self.read(access, Wanted::Paths(vec![query])).await?;
        Ok((replica, reading.answers.swap_remove(0)))
    }

    pub(super) fn existing<'a>(&self, answer: &'a Answer) -> Done<(Option<&'a Entry>, Item)> {
        plan::existing(answer).map_err(|error| self.router.explain(answer.root.id.section, error))
    }

    /// What is at `path`.
    pub async fn stat(&self, access: &Access, path: Path) -> Done<Item> {
        let (_, answer) = self.look_up(access, Query::at(path)).await?;
        Ok(self.existing(&answer)?.1)
    }

    /// One page of the directory at `path`, and how to ask for the next.
    pub async fn list(
        &self,
        access: &Access,
        path: Path,
        listing: Listing,
    ) -> Done<(Vec<Item>, Option<Listing>)> {
        let (_, answer) = self.look_up(access, Query { route: path.into(), listing }).await?;
        let page = plan::directory_page(&answer)
            .map_err(|error| self.router.explain(answer.root.id.section, error))?;
        let mut items = Vec::from_iter(page.entries.iter().flat_map(Entry::items));
        access
            .transaction
            .iter()
            .for_each(|it| it.note_attributes(items.iter().map(|item| item.id).collect()));
        // Only a section has the attributes of its top. One that is out of reach is listed without them.
        let hasty = &Access { wait: Duration::ZERO, ..access.clone() };
        let tops = items.iter_mut().filter(|item| item.id.is_anchor()).map(async |item| {
            if let Ok((_, reading)) = self
                .consult(hasty, &mut Wanted::Glance(item.id.into()), None, mediator::Keep::Nothing)
                .await
            {
                *item = reading.answers[0].root.directory_item(item.name.clone());
            }
        });
        join_all(tops).await;
        Ok((items, page.next()))
    }

    /// The file or link at `path`, and its bytes.
    pub async fn open(self: &Arc<Self>, access: &Access, path: Path) -> Done<(Item, Download)> {
        let (replica, answer) = self.look_up(access, Query::at(path.clone())).await?;
        let (_, item) = self.existing(&answer)?;
        let content = item.content.clone().ok_or_else(|| FileError::IsADirectory(path.clone()))?;
        access.transaction.iter().for_each(|it| it.note_use(item.id));
        Ok((item, Download::new(self, access, (path, replica), content)))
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
        body: (Content, Lease),
        attributes: Attributes,
    ) -> Done {
        self.put_if(access, (at, Condition::default()), body, attributes).await.map(drop)
    }

    /// The same, if `path` meets `condition`. Says whether something was there.
    pub async fn put_if(
        &self,
        access: &Access,
        ((path, kind), condition): ((Path, Kind), Condition),
        (content, lease): (Content, Lease),
        attributes: Attributes,
    ) -> Done<bool> {
        let parents = Operation::MkdirAll(path.parent(), Attributes::default());
        let put =
            Operation::Provided(condition, Operation::Put(path, kind, content, attributes).into());
        let answers = self.write_with_parents(access, &put, parents, lease).await?;
        Ok(answers[0].target().is_some())
    }

    /// Like [`put`](Self::put), for the copy of a file or link.
    pub async fn copy_in(
        &self,
        access: &Access,
        (path, kind): (Path, Kind),
        (content, lease): (Content, Lease),
        attributes: CopyAttributes,
    ) -> Done {
        let parent = CopyAttributes::without_original(Kind::Directory, attributes.umask & 0o077);
        let parents = Operation::Copy(path.parent(), Kind::Directory, Content::default(), parent);
        let copy = Operation::Copy(path, kind, content, attributes);
        self.write_with_parents(access, &copy, parents, lease).await.map(drop)
    }

    /// Makes the write `file`, after the write `parents` if its directory is missing.
    async fn write_with_parents(
        &self,
        access: &Access,
        file: &Operation,
        parents: Operation,
        lease: Lease,
    ) -> Done<Vec<Answer>> {
        let mut lease = Some(lease);
        match self.write(access, file, &mut lease).await {
            Err(AccessError::File(FileError::NotFound(_))) => {
                // The file depends on its parents, so their copies come with its own.
                self.apply(&Access { copies: Some(1), ..access.clone() }, parents).await?;
                self.write(access, file, &mut lease).await
            }
            written => written,
        }
    }

    /// Creates the directory `path` with `mode`, in one that exists.
    pub async fn mkdir(&self, access: &Access, path: Path, mode: u32) -> Done {
        let attributes = Attributes { mode: Some(mode), ..Attributes::default() };
        let create =
            Operation::Create(path.into(), Kind::Directory, Content::default(), attributes);
        self.apply(access, create).await.map(drop)
    }

    /// Sees that the directory `path` and its parents exist, as the copy of a directory.
    pub async fn copy_directory_in(
        &self,
        access: &Access,
        path: Path,
        attributes: CopyAttributes,
    ) -> Done {
        let copy = Operation::Copy(path, Kind::Directory, Content::default(), attributes);
        self.apply(access, copy).await.map(drop)
    }

    /// Sees that the directory `path` and its parents exist, and sets its attributes.
    pub async fn mkdir_all(&self, access: &Access, path: Path, attributes: Attributes) -> Done {
        self.apply(access, Operation::MkdirAll(path, attributes)).await.map(drop)
    }

    /// Renames `from` to `to`, replacing a file or an empty directory there.
    pub async fn rename(&self, access: &Access, from: Path, to: Path) -> Done {
        self.apply(access, Operation::Move(from.into(), to.into(), Onto::Anything)).await.map(drop)
    }

    /// Removes a file, a link or an empty directory.
    pub async fn remove(&self, access: &Access, path: Path) -> Done {
        self.remove_if(access, path, Condition::default()).await
    }

    /// The same, if `path` meets `condition`.
    pub async fn remove_if(&self, access: &Access, path: Path, condition: Condition) -> Done {
        let remove = Operation::Remove(path.into(), Removable::Either);
        self.apply(access, Operation::Provided(condition, remove.into())).await.map(drop)
    }

    /// Removes `path` and everything below it, a page of files at a time.
    pub async fn remove_all(&self, access: &Access, path: Path) -> Done {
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

    async fn apply(&self, access: &Access, operation: Operation) -> Done<Vec<Answer>> {
        self.write(access, &operation, &mut None).await
    }
}
