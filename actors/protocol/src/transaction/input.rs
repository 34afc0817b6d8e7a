//! What a transaction can read (Lu, table 3.2).

use pawl_storage::{
    Result, codec,
    model::{
        Attributes, Cell, Entry, LinkId, ObjectId, Occupant, Origin, Path, Place, SectionId, Slot,
        Tag,
    },
    replica::{Answer, Query, Route, State},
};
use serde::{Deserialize, Serialize};

/// One thing that can be read or written by itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Input {
    /// Which objects have a name, if any do, and by which of their links.
    Name(Slot),
    /// A file's content and attributes, or a directory's attributes without its times.
    Object(ObjectId),
    /// All names in a directory.
    Listing(ObjectId),
}

/// An input that is no longer as it was read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changed {
    /// Its section.
    pub section: SectionId,
    /// Its path there.
    pub path: Path,
    /// Whether it is the names in that directory.
    pub is_listing: bool,
    /// The last update of it, as far as that can be told.
    pub by: Option<Origin>,
}

impl Input {
    /// All that `answer` depends on. A page gives names, and the objects behind them are not read.
    pub fn of(answer: &Answer) -> impl Iterator<Item = Self> + '_ {
        let names = answer.steps.iter().enumerate().flat_map(|(depth, step)| {
            let name =
                |it: &Occupant| Self::Name(Slot { directory: it.id, name: step.name.clone() });
            answer.directories(depth).into_iter().map(name)
        });
        let passed = answer.steps.iter().flat_map(|step| &step.occupants);
        let objects = passed.chain([&answer.root]).chain(answer.gone());
        let listings =
            answer.page.iter().flat_map(|page| &page.directories).copied().map(Self::Listing);
        names.chain(objects.map(|found| Self::Object(found.id))).chain(listings)
    }

    /// The object that the input belongs to: for a name, its directory.
    pub fn owner(&self) -> ObjectId {
        match self {
            Self::Name(Slot { directory: id, .. }) | Self::Object(id) | Self::Listing(id) => *id,
        }
    }

    /// A hash of the input's value in `state`.
    pub fn digest(&self, state: &State) -> Result<Tag> {
        let mut hasher = blake3::Hasher::new();
        let mut add_name = |Entry { name, occupants, .. }: Entry| {
            for found in &occupants {
                hasher.update(&codec::encode(&(&name, found.id)));
                added_links(found).for_each(|link| _ = hasher.update(&codec::encode(link)));
            }
        };
        match self {
            Self::Name(Slot { directory, name }) => add_name(state.entry(&[*directory], name)?),
            Self::Listing(directory) => {
                for entry in state.entries(&[*directory]) {
                    add_name(entry?);
                }
            }
            Self::Object(id) => {
                let (object, shown) = state.object(*id)?;
                let Attributes { mode, owner, group, modified, .. } = object.attributes.values();
                let file = (!id.is_directory()).then(|| {
                    (Vec::from_iter(object.versions().map(|it| it.value.tag())), modified)
                });
                let extended = Vec::from_iter(object.extended_without_ownership());
                let value = (file, mode, owner, group, extended, shown.len(), object.is_fixed());
                hasher.update(&codec::encode(&value));
            }
        }
        let hash = hasher.finalize();
        Ok(Tag(u128::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))))
    }

    /// Finds the input's path in `state`, and who changed it last. Returns `None` for an object without a
    /// path, which the input for its name reports instead.
    pub(super) fn describe(&self, state: &State) -> Result<Option<Changed>> {
        let route: Route =
            if let Self::Name(slot) = self { slot.clone().into() } else { self.owner().into() };
        let answer = state.answer(&Query::at(route))?;
        let last_change = |id| -> Result<Option<Origin>> {
            Ok(state.object(id)?.0.attributes.changed.winner().map(|it| it.origin.clone()))
        };
        let by = match (self, answer.last().and_then(|entry| entry.occupants.first())) {
            _ if answer.dead_end.is_some() => return Ok(None),
            (Self::Name(_), Some(found)) => found.object.claim().map(|place| place.origin.clone()),
            (Self::Name(slot), None) => state.departure(slot)?.or(last_change(slot.directory)?),
            _ => last_change(self.owner())?,
        };
        Ok(Some(Changed {
            section: self.owner().section,
            path: answer.path,
            is_listing: matches!(self, Self::Listing(_)),
            by,
        }))
    }
}

/// The links that `found` has at its name, other than its first. They are part of the digest because
/// an effect names links, and a file's links can swap places.
fn added_links(found: &Occupant) -> impl Iterator<Item = &LinkId> {
    let is_here = |link: &Cell<Place>| {
        let claim = link.siblings().iter().find(|it| it.value.is_linked());
        claim.map(|it| &it.value.slot) == found.slot.as_ref()
    };
    let links = found.object.places.iter();
    links.filter(move |(id, link)| **id != LinkId::FIRST && is_here(link)).map(|(id, _)| id)
}
