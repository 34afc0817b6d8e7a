//! A replica's whole tree, as users would list it.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Entry, Item, Path, SectionId},
    replica::State,
};

use crate::sim::layout::SECTIONS;

pub type Tree = BTreeMap<(SectionId, Path), Vec<Item>>;

pub fn read(state: &State) -> Tree {
    entries(state).into_iter().map(|(path, entry)| (path, entry.items())).collect()
}

pub fn entries(state: &State) -> Vec<((SectionId, Path), Entry)> {
    let (mut found, mut pending) = (
        Vec::new(),
        Vec::from_iter(SECTIONS.map(|section| (Path::default(), vec![section.top()]))),
    );
    while let Some((parent, directories)) = pending.pop() {
        for entry in
            state.entries(&directories).map(Result::unwrap).filter(|e| !e.occupants.is_empty())
        {
            let path = parent.join(&entry.name).unwrap();
            pending.push((path.clone(), entry.directories().map(|found| found.id).collect()));
            found.push(((directories[0].section, path), entry));
        }
    }
    found
}
