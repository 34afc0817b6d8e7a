//! Records the private directories that a move or write happens in, so that no merge takes its bytes out of them.

use pawl_storage::{
    model::{Barriers, Entry, Link, ObjectId, Occupant, Slot},
    replica::Answer,
};

/// The barriers on the path to `directory`, which one of `answers` must lead through. Barriers at and above
/// the section's top are left out, since nothing moves between sections.
pub fn on_the_way_to(directory: ObjectId, answers: &[Answer]) -> Barriers {
    let steps = answers.iter().find_map(|answer| {
        let depth = answer.steps.iter().position(|step| step.occupant(directory).is_some())?;
        Some(&answer.steps[..=depth])
    });
    let directories = steps.into_iter().flatten().flat_map(Entry::directories);
    Barriers::among(directories.map(Occupant::permissions))
}

/// The link that a move of `occupant` from `old` to `new` gives it.
pub fn link_of_move(occupant: &Occupant, old: &Slot, new: &Slot, answers: &[Answer]) -> Link {
    let from = occupant.id.is_directory().then(|| old.clone());
    let barriers = on_the_way_to(new.directory, answers);
    if barriers.is_empty() {
        return Link::Linked { from };
    }
    // The author of a concurrent move may have missed the move before this one too.
    let previous = occupant.object.claim().filter(|place| !occupant.is_stable(place.origin.dot));
    let recent = previous.map_or(Barriers::NONE, |place| place.value.new_barriers());
    let new_barriers = barriers.new_since(&on_the_way_to(old.directory, answers), recent);
    Link::MovedBehind { from, barriers, new_barriers }
}
