//! The steps that operations are made of.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use pawl_storage::{
    model::{
        Acl, AppendLog, AttributeCells, Attributes, Cell, Change, Content, Dot, Edit, Entry, Item,
        Kind, Link, LinkId, NodeName, Object, ObjectId, Occupant, Origin, Ownership,
        PERMISSION_BITS, Permissions, Place, Slot, Timestamp,
    },
    replica::Answer,
};

use super::{Context, Extended, barriers, permissions::PermissionChange};

/// An update's changes, while they are being put together.
pub struct Edits<'a> {
    /// The time to give a directory whose names change, if that is later than its own. The default is the present.
    pub directory_time: Option<Timestamp>,
    context: &'a Context<'a>,
    answers: &'a [Answer],
    known: BTreeMap<ObjectId, &'a Occupant>,
    changes: BTreeMap<ObjectId, Change>,
    /// The attributes that are to be set.
    attributes: BTreeMap<ObjectId, Attributes>,
    /// The pending changes to the permissions of existing files.
    permissions: BTreeMap<ObjectId, PermissionChange>,
    /// The content siblings to drop, and the name under which they were found.
    discarded: BTreeMap<ObjectId, (Option<Slot>, BTreeSet<Dot>)>,
    /// The directories that gain or lose a name.
    touched: BTreeSet<ObjectId>,
    /// The logs of the new versions that are made by appending or truncating.
    append_logs: BTreeMap<ObjectId, AppendLog>,
}

impl<'a> Edits<'a> {
    pub fn new(answers: &'a [Answer], context: &'a Context<'a>) -> Self {
        let known = answers.iter().flat_map(Answer::occupants).map(|o| (o.id, o)).collect();
        Self {
            directory_time: None,
            context,
            answers,
            known,
            changes: BTreeMap::new(),
            attributes: BTreeMap::new(),
            permissions: BTreeMap::new(),
            discarded: BTreeMap::new(),
            touched: BTreeSet::new(),
            append_logs: BTreeMap::new(),
        }
    }

    pub fn now(&self) -> Timestamp {
        self.context.now
    }

    fn change(&mut self, id: ObjectId) -> &mut Change {
        self.changes.entry(id).or_default()
    }

    /// Makes a new object, which takes the group and the ACL of a directory that passes those on.
    pub fn create(
        &mut self,
        slot: Slot,
        kind: Kind,
        content: Option<Content>,
        mut attributes: Attributes,
    ) -> ObjectId {
        let mode = *attributes.mode.get_or_insert(match kind {
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
            _ => 0o644,
        });
        let parent = self.known.get(&slot.directory).map(|parent| parent.attributes);
        let acl = self.default_acl(slot.directory);
        let (mode, extended) =
            acl.as_ref().map_or((mode, Vec::new()), |acl| acl.pass_on(kind, mode));
        let attributes = Attributes { mode: Some(mode), ..attributes };
        let id = self.recreate(
            slot,
            kind,
            content,
            attributes.inheriting(kind, parent.unwrap_or_default()),
        );
        self.give_extended(id, extended);
        id
    }

    /// The ACL that `directory` passes on. This update may have just made the directory.
    pub fn default_acl(&self, directory: ObjectId) -> Option<Acl> {
        match self.known.get(&directory) {
            Some(known) => Acl::default_of(&known.object),
            None => Acl::decode(
                self.changes.get(&directory)?.extended.get(Acl::DEFAULT)?.value.as_ref()?,
            ),
        }
    }

    /// Gives the new object `id` these extended attributes.
    pub fn give_extended(&mut self, id: ObjectId, all: impl IntoIterator<Item = (Bytes, Bytes)>) {
        let edit = |(name, value)| (name, Edit { supersedes: Vec::new(), value: Some(value) });
        self.change(id).extended.extend(all.into_iter().map(edit));
    }

    /// Makes a new object with exactly these attributes, for content that had them before.
    pub fn recreate(
        &mut self,
        slot: Slot,
        kind: Kind,
        content: Option<Content>,
        attributes: Attributes,
    ) -> ObjectId {
        let id =
            ObjectId::fresh(slot.directory.section, kind, self.context.seed, self.changes.len());
        self.create_as(id, slot, content, attributes);
        id
    }

    pub fn create_as(
        &mut self,
        id: ObjectId,
        slot: Slot,
        content: Option<Content>,
        attributes: Attributes,
    ) {
        self.link(&Occupant::absent(id), slot);
        self.change(id).content.value = content;
        self.set_attributes(id, attributes.or(Attributes::created_at(self.now())));
        if let (Some(owner), Kind::File | Kind::Directory) = (self.context.owner, id.kind) {
            let record = Object::default().record_ownership(&id.into(), &Ownership::first(owner));
            self.change(id).extended.extend([record]);
        }
    }

    /// Says how the content that is written to `id` has come about, if by appending or truncating.
    pub fn set_append_log(&mut self, id: ObjectId, log: Option<AppendLog>) {
        self.append_logs.extend(log.map(|log| (id, log)));
    }

    /// Adds a content sibling, with the permissions `base` unless `attributes` set others. The caller must
    /// discard the siblings that it replaces.
    pub fn write(
        &mut self,
        id: ObjectId,
        content: Content,
        base: Permissions,
        attributes: Attributes,
    ) -> &mut Change {
        self.permissions.entry(id).or_default().base = Some(base);
        self.set_attributes(id, attributes.or(Attributes::written_at(self.now())));
        // No deletion has seen the new content, so a revived file could otherwise move to another of its old names.
        if let Some(&known) = self.known.get(&id) {
            let mut places = known.object.places.values().flat_map(Cell::siblings);
            if places.any(|it| Some(&it.value.slot) != known.slot.as_ref()) {
                self.confirm(known);
            }
        }
        let change = self.change(id);
        change.content.value = Some(content);
        change
    }

    pub fn set_attributes(&mut self, id: ObjectId, mut attributes: Attributes) {
        attributes.mode = attributes
            .mode
            .map(|mode| if Acl::is_sealed(mode) { mode } else { mode & PERMISSION_BITS });
        let Attributes { mode, owner, group, .. } = &mut attributes;
        match self.known.get(&id) {
            Some(known) if id.is_directory() => {
                // Writing the mode it already has would undo a concurrent chmod for no reason.
                mode.take_if(|mode| known.attributes.mode == Some(*mode));
                owner.take_if(|owner| known.attributes.owner == Some(*owner));
                group.take_if(|group| known.attributes.group == Some(*group));
                // A concurrent `chmod` was meant for the old group, so a new group comes with its mode.
                if group.is_some() {
                    mode.get_or_insert(known.permissions().mode);
                }
            }
            Some(_) => {
                let (mode, owner, group) = (mode.take(), owner.take(), group.take());
                let set = &mut self.permissions.entry(id).or_default().set;
                *set = Attributes { mode, owner, group, ..Attributes::default() }.or(*set);
                self.attributes.entry(id).or_default();
            }
            None => {}
        }
        if attributes != Attributes::default() {
            let set = self.attributes.entry(id).or_default();
            *set = attributes.or(*set);
        }
    }

    pub fn set_extended(&mut self, occupant: &Occupant, Extended { name, value, .. }: &Extended) {
        let edit = occupant.object.extended.edit(name, value.clone());
        self.change(occupant.id).extended.insert(name.clone(), edit);
    }

    /// Gives `occupant` the name `slot`, besides those it has.
    pub fn link(&mut self, occupant: &Occupant, slot: Slot) {
        self.confirm(occupant);
        let is_first = occupant.object.places.is_empty() && occupant.slot.is_none();
        let link = if is_first { LinkId::FIRST } else { LinkId(self.context.seed as u64 | 1) };
        self.note_name_change(occupant.id, &slot);
        let edit = occupant.object.places.set(&link, Place::linked(slot));
        self.change(occupant.id).places.insert(link, edit);
    }

    pub fn relocate(&mut self, occupant: &Occupant, slot: Slot) {
        let Some(old) = &occupant.slot else { return };
        [old, &slot].into_iter().for_each(|slot| self.note_name_change(occupant.id, slot));
        let link = barriers::link_of_move(occupant, old, &slot, self.answers);
        let edits = occupant.object.relink(old, Place { slot, link });
        self.change(occupant.id).places.extend(edits);
        self.drop_hidden(occupant);
    }

    /// Takes away the name under which `occupant` was found.
    pub fn remove(&mut self, occupant: &Occupant) {
        occupant.slot.iter().for_each(|slot| self.unlink(occupant, slot));
    }

    /// Removes the name of `occupant`, and its content too.
    pub fn erase(&mut self, occupant: &Occupant) {
        self.remove(occupant);
        self.change(occupant.id).content = occupant.object.content.clear();
    }

    /// Fixes a directory permanently at the place where it is shown.
    pub fn fix(&mut self, directory: &Occupant) {
        if !directory.object.is_fixed()
            && let Some(slot) = &directory.slot
        {
            self.change(directory.id).places =
                directory.object.relink(slot, Place { slot: slot.clone(), link: Link::Fixed });
        }
    }

    fn unlink(&mut self, occupant: &Occupant, slot: &Slot) {
        self.touched.insert(slot.directory);
        if occupant.links > 1 && !occupant.id.is_directory() {
            self.note_name_change(occupant.id, slot);
        }
        self.change(occupant.id).places.extend(occupant.object.unlink(slot));
    }

    fn note_name_change(&mut self, id: ObjectId, slot: &Slot) {
        self.touched.insert(slot.directory);
        self.attributes.entry(id).or_default();
    }

    /// Drops the content that a deletion has hidden, or a rename would show it again.
    pub fn drop_hidden(&mut self, occupant: &Occupant) {
        self.discarded.entry(occupant.id).or_default();
    }

    /// Drops one version of a file. A file that is left without any loses this name.
    pub fn discard(&mut self, entry: &Entry, item: &Item) {
        item.siblings.iter().for_each(|&sibling| self.discard_sibling(entry, sibling));
    }

    pub fn discard_sibling(&mut self, entry: &Entry, (id, dot): (ObjectId, Dot)) {
        let (slot, dots) = self.discarded.entry(id).or_default();
        *slot = entry.occupant(id).and_then(|occupant| occupant.slot.clone());
        dots.insert(dot);
    }

    /// Frees the name of `item` for another object. Any other names of `item` keep all its versions.
    pub fn evict(&mut self, entry: &Entry, item: &Item) {
        if item.links <= 1 {
            return self.discard(entry, item);
        }
        item.siblings.iter().filter_map(|(id, _)| entry.occupant(*id)).for_each(|o| self.remove(o));
    }

    /// Notes that another file takes the place of `item`, so that a concurrent narrowing of it can be passed on.
    pub fn note_replacement(&mut self, entry: &Entry, item: &Item) {
        let files = item.siblings.iter().filter_map(|(id, _)| entry.occupant(*id));
        for file in files.filter(|it| it.id.kind == Kind::File && it.links <= 1) {
            let record =
                file.slot.as_ref().map(|slot| file.object.record_replaced_under(file.id, slot));
            self.change(file.id).extended.extend(record);
        }
    }

    /// Makes ordinary files of the losers at a name whose winner is leaving. Otherwise one of
    /// them would take the name, and a deleted file would seem to return.
    pub fn detach_losers(&mut self, entry: &Entry, directory: ObjectId) {
        entry.items().iter().skip(1).for_each(|loser| self.detach(entry, loser, directory));
    }

    /// Makes an ordinary file of `loser`, under the name that it is shown with.
    pub fn detach(&mut self, entry: &Entry, loser: &Item, directory: ObjectId) {
        self.discard(entry, loser);
        let slot = Slot { directory, name: loser.name.clone() };
        let id = self.recreate(slot, loser.kind(), loser.content.clone(), loser.kept_attributes());
        let extended =
            entry.occupant(loser.id).into_iter().flat_map(|it| it.object.extended_attributes());
        self.give_extended(id, extended.map(|(name, value)| (name.clone(), value.clone())));
    }

    /// Records the permissions of one version of `file`, which the permissions of the whole file then narrow.
    pub fn set_version_permissions(&mut self, file: &Occupant, version: &Content, to: Permissions) {
        self.change(file.id).extended.extend([file.object.record_written_under(version, to)]);
    }

    pub fn was_written_on(&self, item: &Item, node: &NodeName) -> bool {
        let siblings = item.siblings.iter().filter_map(|&(id, dot)| self.origin(id, dot));
        item.origin.iter().chain(siblings).any(|origin| origin.author.node == *node)
    }

    pub fn origin(&self, id: ObjectId, dot: Dot) -> Option<&'a Origin> {
        let siblings = self.known.get(&id)?.object.content.siblings();
        siblings.iter().map(|sibling| &sibling.origin).find(|origin| origin.dot == dot)
    }

    pub fn finish(mut self) -> BTreeMap<ObjectId, Change> {
        for (id, (slot, dots)) in std::mem::take(&mut self.discarded) {
            let Some(&occupant) = self.known.get(&id) else { continue };
            let kept = occupant.object.versions().map(|version| version.origin.dot);
            let kept = Vec::from_iter(kept.filter(|dot| !dots.contains(dot)));
            let change = self.change(id);
            match slot {
                Some(slot) if kept.is_empty() && change.content.value.is_none() => {
                    self.unlink(occupant, &slot);
                }
                _ => {
                    let all = occupant.object.content.dots().into_iter();
                    change.content.supersedes = all.filter(|dot| !kept.contains(dot)).collect();
                }
            }
        }
        for (id, change) in &mut self.changes {
            if let Some(known) = self.known.get(id) {
                change.settle_deletions(&known.object);
            }
            let absent = Object::default();
            let object = self.known.get(id).map_or(&absent, |known| &known.object);
            change
                .extended
                .extend(object.record_append_log(&change.content, self.append_logs.get(id)));
        }
        let none = AttributeCells::default();
        for (id, mut attributes) in std::mem::take(&mut self.attributes) {
            attributes.changed.get_or_insert(self.now());
            let cells = self.known.get(&id).map_or(&none, |&known| &known.object.attributes);
            self.change(id).attributes = cells.set(attributes);
        }
        for (id, change) in self.changes.iter_mut().filter(|(id, _)| !id.is_directory()) {
            let permissions = self.permissions.remove(id).unwrap_or_default();
            if let Some(file) = self.known.get(id) {
                permissions.add_to(change, file, self.answers);
            }
        }
        std::mem::take(&mut self.touched).into_iter().for_each(|directory| self.touch(directory));
        if !self.changes.is_empty() {
            let steps = self.answers.iter().flat_map(|answer| &answer.steps);
            steps.flat_map(Entry::directories).for_each(|directory| self.confirm(directory));
        }
        self.changes
    }

    /// Sets the times of a directory whose names change. Unstable times that others have set are not superseded
    /// but left to lose by rank, or every write in a directory would depend on all the others there.
    fn touch(&mut self, directory: ObjectId) {
        let mut steps = self.answers.iter().flat_map(|answer| &answer.steps);
        let union = steps.find(|step| step.occupant(directory).is_some());
        let shown = union.and_then(|step| step.directories().next());
        let Some(shown) = shown.or(self.known.get(&directory).copied()) else { return };
        let Context { author, now, .. } = *self.context;
        let now = self
            .directory_time
            .filter(|&time| Some(time) > shown.attributes.changed)
            .unwrap_or(now);
        let edit = |cell: &Cell<Timestamp>| {
            let origins = cell.siblings().iter().map(|sibling| &sibling.origin);
            let old = origins.filter(|it| it.author == *author || shown.is_stable(it.dot));
            Edit { supersedes: old.map(|origin| origin.dot).collect(), value: Some(now) }
        };
        let edits = &mut self.change(shown.id).attributes;
        edits.modified = edit(&shown.object.attributes.modified);
        edits.changed = edit(&shown.object.attributes.changed);
    }

    /// Pins an object to the place where the user sees it. An object that a merge had revived or held back
    /// would otherwise vanish or jump when this write removes the reason.
    fn confirm(&mut self, occupant: &Occupant) {
        if occupant.is_displaced()
            && let Some(slot) = &occupant.slot
            && self.change(occupant.id).places.is_empty()
        {
            self.change(occupant.id).places =
                occupant.object.relink(slot, Place::linked(slot.clone()));
            self.drop_hidden(occupant);
        }
    }
}
