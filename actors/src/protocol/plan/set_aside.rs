//! Setting aside the versions that a name has too many of.
//!
//! A name shows at most two versions for each author, however long a link flaps. Nobody has replaced an older one,
//! so it is not dropped: it becomes an ordinary file in a hidden directory beside the name. It stays below the same
//! directories and keeps its owner and mode, so it is no easier to reach than it was.

use std::collections::BTreeMap;

use pawl_storage::{
    Result,
    model::{
        Attributes, Author, Change, Entry, Item, Kind, Name, ObjectId, Occupant, Slot, Timestamp,
    },
    replica::{Answer, Query, Route, State},
};

use super::{Context, Edits, Extended};

/// How many versions of a name are shown for each author.
const MAX_SHOWN: usize = 2;

/// One update that sets a version aside.
pub struct SettingAside {
    /// The version's author, in whose name the update is made.
    pub author: Author,
    /// What the update does.
    pub changes: BTreeMap<ObjectId, Change>,
}

/// The next update for the name `slot`, if that has too many versions. `seed` is a fresh random number.
pub fn plan(
    state: &State,
    slot: &Slot,
    now: Timestamp,
    seed: u128,
) -> Result<Option<SettingAside>> {
    let answer = state.answer(&Query::at(slot.clone()))?;
    let Some(entry) = answer.last().cloned() else { return Ok(None) };
    let items = entry.items();
    let surplus = items.iter().enumerate().find(|&(index, item)| {
        let is_peer = |other: &&Item| other.content.is_some() && author(other) == author(item);
        item.kind() != Kind::Graft && items[..index].iter().filter(is_peer).count() >= MAX_SHOWN
    });
    let repeated = || items.iter().find(|item| item.siblings.len() > MAX_SHOWN);
    let Some(item) = surplus.map(|(_, item)| item).or_else(repeated) else { return Ok(None) };
    let (Some(author), Some(name)) = (author(item), slot.name.set_aside_name(item)) else {
        return Ok(None);
    };
    // Where its path would be too long to read, it stays a loser.
    let directory = answer.path.parent().join(&Name::set_aside_directory());
    let Ok(path) = directory.and_then(|it| it.join(&name)) else { return Ok(None) };
    let aside = state.answer(&Query::at(Route { base: answer.root.id, path }))?;

    let (answers, context) = ([answer, aside], Context { author, now, seed });
    let mut edits = Edits::new(&answers, &context);
    if surplus.is_some() {
        set_aside(&mut edits, (&entry, item), &answers[1], name, seed);
    } else {
        drop_repeats(&mut edits, &entry, item);
    }
    let changes = edits.finish();
    Ok((!changes.is_empty()).then(|| SettingAside { author: author.clone(), changes }))
}

fn author(item: &Item) -> Option<&Author> {
    item.origin.as_ref().map(|origin| &origin.author)
}

/// Copies `item` to `name` at the path of `aside`. A move would take along what its author writes next on another replica.
fn set_aside(
    edits: &mut Edits<'_>,
    (entry, item): (&Entry, &Item),
    aside: &Answer,
    name: Name,
    seed: u128,
) {
    let (section, depth) = (item.id.section, aside.path.names().len() - 1);
    let Some(&parent) = aside.directories(depth - 1).first() else { return };
    let directory = aside.directories(depth).first().map(|it| it.id).unwrap_or_else(|| {
        let id = ObjectId::fresh(section, Kind::Directory, seed, 0);
        let Attributes { owner, group, .. } = parent.attributes;
        let mode = Some(parent.attributes.mode_of(Kind::Directory));
        let slot = Slot { directory: parent.id, name: Name::set_aside_directory() };
        edits.create_as(id, slot, None, Attributes { mode, owner, group, ..Attributes::default() });
        id
    });
    let copy = Occupant::absent(ObjectId::fresh(section, item.kind(), seed, 1));
    edits.discard(entry, item);
    edits.create_as(
        copy.id,
        Slot { directory, name },
        item.content.clone(),
        item.kept_attributes(),
    );
    for (name, value) in entry.occupant(item.id).iter().flat_map(|it| it.object.extended.winners())
    {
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
