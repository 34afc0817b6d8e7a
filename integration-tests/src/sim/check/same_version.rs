//! Under `same-version`, a plain path shows the bytes that its entity last saw or wrote there.

use pawl_actors::protocol::{consistency::Consistency, reading::Reading, session::Purpose};
use pawl_storage::model::{Change, Update};

use super::Checker;
use crate::sim::{
    history::{is_plain, plain_paths, text},
    node::Node,
};

pub fn check(node: &Node, (consistency, purpose): (Consistency, Purpose), reading: &Reading) {
    for (path, items) in
        reading.answers.iter().flat_map(plain_paths).filter(|_| purpose == Purpose::Read)
    {
        let (key, shown) =
            ((node.index, path), items.first().and_then(|item| item.content.as_ref()).map(text));
        let fixed = node.world.history.borrow_mut().fixed.remove(&key);
        if consistency == Consistency::SameVersion && fixed.is_some() {
            node.world.reach("fixed version shown");
            // A name is fixed in its directory, which can have gone with a destroyed node.
            if fixed != shown && !node.world.history.borrow().was_lost(fixed) {
                node.world.violate(Checker::SameVersion, format!("{key:?} has changed"));
            }
        }
        let is_fixed = consistency == Consistency::SameVersion || fixed.is_some();
        node.world
            .history
            .borrow_mut()
            .fixed
            .extend(shown.filter(|_| is_fixed).map(|text| (key, text)));
    }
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
    fixed.extend(
        written
            .filter(|_| is_fixed && is_plain(&key.1))
            .map(|content| (key.clone(), text(content))),
    );
}
