//! The node's side of the file commands.

use std::sync::Arc;

use pawl_protocol::plan::Keep;
use pawl_runtime::{Access, Last, Volume, Volumes, blocking};
use pawl_storage::{
    body::ChunkLease,
    model::{Content, Kind, Path},
};
use pawl_transport::frame::{self, MAX_FRAME};

use super::{FileRequest, Piece, Reply, server::Exchange};
use crate::error::{Error, Explain, Result, bail};

impl Exchange<'_> {
    /// Follows the request's paths through graft points, and carries it out where they lead.
    pub async fn handle_file(
        &mut self,
        volumes: &Volumes,
        outer: Arc<Volume>,
        access: &Access,
        path: Path,
        mut request: FileRequest,
    ) -> Result<Reply> {
        outer.entitlement.check_command(access).explain()?;

        let locate = async |path, last| {
            let located = volumes.locate(outer.clone(), access, path, last).await;
            let (volume, path) = located.explain()?;
            if access.session.is_some() && !Arc::ptr_eq(&volume, &outer) {
                let name = volume.name();
                bail!("a session is for one volume, and this path leads to {name}:{path}");
            }
            Ok((volume, path))
        };
        let (volume, path) = match request {
            FileRequest::Conflicts => (outer.clone(), path),
            FileRequest::Remove
            | FileRequest::RemoveAll
            | FileRequest::MoveTo(_)
            | FileRequest::Versions
            | FileRequest::Keep(_)
            | FileRequest::ResolveWith => locate(path, Last::Stay).await?,
            _ => locate(path, Last::Enter).await?,
        };
        if let FileRequest::MoveTo(to) = &mut request {
            let other;
            (other, *to) = locate(to.clone(), Last::Stay).await?;
            if !Arc::ptr_eq(&volume, &other) {
                let (from, to) = (volume.name(), other.name());
                bail!(
                    "cannot move from the volume {from} to {to}; copy with `pawl get` and `pawl put`"
                );
            }
        }
        self.execute(&volume, access, path, request).await
    }

    async fn execute(
        &mut self,
        volume: &Arc<Volume>,
        access: &Access,
        path: Path,
        request: FileRequest,
    ) -> Result<Reply> {
        let done = |()| Reply::Done;
        match request {
            FileRequest::Stat => volume.stat(access, path).await.map(|it| Reply::Item(it.into())),
            FileRequest::List(listing) => {
                let page = volume.list(access, path, listing).await;
                page.map(|(items, next)| Reply::Items(items, next))
            }
            FileRequest::Get => return self.send_body(volume, access, path).await,
            FileRequest::Put(kind, attributes) => {
                let body = self.receive_body(volume).await?;
                if kind != Kind::File && (kind != Kind::Symlink || body.0.root().is_some()) {
                    bail!("only a file or a short link can have a body");
                }
                volume.copy_in(access, (path, kind), body, attributes).await.map(done)
            }
            FileRequest::Mkdir(mode) => volume.mkdir(access, path, mode).await.map(done),
            FileRequest::MkdirAll(attributes) => {
                volume.copy_directory_in(access, path, attributes).await.map(done)
            }
            FileRequest::Remove => volume.remove(access, path).await.map(done),
            FileRequest::RemoveAll => volume.remove_all(access, path).await.map(done),
            FileRequest::MoveTo(to) => volume.rename(access, path, to).await.map(done),
            FileRequest::History => volume.history(access, path).await.map(Reply::Versions),
            FileRequest::Restore(at) => volume.restore(access, path, at).await.map(Reply::Restored),
            FileRequest::Conflicts => volume.conflicts(access, path).await.map(Reply::Conflicts),
            FileRequest::Versions => {
                volume.conflict(access, path).await.map(|one| Reply::Conflicts(vec![one]))
            }
            FileRequest::Keep(node) => {
                volume.resolve(access, path, Keep::Node(node), None).await.map(done)
            }
            FileRequest::ResolveWith => {
                let (content, lease) = self.receive_body(volume).await?;
                volume.resolve(access, path, Keep::Content(content), Some(lease)).await.map(done)
            }
        }
        .explain()
    }

    async fn receive_body(&mut self, volume: &Volume) -> Result<(Content, ChunkLease)> {
        let mut builder = volume.upload();
        while let Some(bytes) = self.read_piece().await? {
            volume.room.await_for_upload(bytes.len()).await;
            builder = blocking(move || builder.write(&bytes).map(|()| builder)).await.explain()?;
        }
        self.unread_body = false;
        blocking(|| builder.finish()).await.explain()
    }

    async fn read_piece(&mut self) -> Result<Piece> {
        frame::read(self.input, MAX_FRAME).await.map_err(Error::failed)
    }

    async fn send_body(&self, volume: &Arc<Volume>, access: &Access, path: Path) -> Result<Reply> {
        let (item, mut download) = volume.open(access, path).await.explain()?;
        if let Some(carried) = &access.session {
            // Before the bytes, because the reader may not stay for the rest.
            let (token, _) = volume.sessions.suspend(carried).await;
            self.replies.send(Reply::View(token)).await.map_err(Error::failed)?;
        }
        while item.kind() == Kind::File {
            let pieces = download.next().await.explain()?;
            if pieces.is_empty() {
                break;
            }
            for piece in pieces {
                self.replies.send(Reply::Data(piece)).await.map_err(Error::failed)?;
            }
        }
        Ok(Reply::Item(item.into()))
    }
}
