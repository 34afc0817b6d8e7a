//! What users did and were shown, in their terms: which bytes, at which path.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pawl_actors::protocol::{
    carried,
    plan::{Keep, Onto, Operation, Rewrite},
    reading::Reading,
    transaction::TransactionId,
};
use pawl_storage::{
    codec,
    model::{
        Author, Change, ChunkHash, Content, Dot, Entry, Item, Kind, ObjectId, Occupant, Path,
        SectionId, Slot, Update, Vector,
    },
    replica::{Answer, Ledger},
};

use super::{
    check::{
        access::AllowedModes,
        names::{Placements, SeenNames},
        serializability::Ran,
    },
    layout::SECTIONS,
};
use crate::linearizability::Requests;

/// Stands for a file's bytes. Only resolvers bring the same twice.
pub type Text = [u8; 32];

pub fn text(content: &Content) -> Text {
    blake3::hash(&codec::encode(content)).into()
}

/// Files in this directory are never renamed, so a path there has a history of its own.
pub const PLAIN: &str = "plain";

pub fn is_plain(path: &Path) -> bool {
    matches!(path.names(), [directory, name] if directory.as_bytes() == PLAIN.as_bytes() && name.as_bytes()[0] != b'.')
}

pub struct Write {
    pub author: Author,
    pub section: SectionId,
    /// `None` if its node crashed before telling.
    pub dot: Option<Dot>,
    /// The dots that it may also go under, if it was minted again.
    pub other_dots: Vec<Dot>,
    /// What it was planned to do, by which its update can be told without its dot.
    pub changes: BTreeMap<ObjectId, Change>,
    pub acknowledged: bool,
    /// The number of writes that had begun when it was last minted again. Those knew it by another dot.
    pub minted_again: usize,
    /// The plain path that it wrote or removed.
    pub path: Option<Path>,
    pub brings: Option<Text>,
    /// The bytes that its user meant to replace or delete.
    pub ends: BTreeSet<Text>,
    /// The bytes that it took one of several names from.
    pub unlinks: BTreeSet<Text>,
    /// The bytes that it may have taken away from their path, without deleting them.
    pub displaces: BTreeSet<Text>,
    /// The file that it gave its name anew, at a replica that may never have had it. That beats a deletion, as a rename does.
    pub relinks: Option<ObjectId>,
    /// What its path led through.
    pub way: Vec<(ObjectId, Option<Slot>)>,
    /// The updates that its user had seen, and its replica held.
    pub causes: Vec<Dot>,
}

/// What one entity must not go back on.
#[derive(Clone, Default)]
pub struct Knowledge {
    /// The writes it has seen of each object, and at each plain path.
    pub of_objects: BTreeMap<ObjectId, BTreeSet<Dot>>,
    pub of_paths: BTreeMap<Path, BTreeSet<Dot>>,
    /// What it has seen at names anywhere in the tree.
    pub names: SeenNames,
    /// Its own writes.
    pub written: Vec<Dot>,
    /// The writes that it has read under session guarantees.
    pub read: BTreeSet<Dot>,
    /// Bytes that it has seen to be gone from a plain path, with the writes that may be why.
    pub gone: BTreeMap<(Path, Text), Vec<Vec<Dot>>>,
}

#[derive(Default)]
pub struct History {
    pub writes: Vec<Write>,
    /// Every update that any replica has applied.
    pub updates: BTreeMap<Dot, Update>,
    /// When each first was.
    pub applied: BTreeMap<Dot, Duration>,
    pub strong: Requests,
    pub transactions: BTreeMap<TransactionId, Ran>,
    /// Every update that was made, applied or not.
    pub minted: BTreeMap<Dot, Update>,
    /// The bytes that each node's user of `same-version` has fixed at each plain path, and the directories that it led through.
    pub fixed: BTreeMap<(usize, Path), (Text, BTreeSet<ObjectId>)>,
    /// The updates that may have been lost with a destroyed node, or were minted again.
    pub excused: BTreeSet<Dot>,
    /// The chunks of the bodies that have gone with it.
    pub lost: BTreeSet<ChunkHash>,
    /// Those that other replicas kept when it went.
    pub survived: BTreeSet<ChunkHash>,
    pub placements: Placements,
    pub allowed_modes: AllowedModes,
    /// The bytes that replicas have copied to a hidden directory, with the update that did so.
    pub set_aside: Vec<(Text, Dot)>,
    /// What each entity has written to or below, or has seen brought back, and where.
    expected: BTreeSet<(String, ObjectId, Option<Slot>)>,
    knowledge: BTreeMap<String, Knowledge>,
}

pub fn holds(ledger: &Ledger, dot: Dot) -> bool {
    SECTIONS.iter().any(|&section| ledger.has(section, dot))
}

fn texts(items: impl IntoIterator<Item = Item>) -> BTreeSet<Text> {
    items.into_iter().filter_map(|item| Some(text(&item.content?))).collect()
}

/// The writes behind an item's bytes.
pub fn dots(item: &Item) -> impl Iterator<Item = Dot> + '_ {
    item.siblings.iter().map(|&(_, dot)| dot)
}

/// The plain paths that an answer speaks of, with what is at each. A listing speaks of them all.
pub fn plain_paths(answer: &Answer) -> Vec<(Path, Vec<Item>)> {
    let items = |entry: Option<&Entry>| entry.map(Entry::items).unwrap_or_default();
    if is_plain(&answer.path) {
        return vec![(answer.path.clone(), items(answer.last()))];
    }
    let unlisted = answer.page.is_none() && answer.target().is_some();
    if answer.path != Path::parse(PLAIN).unwrap() || unlisted {
        return Vec::new();
    }
    let listed = answer.page.iter().flat_map(|page| &page.entries);
    let find = |path: &Path| listed.clone().find(|entry| Some(&entry.name) == path.names().last());
    super::workload::plain_files().map(|path| (path.clone(), items(find(&path)))).collect()
}

impl Write {
    pub fn planned(
        operation: &Operation,
        author: &Author,
        answers: &[Answer],
        known: Option<&Knowledge>,
        ledger: &Ledger,
    ) -> Self {
        let at = |answer: &Answer| {
            answer.target().map(|(entry, item)| (entry.map(Entry::items).unwrap_or_default(), item))
        };
        let overwritten = |answer: &Answer| texts(at(answer).map(|(_, target)| target));
        let (answer, mut brings) = (&answers[0], None);
        let versions = at(answer).map(|(all, _)| all).unwrap_or_default();
        let mut ends = || match operation {
            Operation::Add(_, _, content, _) => {
                brings = Some(text(content));
                BTreeSet::new()
            }
            Operation::Put(_, _, content, _) | Operation::Copy(_, _, content, _) => {
                brings = Some(text(content));
                overwritten(answer)
            }
            Operation::Remove(..) => texts(at(answer).map(|(_, target)| target)),
            Operation::Clear(..) => {
                texts(answer.page.iter().flat_map(|page| &page.entries).flat_map(Entry::items))
            }
            Operation::Move(..)
                if at(answer).is_some_and(|(_, item)| item.kind() == Kind::Directory) =>
            {
                BTreeSet::new()
            }
            Operation::Move(.., Onto::Exchange) => BTreeSet::new(),
            Operation::Move(..) => overwritten(&answers[1]),
            Operation::Resolve(_, Keep::Content(content) | Keep::Merge(content, _)) => {
                brings = Some(text(content));
                texts(versions.clone())
            }
            Operation::Resolve(_, Keep::Node(node)) => {
                let is_kept =
                    |item: &Item| item.origin.as_ref().is_some_and(|o| o.author.node == *node);
                let kept = texts(versions.iter().find(|item| is_kept(item)).cloned());
                &texts(versions.clone()) - &kept
            }
            Operation::Amend(_, amendment) => {
                let Some(Rewrite { base, content, .. }) = &amendment.rewrite else {
                    return BTreeSet::new();
                };
                brings = Some(text(content));
                BTreeSet::from([text(base)])
            }
            Operation::Provided(..) => {
                unreachable!("no simulated user does that")
            }
            Operation::Create(..)
            | Operation::Declare(..)
            | Operation::Graft(..)
            | Operation::Ungraft(_)
            | Operation::Link(..)
            | Operation::MkdirAll(..) => BTreeSet::new(),
        };
        let mut ends = ends();
        // Bytes that have another name are not meant to go with this one.
        let renamed_over = matches!(operation, Operation::Move(..)).then(|| at(&answers[1]));
        let removed = matches!(operation, Operation::Remove(..)).then(|| at(answer));
        let unlinked = renamed_over.or(removed).flatten().map(|(_, item)| item);
        let unlinks = texts(unlinked.filter(|item| item.links > 1));
        ends.retain(|text| !unlinks.contains(text));
        let shown = answers.iter().flat_map(Answer::entries).flat_map(Entry::items);
        let mut causes = Vec::from_iter(shown.filter_map(|item| Some(item.origin?.dot)));
        let earlier = known.iter().flat_map(|known| known.of_objects.values().flatten());
        causes.extend(earlier.filter(|&&dot| holds(ledger, dot)));
        Self {
            author: author.clone(),
            section: answer.root.id.section,
            dot: None,
            other_dots: Vec::new(),
            changes: BTreeMap::new(),
            acknowledged: false,
            minted_again: 0,
            path: Some(answer.path.clone()).filter(is_plain),
            brings,
            ends,
            unlinks,
            displaces: texts(versions),
            way: answers
                .iter()
                .flat_map(|it| &it.steps)
                .flat_map(|step| &step.occupants)
                .map(|it| (it.id, it.slot.clone()))
                .collect(),
            relinks: None,
            causes,
        }
    }
}

impl History {
    pub fn knowledge(&self, author: &Author) -> Knowledge {
        self.knowledge.get(&key(author)).cloned().unwrap_or_default()
    }

    /// Takes back all that `author` has come to know since `before`.
    pub fn forget_since(&mut self, author: &Author, before: Knowledge) {
        self.knowledge.insert(key(author), before);
    }

    /// Has `to` know all that `from` has seen.
    pub fn hand_on(&mut self, from: &Author, to: &Author) {
        let (theirs, ours) = (self.knowledge(from), self.knowledge.entry(key(to)).or_default());
        theirs
            .of_objects
            .into_iter()
            .for_each(|(id, dots)| ours.of_objects.entry(id).or_default().extend(dots));
        theirs
            .of_paths
            .into_iter()
            .for_each(|(path, dots)| ours.of_paths.entry(path).or_default().extend(dots));
        ours.read.extend(theirs.read);
        ours.names.join(theirs.names);
    }

    /// Whether a replica with `ledger` is without `dot`, and has no excuse.
    pub fn lacks(&self, ledger: &Ledger, dot: Dot) -> bool {
        !holds(ledger, dot) && !self.excused.contains(&dot)
    }

    /// Whether `found` is back from a deletion, at a name where `author` has no reason to know that.
    pub fn is_unseen_revival(&self, author: &Author, found: &Occupant) -> bool {
        !found.object.is_linked()
            && found.is_displaced()
            && !self.expected.contains(&(key(author), found.id, found.slot.clone()))
    }

    /// Whether `item` is what a write has put at `path`, and not a later copy of that.
    pub fn is_original(&self, path: &Path, item: &Item) -> bool {
        let brought = item.content.as_ref().map(text);
        let mut writes =
            self.writes.iter().filter(|it| it.brings == brought && it.path.as_ref() == Some(path));
        writes.any(|write| write.dot.is_none_or(|dot| dots(item).any(|it| it == dot)))
    }

    pub fn begin(&mut self, write: Write) -> usize {
        self.writes.push(write);
        self.writes.len() - 1
    }

    pub fn note_write(&mut self, number: usize, update: &Update) {
        let (write, dot) = (&self.writes[number], update.dot());
        let known = self.knowledge.entry(key(&write.author)).or_default();
        known.written.push(dot);
        known.names.note_write(update, &self.placements);
        self.expected
            .extend(write.way.iter().map(|(id, slot)| (key(&write.author), *id, slot.clone())));
        let shows = |change: &Change| {
            change.content.value.is_some() || change.attributes.group.value.is_some()
        };
        for (&id, _) in update.changes.iter().filter(|(_, change)| shows(change)) {
            known.of_objects.entry(id).or_default().insert(dot);
        }
        if let Some(path) = &write.path {
            known.of_paths.entry(path.clone()).or_default().insert(dot);
        }
    }

    pub fn note_session_read(&mut self, author: &Author, reading: &Reading) {
        let items = reading.answers.iter().flat_map(Answer::entries).flat_map(Entry::items);
        self.knowledge
            .entry(key(author))
            .or_default()
            .read
            .extend(items.filter_map(|item| Some(item.origin?.dot)));
    }

    pub fn note_read(&mut self, author: &Author, reading: &Reading, ledger: &Ledger) {
        let found = reading.answers.iter().flat_map(Answer::occupants);
        let revived = found.filter(|it| it.is_displaced());
        self.expected.extend(revived.map(|it| (key(author), it.id, it.slot.clone())));
        let known = self.knowledge.entry(key(author)).or_default();
        let held =
            || self.writes.iter().filter(|write| write.dot.is_none_or(|dot| holds(ledger, dot)));
        for answer in &reading.answers {
            known.names.note_read(answer, &self.placements, ledger);
            for occupant in answer.shown() {
                known.of_objects.entry(occupant.id).or_default().extend(
                    occupant
                        .object
                        .content
                        .dots()
                        .into_iter()
                        .chain(occupant.object.attributes.group.dots()),
                );
            }
            for (path, items) in plain_paths(answer) {
                known.of_paths.entry(path.clone()).or_default().extend(items.iter().flat_map(dots));
                let there = texts(items);
                let once_there = held()
                    .filter(|write| write.dot.is_some() && write.path.as_ref() == Some(&path));
                for text in
                    once_there.filter_map(|write| write.brings).filter(|text| !there.contains(text))
                {
                    // A write whose dot is not known might be the reason, so nothing can be said.
                    let reasons = held()
                        .filter(|write| write.displaces.contains(&text))
                        .map(|write| write.dot);
                    let moves =
                        self.set_aside.iter().filter(|it| it.0 == text && holds(ledger, it.1));
                    let reasons = reasons.chain(moves.map(|&(_, dot)| Some(dot)));
                    if let Some(reasons) = reasons.collect::<Option<Vec<_>>>() {
                        let noted = known.gone.entry((path.clone(), text)).or_default();
                        noted.extend((!noted.contains(&reasons)).then_some(reasons));
                    }
                }
            }
        }
    }

    /// Notes what a replica with `ledger` is the first to have applied.
    pub fn note_applied(&mut self, ledger: &Ledger, now: Duration) {
        for (&dot, update) in &self.minted {
            if self.applied.contains_key(&dot) || !ledger.has(update.section, dot) {
                continue;
            }
            self.applied.insert(dot, now);
            if self.updates.insert(dot, update.clone()).is_none() {
                self.placements.note(update);
                let is_copy = |change: &&Change| {
                    change.new_places().any(|it| it.is_linked() && it.slot.name.may_be_loser())
                };
                let copies =
                    update.changes.values().filter(is_copy).flat_map(|it| &it.content.value);
                self.set_aside.extend(copies.map(|content| (text(content), dot)));
            }
        }
    }

    /// Whether a replica with `ledger` has applied `write`, under any dot.
    pub fn has_applied(&self, ledger: &Ledger, write: &Write) -> bool {
        let is_its = |update: &&Update| write.dot.is_none() && update.changes == write.changes;
        let untold = self.updates.values().filter(is_its).map(Update::dot);
        write
            .dot
            .into_iter()
            .chain(write.other_dots.clone())
            .chain(untold)
            .any(|dot| holds(ledger, dot))
    }

    /// Everything that any replica has applied.
    pub fn vector(&self) -> Vector {
        self.updates.values().map(|update| (update.section, update.dot())).collect()
    }

    pub fn section(&self, dot: Dot) -> Option<SectionId> {
        self.minted.get(&dot).map(|update| update.section)
    }

    /// `dots`, their causes, and theirs.
    pub fn past_of(&self, dots: &BTreeSet<Dot>) -> Vec<Dot> {
        let mut past = dots.clone();
        for write in self.writes.iter().rev() {
            if write.dot.is_some_and(|dot| past.contains(&dot)) {
                past.extend(&write.causes);
            }
        }
        Vec::from_iter(past)
    }
}

fn key(author: &Author) -> String {
    if author.entity.as_str().starts_with(carried::entity().as_str()) {
        return "visitor".to_owned();
    }
    let node =
        if author.entity.as_str() == super::workload::SHARED { "" } else { author.node.as_str() };
    format!("{node}/{}", author.entity)
}
