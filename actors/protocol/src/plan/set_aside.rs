//! Setting aside the versions that a name has too many of.
//!
//! A name shows at most two versions for each author, however long a link flaps. Nobody has replaced an older
//! version, so it is not dropped: it becomes an ordinary file in a hidden directory beside the name. It stays
//! below the same directories and keeps its owner and mode, so it is no easier to reach than it was.

use std::collections::BTreeMap;

use pawl_storage::{
    Result,
    model::{
        Attributes, Author, Entry, Item, Kind, Name, ObjectId, Occupant, Permissions, Slot,
        Timestamp,
    },
    replica::{Answer, Query, Route, State},
};

use super::{Context, Edits, Extended, Mend};

/// How many versions of a name are shown for each author.
const MAX_SHOWN: usize = 2;

/// Plans the next update for the name `slot`, if it has too many versions. `seed` is a fresh random number.
pub fn plan(state: &State, slot: &Slot, now: Timestamp, seed: u128) -> Result<Option<Mend>> {
    let answer = state.answer(&Query::at(slot.clone()))?;
    let Some(entry) = answer.last().cloned() else { return Ok(None) };
    let items = entry.items();
    let surplus = items.iter().enumerate().find(|&(index, item)| {
        let is_peer = |other: &&Item| other.content.is_some() && author(other) == author(item);
        item.kind() != Kind::Graft && items[..index].iter().filter(is_peer).count() >= MAX_SHOWN
    });
    let repeated =
        || items.iter().find(|it| it.siblings.len() > MAX_SHOWN && is_repeated(&entry, it));
    let Some(item) = surplus.map(|(_, item)| item).or_else(repeated) else { return Ok(None) };
    let (Some(author), Some(name)) = (author(item), slot.name.set_aside_name(item)) else {
        return Ok(None);
    };
    let Some(aside) = look_aside(state, &answer, &name)? else { return Ok(None) };

    let answers = [answer, aside];
    let context = Context { author, now, seed, owner: None };
    let mut edits = Edits::new(&answers, &context);
    if surplus.is_some() {
        set_aside(&mut edits, &entry, item, &answers[1], name, seed);
    } else {
        drop_repeats(&mut edits, &entry, item);
    }
    let changes = edits.finish();
    Ok((!changes.is_empty()).then(|| Mend { author: author.clone(), changes }))
}

/// Plans the update that moves `directory`, one of several at the path of `answer`, into the hidden directory.
pub fn plan_directory(
    state: &State,
    answer: &Answer,
    directory: &Occupant,
    now: Timestamp,
    seed: u128,
) -> Result<Option<Mend>> {
    let Some(old_name) = answer.path.names().last() else { return Ok(None) };
    let item = directory.directory_item(old_name.clone());
    let (Some(author), Some(name)) = (author(&item), old_name.set_aside_name(&item)) else {
        return Ok(None);
    };
    let Some(aside) = look_aside(state, answer, &name)? else { return Ok(None) };

    let answers = [answer.clone(), aside];
    let context = Context { author, now, seed, owner: None };
    let mut edits = Edits::new(&answers, &context);
    let Some(parent) = find_or_make_directory(&mut edits, &answers[1], seed) else {
        return Ok(None);
    };
    edits.relocate(directory, Slot { directory: parent, name });
    Ok(Some(Mend { author: author.clone(), changes: edits.finish() }))
}

/// Looks up `name` in the hidden directory beside the path of `answer`. Returns `None` if that path is too long.
fn look_aside(state: &State, answer: &Answer, name: &Name) -> Result<Option<Answer>> {
    let directory = answer.path.parent().join(&Name::set_aside_directory());
    let Ok(path) = directory.and_then(|it| it.join(name)) else { return Ok(None) };
    state.answer(&Query::at(Route { base: answer.root.id, path })).map(Some)
}

/// Finds or creates the hidden directory on the path of `aside`. A new directory gets its parent's permissions.
fn find_or_make_directory(edits: &mut Edits<'_>, aside: &Answer, seed: u128) -> Option<ObjectId> {
    let depth = aside.path.names().len() - 1;
    if let Some(existing) = aside.directories(depth).first() {
        return Some(existing.id);
    }
    let parents = aside.directories(depth - 1);
    let permissions = parents.iter().map(|it| it.permissions()).reduce(Permissions::merged_with)?;
    let id = ObjectId::fresh(parents[0].id.section, Kind::Directory, seed, 0);
    let slot = Slot { directory: parents[0].id, name: Name::set_aside_directory() };
    edits.create_as(id, slot, None, Attributes::default().with_permissions(permissions));
    Some(id)
}

/// Whether `item` stands for equal versions, and not for merged appends.
fn is_repeated(entry: &Entry, item: &Item) -> bool {
    item.siblings.iter().all(|&(id, dot)| {
        let mut versions = entry.occupant(id).into_iter().flat_map(|it| it.object.versions());
        versions.any(|it| it.origin.dot == dot && Some(&it.value) == item.content.as_ref())
    })
}

fn author(item: &Item) -> Option<&Author> {
    item.origin.as_ref().map(|origin| &origin.author)
}

/// Copies `item` to `name` at the path of `aside`. Moving it instead would take along what its
/// author writes next on another replica.
fn set_aside(
    edits: &mut Edits<'_>,
    entry: &Entry,
    item: &Item,
    aside: &Answer,
    name: Name,
    seed: u128,
) {
    let Some(directory) = find_or_make_directory(edits, aside, seed) else { return };
    let copy = Occupant::absent(ObjectId::fresh(item.id.section, item.kind(), seed, 1));
    edits.discard(entry, item);
    let slot = Slot { directory, name };
    edits.create_as(copy.id, slot, item.content.clone(), item.kept_attributes());
    let Some(original) = entry.occupant(item.id) else { return };
    for (name, value) in original.object.extended_attributes() {
        let extended = Extended { name: name.clone(), value: Some(value.clone()), exists: None };
        edits.set_extended(&copy, &extended);
    }
}

/// Drops an author's older writes of the bytes that `item` goes on showing.
fn drop_repeats(edits: &mut Edits<'_>, entry: &Entry, item: &Item) {
    let mut writes = BTreeMap::<_, usize>::new();
    for &(id, dot) in &item.siblings {
        let Some(origin) = edits.origin(id, dot) else { continue };
        let count = writes.entry(&origin.author).or_default();
        *count += 1;
        if *count > MAX_SHOWN {
            edits.discard_sibling(entry, (id, dot));
        }
    }
}
