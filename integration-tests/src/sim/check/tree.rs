//! A replica's whole tree, as users would list it.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    model::{Entry, Item, Name, Path, SectionId},
    replica::State,
};

use crate::sim::layout::{FIRST_SECTIONS, SECTIONS};

pub type Tree = BTreeMap<(SectionId, Path), Vec<Item>>;

pub fn read(state: &State) -> Tree {
    entries(state).into_iter().map(|(path, entry)| (path, entry.items())).collect()
}

/// A section that is declared later is entered only by a name that leads to it.
pub fn entries(state: &State) -> Vec<((SectionId, Path), Entry)> {
    let top = |section: SectionId| (Path::default(), vec![section.top()]);
    let mut pending = Vec::from_iter(SECTIONS.into_iter().take(FIRST_SECTIONS).map(top));
    let mut found = Vec::new();
    while let Some((parent, directories)) = pending.pop() {
        for entry in
            state.entries(&directories).map(Result::unwrap).filter(|e| !e.occupants.is_empty())
        {
            let path = parent.join(&entry.name).unwrap();
            pending.push((path.clone(), entry.directories().map(|found| found.id).collect()));
            pending.extend(entry.section().map(top));
            found.push(((directories[0].section, path), entry));
        }
    }
    found
}

/// The paths that have several versions, or one in the hidden directory beside them.
pub fn conflicts(tree: &Tree) -> BTreeSet<(SectionId, Path)> {
    let each = |((section, path), items): (&(SectionId, Path), &Vec<Item>)| {
        let set_aside = match path.names() {
            [.., directory, name] if directory.as_bytes() == b".pawl-conflicts" => {
                let name = str::from_utf8(name.as_bytes()).unwrap();
                let (winner, _) = name[1..].rsplit_once(".conflict-").unwrap();
                Some(path.parent().parent().join(&Name::new(winner).unwrap()).unwrap())
            }
            _ => None,
        };
        let paths = set_aside.into_iter().chain((items.len() > 1).then(|| path.clone()));
        Vec::from_iter(paths.map(|path| (*section, path)))
    };
    tree.iter().flat_map(each).collect()
}
