//! Answering reads of the tree.

use pawl_protocol::{
    gc_hold,
    message::{Read, ReadWithQueued, Reading, Refusal},
    reading::Wanted,
    replica::Command,
};
use pawl_storage::model::{IdPrefix, NodeId, ObjectId};

use super::{Served, Server};
use crate::{
    env::uptime,
    tasks::threads::{BlockingClass, blocking, waiting},
};

impl Server {
    /// Serves a read. Another node gets all the names of each file only if it will plan a write, as its GC hold shows.
    /// Otherwise, listing a file with many names would send all of them with each one.
    pub(super) async fn read_for(&self, from: NodeId, read: Read) -> Served<Reading> {
        let is_only_shown = from != self.me && read.gc_hold.is_none();
        let mut reading = self.read(read).await?;
        if is_only_shown {
            for answer in &mut reading.answers {
                let page = answer.page.iter_mut().flat_map(|page| &mut page.entries);
                let entries = answer.steps.iter_mut().chain(page);
                entries.flat_map(|entry| &mut entry.occupants).for_each(|it| it.drop_other_names());
            }
        }
        Ok(reading)
    }

    /// Registers the caller's GC hold, answers from a snapshot, and protects the bodies in the answer from the next sweep.
    pub async fn read(&self, mut read: Read) -> Served<Reading> {
        let running = self.replica.ready()?;
        if let Some(name) = read.gc_hold.take() {
            let state = running.reader.state();
            let section = read.wanted.section();
            let wanted = name.clone();
            read.admit(&state.knowledge, &running.notice.members)?;
            if !blocking(move || gc_hold::is_registered(&state, section, &wanted)).await?
                && !running.submit(Command::Hold(section, name), None).await?.complete
            {
                return Err(Refusal::NotHeld);
            }
        }
        let is_brief = !matches!(read.wanted, Wanted::Conflicts { .. });
        let cursors = self.conflict_cursors.clone();
        let reading = waiting(is_brief.then_some(BlockingClass::Brief), move || {
            let state = running.reader.state();
            read.admit(&state.knowledge, &running.notice.members)?;
            Ok::<_, Refusal>(read.serve_with(&state, &cursors, uptime())?)
        })
        .await?;
        self.protect_bodies(&reading);
        Ok(reading)
    }

    /// Serves a read that follows a plain one, which has registered the caller's GC hold.
    pub(super) async fn read_with_queued(&self, request: ReadWithQueued) -> Served<Reading> {
        let running = self.replica.ready()?;
        let state = running.reader.state();
        request.read.admit(&state.knowledge, &running.notice.members)?;
        let reading = blocking(move || request.serve(state)).await?;
        self.protect_bodies(&reading);
        Ok(reading)
    }

    fn protect_bodies(&self, reading: &Reading) {
        let entries = reading.answers.iter().filter_map(|answer| answer.target()?.0);
        let found = entries.flat_map(|entry| &entry.occupants).flat_map(|it| it.object.bodies());
        found.for_each(|body| self.chunks.protect(body));
    }

    pub(super) async fn find_object(&self, prefix: IdPrefix) -> Served<Option<ObjectId>> {
        let state = self.replica.ready()?.reader.state();
        let find = move || {
            let sections = state.knowledge.sections().into_iter();
            sections
                .filter_map(|section| state.object_with_prefix(section, prefix).transpose())
                .next()
                .transpose()
        };
        Ok(blocking(find).await?)
    }
}
