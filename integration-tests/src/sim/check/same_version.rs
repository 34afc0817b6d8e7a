//! Under `same-version`, a plain path shows the bytes that its entity last saw or wrote there.

use std::{collections::BTreeSet, iter::repeat};

use pawl_actors::protocol::{consistency::Consistency, reading::Reading, session::Purpose};
use pawl_storage::{
    model::{Change, ObjectId, Update},
    replica::Answer,
};

use super::Checker;
use crate::sim::{
    history::{is_plain, plain_paths, text},
    node::Node,
};

pub fn check(node: &Node, (consistency, purpose): (Consistency, Purpose), reading: &Reading) {
    let answers = reading.answers.iter().filter(|_| purpose == Purpose::Read);
    for (answer, (path, items)) in answers.flat_map(|it| repeat(it).zip(plain_paths(it))) {
        let (key, shown) =
            ((node.index, path), items.first().and_then(|item| item.content.as_ref()).map(text));
        let fixed = node.world.history.borrow_mut().fixed.remove(&key);
        let is_fixed = consistency == Consistency::SameVersion || fixed.is_some();
        if let Some((fixed, within)) = fixed.filter(|_| consistency == Consistency::SameVersion) {
            node.world.reach("fixed version shown");
            // A name is fixed in its directory, which can have gone with a destroyed node.
            let is_gone = !within.is_subset(&directories(answer))
                && node.world.machines.iter().any(|it| it.is_destroyed.get());
            if Some(fixed) != shown && !is_gone {
                node.world.violate(Checker::SameVersion, format!("{key:?} has changed"));
            }
        }
        let now = shown.filter(|_| is_fixed).map(|text| (key, (text, directories(answer))));
        node.world.history.borrow_mut().fixed.extend(now);
    }
}

fn directories(answer: &Answer) -> BTreeSet<ObjectId> {
    answer.steps.iter().take(1).flat_map(|step| &step.occupants).map(|found| found.id).collect()
}

pub fn note_write(node: &Node, consistency: Consistency, (reading, update): (&Reading, &Update)) {
    let fixed = &mut node.world.history.borrow_mut().fixed;
    let key = (node.index, reading.answers[0].path.clone());
    let is_fixed = fixed.remove(&key).is_some() || consistency == Consistency::SameVersion;
    let is_here = |change: &&Change| {
        change.new_places().all(|place| Some(&place.slot.name) == key.1.names().last())
    };
    let written =
        update.changes.values().filter(is_here).find_map(|change| change.content.value.as_ref());
    let mut within = directories(&reading.answers[0]);
    within.extend(update.changes.keys().filter(|id| id.is_directory() && !id.is_anchor()));
    fixed.extend(
        written
            .filter(|_| is_fixed && is_plain(&key.1))
            .map(|content| (key.clone(), (text(content), within))),
    );
}
