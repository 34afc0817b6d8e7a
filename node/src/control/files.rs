//! The node's part of the commands about files.

use std::sync::Arc;

use pawl_actors::{
    protocol::plan::Keep,
    runtime::{Access, Last, Volume, blocking},
    transport::frame::{self, MAX_FRAME},
};
use pawl_storage::{
    body::Lease,
    model::{Content, Kind, Path},
};

use super::{FileRequest, Piece, Reply, server::Exchange};
use crate::error::{Error, Explain, Result};

impl Exchange<'_> {
    /// Follows the request's paths through graft points, and carries it out where they lead.
    pub async fn handle_file(
        &mut self,
        outer: Arc<Volume>,
        access: &Access,
        path: Path,
        mut request: FileRequest,
    ) -> Result<Reply> {
        outer.entitlement.check_command(access).explain()?;
        let locate = async |path, last| {
            let (volume, path) = outer.clone().locate(access, path, last).await.explain()?;
            match access.session.is_some() && !Arc::ptr_eq(&volume, &outer) {
                true => Err(Error::failed(format_args!(
                    "a session is for one volume, and this path leads to {}:{path}",
                    volume.name()
                ))),
                false => Ok((volume, path)),
            }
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
                return Err(Error::failed(format_args!(
                    "cannot move from the volume {from} to {to}; copy with `pawl get` and `pawl put`"
                )));
            }
        }
        self.carry_out(&volume, access, path, request).await
    }

    async fn carry_out(
        &mut self,
        volume: &Arc<Volume>,
        access: &Access,
        path: Path,
        request: FileRequest,
    ) -> Result<Reply> {
        let done = |()| Reply::Done;
        match request {
            FileRequest::Stat => {
                volume.stat(access, path).await.map(|item| Reply::Item(item.into()))
            }
            FileRequest::List(listing) => volume
                .list(access, path, listing)
                .await
                .map(|(items, next)| Reply::Items(items, next)),
            FileRequest::Get => return self.send_body(volume, access, path).await,
            FileRequest::Put(kind, attributes) => {
                let body = self.receive_body(volume).await?;
                if kind != Kind::File && (kind != Kind::Symlink || body.0.root().is_some()) {
                    return Err(Error::failed("only a file or a short link can have a body"));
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
            FileRequest::Restore(time) => {
                volume.restore(access, path, time).await.map(Reply::Restored)
            }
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

    async fn receive_body(&mut self, volume: &Volume) -> Result<(Content, Lease)> {
        let mut builder = volume.upload();
        while let Some(bytes) =
            frame::read::<Piece>(self.input, MAX_FRAME).await.map_err(Error::failed)?
        {
            volume.await_upload_room(bytes.len()).await;
            builder = blocking(move || builder.write(&bytes).map(|()| builder)).await.explain()?;
        }
        self.unread_body = false;
        blocking(|| builder.finish()).await.explain()
    }

    async fn send_body(&self, volume: &Arc<Volume>, access: &Access, path: Path) -> Result<Reply> {
        let (item, mut download) = volume.open(access, path).await.explain()?;
        if let Some(carried) = &access.session {
            // Before the bytes, because the reader may not stay for the rest.
            self.replies
                .send(Reply::View(volume.suspend(carried).await.0))
                .await
                .map_err(Error::failed)?;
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
