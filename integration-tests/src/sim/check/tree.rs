//! A replica's whole tree, as users would list it.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Entry, Item, ObjectId, Path},
    replica::State,
};

pub type Tree = BTreeMap<Path, Vec<Item>>;

pub fn read(state: &State) -> Tree {
    entries(state).into_iter().map(|(path, entry)| (path, entry.items())).collect()
}

pub fn entries(state: &State) -> Vec<(Path, Entry)> {
    let (mut found, mut pending) = (Vec::new(), vec![(Path::default(), vec![ObjectId::ROOT])]);
    while let Some((parent, directories)) = pending.pop() {
        for entry in
            state.entries(&directories).map(Result::unwrap).filter(|e| !e.occupants.is_empty())
        {
            let path = parent.join(&entry.name).unwrap();
            pending.push((path.clone(), entry.directories().map(|found| found.id).collect()));
            found.push((path, entry));
        }
    }
    found
}
