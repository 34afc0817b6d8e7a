//! Nodes that merge the conflicts of the plain files, each by itself.

use std::rc::Rc;

use pawl_actors::protocol::plan::{Keep, Operation};
use pawl_storage::{
    codec,
    model::{Content, Entry, Item, Kind},
    replica::{Query, Route},
};

use super::{access::Access, node::Node, workload::plain_files};

const ENTITY: &str = "resolver";

impl Node {
    pub async fn resolve(self: &Rc<Self>) {
        if let Some(merge) = self.next_merge()
            && self.write(&Access::of(self, ENTITY), &merge, &mut None).await == Some(true)
        {
            self.world.reach("conflict merged by a resolver");
        }
    }

    /// Nodes that merge the same versions write the same bytes. A conflict between their results is left to a person.
    pub fn next_merge(&self) -> Option<Operation> {
        let (world, section) = (&self.world, self.world.layout.plain);
        let state = world
            .resolves
            .then(|| self.state().ok())?
            .filter(|state| state.ledger.ready.has(section))?;
        let is_result = |item: &Item| {
            item.origin.as_ref().is_some_and(|it| it.author.entity.as_str() == ENTITY)
        };
        plain_files().find_map(|path| {
            let answer = state
                .answer(&Query::at(Route { base: section.top(), path: path.clone() }))
                .unwrap();
            let items = answer.last().map(Entry::items).filter(|items| items.len() > 1)?;
            let tags =
                Vec::from_iter(items.iter().flat_map(|item| &item.content).map(Content::tag));

            let merged = codec::encode(&tags);
            let merge = Keep::Merge(
                Content::Inline(blake3::hash(&merged).as_bytes().to_vec().into()),
                tags,
            );
            (items.iter().all(|item| item.kind() == Kind::File) && !items.iter().all(is_result))
                .then(|| {
                    Operation::Resolve(world.layout.sections.whole_path(section, &path), merge)
                })
        })
    }
}
