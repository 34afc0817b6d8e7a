//! A local file system of a few names, and a seeded user who links them.

use std::{collections::BTreeMap, fmt};

use pawl_protocol::seed::Seed;

use crate::seeds::below;

pub const NAMES: [&str; 4] = ["f", "g", "h", "i"];

type Name = &'static str;
/// What a file holds. Every write has a new text, and a file is identified by its first text.
type Text = u32;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Put(Name, Text),
    Link(Name, Name),
    Move(Name, Name),
    Remove(Name),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Put(at, text) => write!(f, "put {at} {text}"),
            Self::Link(from, to) => write!(f, "ln {from} {to}"),
            Self::Move(from, to) => write!(f, "mv {from} {to}"),
            Self::Remove(at) => write!(f, "rm {at}"),
        }
    }
}

/// A step, with what it meant to its user.
#[derive(Clone, Copy, Debug)]
pub struct Deed {
    pub step: Step,
    /// The file that it gives a name or a text.
    pub file: Option<Text>,
    /// The text that it overwrites, or takes the last name from.
    pub ends: Option<Text>,
    /// The file that it takes a name from.
    pub unlinks: Option<Text>,
}

impl Deed {
    pub fn brings(&self) -> Option<(Text, Text)> {
        if let Step::Put(_, text) = self.step { Some((self.file?, text)) } else { None }
    }
}

pub fn script(deeds: &[Deed]) -> String {
    Vec::from_iter(deeds.iter().map(|deed| deed.step.to_string())).join("; ")
}

#[derive(Clone, Default)]
pub struct Model {
    pub files: BTreeMap<Name, Text>,
    pub texts: BTreeMap<Text, Text>,
}

impl Model {
    pub fn act(&mut self, seed: &mut Seed) -> Deed {
        let [from, to] = [(); 2].map(|()| NAMES[below(seed, NAMES.len())]);
        let (source, target) = (self.files.get(from), self.files.get(to));
        let step = match (below(seed, 8), source) {
            (0..4, Some(_)) if target.is_none() => Step::Link(from, to),
            (0 | 4, Some(_)) if target != source => Step::Move(from, to),
            (1 | 2 | 5, Some(_)) => Step::Remove(from),
            (1.., None) if !self.files.is_empty() => return self.act(seed),
            _ => Step::Put(from, seed.number() as Text),
        };
        self.apply(step)
    }

    pub fn apply(&mut self, step: Step) -> Deed {
        let (file, unlinks) = match step {
            Step::Put(at, text) => {
                let file = *self.files.entry(at).or_insert(text);
                return Deed {
                    step,
                    file: Some(file),
                    ends: self.texts.insert(file, text),
                    unlinks: None,
                };
            }
            Step::Link(from, to) | Step::Move(from, to) => {
                let file = self.files[from];
                if matches!(step, Step::Move(..)) {
                    self.files.remove(from);
                }
                (Some(file), self.files.insert(to, file))
            }
            Step::Remove(at) => (None, self.files.remove(at)),
        };
        let gone = unlinks.filter(|file| self.files.values().all(|other| other != file));
        Deed { step, file, ends: gone.map(|file| self.texts[&file]), unlinks }
    }

    pub fn tree(&self) -> String {
        let lines = self.files.iter().map(|(name, file)| format!("{name}={}", self.texts[file]));
        Vec::from_iter(lines).join(" ")
    }
}
