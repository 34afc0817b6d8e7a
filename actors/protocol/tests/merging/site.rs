//! A replica in memory, whose user runs short scripts.

use std::sync::Arc;

use bytes::Bytes;
use pawl_protocol::{
    plan::{
        Addition, Amendment, Context, Extended, FileError, Keep, Onto, Operation, Removable,
        Rewrite,
    },
    reading::{Read, Wanted},
    seed::Seed,
};
use pawl_storage::{
    backend::MemoryMetadata,
    model::{
        Attributes, Author, Content, Item, Kind, ObjectId, Path, Precision, Slot, Timestamp,
        Vector, VolumeId, Writer, WriterId,
    },
    replica::{Applied, Query, State, Store},
};

pub struct Site {
    pub author: Author,
    pub writer: Writer,
    pub seed: Seed,
    pub state: State,
    pub opened: Option<Item>,
    pub now: Timestamp,
}

pub fn path(text: &str) -> Path {
    Path::parse(text).unwrap()
}

fn amend(item: &Item, amendment: Amendment) -> Operation {
    Operation::Amend(item.id, Box::new(amendment))
}

pub fn item(state: &State, at: &str) -> Item {
    state.answer(&Query::at(path(at))).unwrap().target().unwrap().1
}

/// What `command` does, unless it only opens a file. `item` looks up a path.
pub fn parse(
    command: &str,
    opened: &mut Option<Item>,
    item: impl FnOnce(&str) -> Item,
) -> Option<Operation> {
    let none = Attributes::default();
    let operation = match Vec::from_iter(command.split_whitespace())[..] {
        ["put", to, text] => Operation::Put(
            path(to),
            Kind::File,
            Content::Inline(Bytes::from(text.to_owned())),
            none,
        ),
        ["add", name, ref text @ ..] => {
            let slot = Slot { directory: ObjectId::ROOT, name: path(name).names()[0].clone() };
            let id = ObjectId::fresh(slot.directory.section, Kind::File, 0, 0);
            let content = Content::Inline(text.concat().into());
            Operation::Add(Box::new(Addition {
                slot,
                id,
                content,
                attributes: none,
                directory_time: None,
                append_log: None,
            }))
        }
        ["mkdir", directory] => Operation::MkdirAll(path(directory), none),
        ["rm", target] => Operation::Remove(path(target).into(), Removable::Either),
        ["clear", directory] => {
            Operation::Clear(path(directory), Query::list(path(directory)).listing)
        }
        ["mv", from, to] => Operation::Move(path(from).into(), path(to).into(), Onto::Anything),
        ["swap", from, to] => Operation::Move(path(from).into(), path(to).into(), Onto::Exchange),
        ["ln", from, to] => Operation::Link(item(from).id, path(to).into()),
        ["chmod", mode, target] => {
            let attributes = Attributes { mode: u32::from_str_radix(mode, 8).ok(), ..none };
            amend(&item(target), Amendment { attributes, ..Amendment::default() })
        }
        ["chown", owner, target] => {
            let attributes = Attributes { owner: owner.parse().ok(), ..none };
            amend(&item(target), Amendment { attributes, ..Amendment::default() })
        }
        ["tag", target, name] => {
            let (name, value) = (name.to_owned().into(), Some(Bytes::new()));
            let extended = Some(Extended { name, value, exists: None });
            amend(&item(target), Amendment { extended, ..Amendment::default() })
        }
        ["open", target] => {
            *opened = Some(item(target));
            return None;
        }
        ["close", text] => {
            let (file, content) = (opened.take().unwrap(), Content::Inline(text.to_owned().into()));
            let (base, last_seen) = (file.content.clone().unwrap(), (None, file.attributes));
            let rewrite = Some(Rewrite {
                base,
                content,
                derivation: None,
                original: None,
                last_seen,
                is_late: false,
                append_log: None,
                has_base: false,
            });
            amend(&file, Amendment { rewrite, ..Amendment::default() })
        }
        ["keep", target, node] => {
            Operation::Resolve(path(target), Keep::Node(node.parse().unwrap()))
        }
        _ => panic!("unknown command {command}"),
    };
    Some(operation)
}

impl Site {
    pub fn new(name: &str, number: u8) -> Self {
        let author = Author { node: name.parse().unwrap(), entity: "machine".parse().unwrap() };
        let store = Store::open(VolumeId::SYSTEM, Arc::new(MemoryMetadata::default())).unwrap();
        let (writer, seed) =
            (Writer::new(WriterId([number; 8]), author.clone()), Seed::new(number.into()));
        Self {
            author,
            writer,
            seed,
            state: store.reader().state(),
            opened: None,
            now: Timestamp::default(),
        }
    }

    /// Runs commands such as `put f text; mv f g`.
    pub fn run(&mut self, script: &str) {
        for command in script.split(';').filter(|command| !command.is_empty()) {
            self.try_run(command).unwrap();
        }
    }

    pub fn try_run(&mut self, command: &str) -> Result<(), FileError> {
        let Some(operation) = parse(command, &mut self.opened, |at| item(&self.state, at)) else {
            return Ok(());
        };
        let wanted = Wanted::Paths(operation.queries());
        let reading =
            Read { wanted, asked: Vector::default(), gc_hold: None }.serve(&self.state).unwrap();
        let context =
            Context { author: &self.author, now: self.now, seed: self.seed.number(), owner: None };
        let changes = operation.plan(&reading.answers, &context)?;
        if !changes.is_empty() {
            let update = self.writer.mint(reading.draft(changes), context.now);
            assert_eq!(self.state.apply(&update, &Precision::FULL).unwrap(), Applied::Now);
        }
        Ok(())
    }

    pub fn item(&self, at: &str) -> Item {
        item(&self.state, at)
    }

    pub fn pull(&mut self, from: &Self) -> Vec<Applied> {
        let updates = from.state.log_between(&Vector::default(), from.state.knowledge.recent());
        updates
            .map(|update| self.state.apply(&update.unwrap(), &Precision::FULL).unwrap())
            .collect()
    }

    /// As `d/ d/f=winner|loser`.
    pub fn tree(&self) -> String {
        let (mut lines, mut pending) = (Vec::new(), vec![(String::new(), vec![ObjectId::ROOT])]);
        while let Some((prefix, directories)) = pending.pop() {
            for entry in self.state.entries(&directories).map(Result::unwrap) {
                let name = format!("{prefix}{}", entry.name);
                let name = name.split_inclusive(".conflict-").next().unwrap();
                let texts =
                    Vec::from_iter(entry.items().into_iter().filter_map(
                        |item| match item.content? {
                            Content::Inline(text) => String::from_utf8(text.into()).ok(),
                            _ => None,
                        },
                    ));
                lines.extend((!texts.is_empty()).then(|| format!("{name}={}", texts.join("|"))));
                if entry.directories().count() > 0 {
                    lines.push(format!("{name}/"));
                    pending.push((
                        format!("{name}/"),
                        entry.directories().map(|found| found.id).collect(),
                    ));
                }
            }
        }
        lines.sort();
        lines.join(" ")
    }
}
