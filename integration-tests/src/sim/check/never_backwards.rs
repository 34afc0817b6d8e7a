//! Promise 1. A replica may show an object or a path only if it holds every write that the entity
//! has seen there, and may show deleted bytes only if it holds what deleted them.

use pawl_actors::protocol::reading::{Reading, Wanted};
use pawl_storage::{
    model::{Author, Dot, Occupant},
    replica::Ledger,
};

use super::Checker;
use crate::sim::{
    history::{Knowledge, plain_paths, text},
    world::World,
};

/// `known` is what the entity knew when the access began, and `ledger` the serving replica's.
pub fn check(
    world: &World,
    author: &Author,
    known: &Knowledge,
    (wanted, reading): (&Wanted, &Reading),
    ledger: &Ledger,
) {
    let fail = |what: String| {
        world.violate(Checker::NeverBackwards, format!("{author:?} was shown {what}"))
    };
    let lacks = |dot| world.history.borrow().lacks(ledger, dot);
    for answer in &reading.answers {
        for shown @ Occupant { id, .. } in answer.shown() {
            for dot in known.of_objects.get(id).into_iter().flatten().filter(|&&dot| lacks(dot)) {
                if id.is_directory()
                    && matches!(wanted, Wanted::Glance(_))
                    && !shows_group_replaced_by(world, shown, *dot)
                {
                    world.reach("view supplied a directory's attributes");
                } else {
                    fail(format!("{id:?} without {dot:?}"));
                }
            }
        }
        let went_back =
            known.names.contradiction(answer, &world.history.borrow().placements, lacks);
        went_back.into_iter().for_each(fail);
        for (path, items) in plain_paths(answer) {
            for dot in known.of_paths.get(&path).into_iter().flatten().filter(|&&dot| lacks(dot)) {
                fail(format!("{path} without {dot:?}"));
            }
            let originals =
                items.iter().filter(|item| world.history.borrow().is_original(&path, item));
            for content in originals.filter_map(|item| item.content.as_ref()) {
                for reasons in known.gone.get(&(path.clone(), text(content))).into_iter().flatten()
                {
                    if reasons.iter().all(|&dot| lacks(dot)) {
                        fail(format!(
                            "a version of {path} that it had seen removed by {reasons:?}"
                        ));
                    }
                }
            }
        }
    }
}

fn shows_group_replaced_by(world: &World, directory: &Occupant, dot: Dot) -> bool {
    let history = world.history.borrow();
    let edit = |dot| Some(&history.updates.get(dot)?.changes.get(&directory.id)?.attributes.group);
    let mut replaced = edit(&dot).into_iter().flat_map(|new| &new.supersedes).filter_map(edit);
    directory.attributes.group.is_none()
        || replaced.any(|old| old.value == directory.attributes.group)
}
