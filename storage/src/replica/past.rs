//! Reading the history: the versions at a path, a tree as it was, and what a conflict has come from.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    State,
    schema::{DEPARTED, NAMES, PAST, Past},
};
use crate::{
    Result, codec,
    model::{
        Content, Dot, Entry, Item, Kind, Name, Object, ObjectId, Occupant, Origin, Path, SectionId,
        Slot, Timestamp, Vector,
    },
};

/// Only the last versions of a path are listed.
const MAX_VERSIONS: usize = 10_000;
const PAGE_NAMES: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// Something that came to be at a path, or left it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// The update that did that.
    pub origin: Origin,
    /// What it was, and its size. `None` stands for its leaving.
    pub what: Option<(Kind, u64)>,
}

/// An item as it once was, with its extended attributes.
pub type Relic = (Item, Vec<(Bytes, Bytes)>);

/// What was at a path.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Relics {
    /// The history has no gap after this time.
    pub since: Timestamp,
    /// The item itself.
    pub target: Option<Relic>,
    /// Some of what was in it.
    pub inside: Vec<Relic>,
    /// The name after which there is more.
    pub rest: Option<Name>,
}

impl State {
    /// What has been at `path` of `section`, oldest first.
    pub fn versions(&self, section: SectionId, path: &Path) -> Result<Vec<Version>> {
        let mut versions = BTreeMap::new();
        for (slot, id) in self.ever_at(section, path)? {
            let mut left = None;
            for image in self.images(id) {
                let (object, shown, until) = image?;
                if !shown.contains(&slot) {
                    let origin = left.take().map(|origin: Origin| (origin.rank(), origin));
                    origin.into_iter().for_each(|(rank, origin)| {
                        _ = versions.entry(rank).or_insert(Version { origin, what: None })
                    });
                    continue;
                }
                let placed = placing(&object, &slot);
                let contents = object.versions().map(|it| (Some(&it.origin), it.value.size()));
                for (written, size) in contents.chain(id.is_directory().then_some((None, 0))) {
                    let origin =
                        written.into_iter().chain(placed).max_by_key(|origin| origin.rank());
                    versions.extend(origin.map(|it| {
                        (it.rank(), Version { origin: it.clone(), what: Some((id.kind, size)) })
                    }));
                }
                left = until;
                while versions.len() > MAX_VERSIONS {
                    versions.pop_first();
                }
            }
        }
        Ok(versions.into_values().collect())
    }

    /// What was at `path` of `section` at `time`, by the clocks of those who have changed it since, and in it `after` a name.
    pub fn relics(
        &self,
        (section, path): (SectionId, &Path),
        time: Timestamp,
        after: Option<&Name>,
    ) -> Result<Relics> {
        let (top, _) = self.image_at(section.top(), time)?;
        let mut entry = Entry {
            name: Name::least(),
            version: Vector::default(),
            occupants: vec![occupant(section.top(), top, None)],
        };
        for name in path.names() {
            entry = self.entry_at(&directories(&entry), name, time)?;
        }
        let (directories, mut names) = (directories(&entry), BTreeSet::new());
        for &directory in &directories {
            let first = Slot { directory, name: after.cloned().unwrap_or(Name::least()) };
            let present = self
                .tables
                .scan(&NAMES, &directory, Bound::Included(&first))
                .map(|row| Ok(row?.0.name));
            let departed = self.tables.scan(
                &DEPARTED,
                &directory,
                Bound::Included(&(first.clone(), ObjectId::ROOT)),
            );
            names.append(&mut first_names(present, after)?);
            names.append(&mut first_names(departed.map(|row| Ok(row?.0.0.name)), after)?);
        }

        let (since, mut bytes) = (self.ledger.history.since, 0);
        let mut relics = Relics { since, target: relic(&entry), ..Relics::default() };
        for (index, name) in names.into_iter().enumerate() {
            let found = relic(&self.entry_at(&directories, &name, time)?);
            bytes += codec::size(&found);
            relics.inside.extend(found);
            if index + 1 == PAGE_NAMES || bytes >= PAGE_BYTES {
                relics.rest = Some(name);
                break;
            }
        }
        Ok(relics)
    }

    /// The content that the `count` versions of a conflict at `path` have all come from. Each content that several updates meant
    /// to replace is a fork, and it is the latest fork that leaves room for them all.
    pub fn ancestor(
        &self,
        (section, path): (SectionId, &Path),
        count: usize,
    ) -> Result<Option<Content>> {
        let (mut kept, mut successors) = (BTreeMap::new(), BTreeMap::<Dot, BTreeSet<Dot>>::new());
        for id in BTreeSet::from_iter(self.ever_at(section, path)?.into_iter().map(|(_, id)| id)) {
            for row in self.tables.scan(&PAST, &id, Bound::Unbounded) {
                let (key, past) = row?;
                kept.extend(
                    past.object.content.siblings().iter().map(|it| (it.origin.rank(), key)),
                );
                past.replaced
                    .into_iter()
                    .for_each(|old| _ = successors.entry(old).or_default().insert(past.until.dot));
            }
        }
        let (mut branches, mut counted) = (1, BTreeSet::new());
        for ((_, dot), key) in kept.into_iter().rev() {
            // Equal contents are replaced together, and make one fork.
            if let Some(updates) = successors.get(&dot).filter(|&it| counted.insert(it)) {
                branches += updates.len() - 1;
            }
            if branches >= count {
                let past = self.tables.get(&PAST, &key)?;
                let mut contents = past.iter().flat_map(|past| past.object.content.siblings());
                return Ok(contents.find(|it| it.origin.dot == dot).map(|it| it.value.clone()));
            }
        }
        Ok(None)
    }

    /// The last update that has taken something from `slot`, if that is remembered.
    pub fn departure(&self, slot: &Slot) -> Result<Option<Origin>> {
        let rows = self
            .tables
            .scan(&DEPARTED, slot, Bound::Unbounded)
            .map(|row| row.map(|((_, id), number)| (number, id)));
        let last = rows.collect::<Result<Vec<_>>>()?.into_iter().max();
        Ok(last
            .map(|(number, id)| self.tables.get(&PAST, &(id, number)))
            .transpose()?
            .flatten()
            .map(|past| past.until))
    }

    /// The objects that are or were at `slot`.
    fn visitors(&self, slot: &Slot) -> Result<BTreeSet<ObjectId>> {
        let present =
            self.tables.get(&NAMES, slot)?.unwrap_or_default().occupants.into_iter().map(Ok);
        self.tables
            .scan(&DEPARTED, slot, Bound::Unbounded)
            .map(|row| Ok(row?.0.1))
            .chain(present)
            .collect()
    }

    fn ever_at(&self, section: SectionId, path: &Path) -> Result<Vec<(Slot, ObjectId)>> {
        let (mut directories, mut found) = (vec![section.top()], Vec::new());
        for name in path.names() {
            found.clear();
            for slot in
                directories.into_iter().map(|directory| Slot { directory, name: name.clone() })
            {
                found.extend(self.visitors(&slot)?.into_iter().map(|id| (slot.clone(), id)));
            }
            directories = found.iter().map(|&(_, id)| id).filter(|id| id.is_directory()).collect();
        }
        Ok(found)
    }

    /// Each state of `id` with where it was shown and what ended it, up to the present one.
    fn images(
        &self,
        id: ObjectId,
    ) -> impl Iterator<Item = Result<(Arc<Object>, Vec<Slot>, Option<Origin>)>> {
        let past = self.tables.scan(&PAST, &id, Bound::Unbounded).map(|row| {
            row.map(|(_, Past { object, shown, until, .. })| (object, shown, Some(until)))
        });
        past.chain(std::iter::once_with(move || {
            self.record(id).map(|record| (record.object, record.shown, None))
        }))
    }

    fn image_at(&self, id: ObjectId, time: Timestamp) -> Result<(Arc<Object>, Vec<Slot>)> {
        let image = self
            .images(id)
            .find(|image| !matches!(image, Ok((.., Some(until))) if until.time <= time));
        Ok(image.transpose()?.map(|(object, shown, _)| (object, shown)).unwrap_or_default())
    }

    fn entry_at(&self, directories: &[ObjectId], name: &Name, time: Timestamp) -> Result<Entry> {
        let mut entry = Entry::vacant(name.clone());
        for slot in directories.iter().map(|&directory| Slot { directory, name: name.clone() }) {
            for id in self.visitors(&slot)? {
                let (object, shown) = self.image_at(id, time)?;
                if shown.contains(&slot)
                    && placing(&object, &slot).is_none_or(|origin| origin.time <= time)
                {
                    entry.occupants.push(occupant(id, object, Some(slot.clone())));
                }
            }
        }
        Ok(entry)
    }
}

/// The update that gave `object` the name `slot`.
fn placing<'a>(object: &'a Object, slot: &Slot) -> Option<&'a Origin> {
    let mut places = object.places.values().flat_map(|link| link.siblings());
    places
        .find(|place| place.value.is_linked() && place.value.slot == *slot)
        .map(|place| &place.origin)
}

fn occupant(id: ObjectId, object: Arc<Object>, slot: Option<Slot>) -> Occupant {
    let (attributes, links) = (object.attributes.values(), object.links().len() as u32);
    Occupant { id, object, slot, attributes, links, version: Vector::default() }
}

fn directories(entry: &Entry) -> Vec<ObjectId> {
    entry.directories().map(|directory| directory.id).collect()
}

fn relic(entry: &Entry) -> Option<Relic> {
    let item = entry.items().into_iter().next()?;
    let extended = entry.occupant(item.id).into_iter().flat_map(|it| it.object.extended.winners());
    let extended = extended.map(|(name, value)| (name.clone(), value.clone())).collect();
    Some((item, extended))
}

fn first_names(
    names: impl Iterator<Item = Result<Name>>,
    after: Option<&Name>,
) -> Result<BTreeSet<Name>> {
    let mut first = BTreeSet::new();
    for name in names {
        first.extend(Some(name?).filter(|name| Some(name) != after));
        if first.len() == PAGE_NAMES {
            break;
        }
    }
    Ok(first)
}
