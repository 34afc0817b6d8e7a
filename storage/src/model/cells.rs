use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Cell, Dot, Edit, Origin};

/// A map of cells. Empty cells are not stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cells<K: Ord, T>(BTreeMap<K, Cell<T>>);

impl<K: Ord, T> Default for Cells<K, T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Clone, T: Clone> Cells<K, T> {
    /// The cell of `key`, unless it is empty.
    pub fn get(&self, key: &K) -> Option<&Cell<T>> {
        self.0.get(key)
    }

    /// The cells that are not empty, with their keys.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &Cell<T>)> {
        self.0.iter()
    }

    /// The cells that are not empty.
    pub fn values(&self) -> impl Iterator<Item = &Cell<T>> {
        self.0.values()
    }

    /// Each key with its winning value.
    pub fn winners(&self) -> impl Iterator<Item = (&K, &T)> {
        self.iter().filter_map(|(key, cell)| Some((key, &cell.winner()?.value)))
    }

    /// Whether every cell is empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The edit that replaces every sibling of `key` by `value`.
    pub fn set(&self, key: &K, value: T) -> Edit<T> {
        self.edit(key, Some(value))
    }

    /// The edit that replaces every sibling of `key` by `value`, or removes them if `value` is `None`.
    pub fn edit(&self, key: &K, value: Option<T>) -> Edit<T> {
        Edit { supersedes: self.get(key).map(Cell::dots).unwrap_or_default(), value }
    }

    /// The cell of `key` alone.
    pub(super) fn only(&self, key: &K) -> Self {
        Self(self.get(key).map(|cell| (key.clone(), cell.clone())).into_iter().collect())
    }

    /// The edits that empty the cells that are `unwanted`.
    pub(super) fn clear_where(&self, unwanted: impl Fn(&Cell<T>) -> bool) -> BTreeMap<K, Edit<T>> {
        let cells = self.iter().filter(|(_, cell)| unwanted(cell));
        cells.map(|(key, cell)| (key.clone(), cell.clear())).collect()
    }

    pub(super) fn apply(&mut self, edits: &BTreeMap<K, Edit<T>>, origin: &Origin) {
        for (key, edit) in edits {
            self.0.entry(key.clone()).or_default().apply(edit, origin);
        }
        self.0.retain(|_, cell| cell.winner().is_some());
    }

    pub(super) fn merge(
        &mut self,
        theirs: &Self,
        we_applied: impl Fn(Dot) -> bool + Copy,
        they_applied: impl Fn(Dot) -> bool + Copy,
    ) {
        for key in theirs.0.keys() {
            self.0.entry(key.clone()).or_default();
        }
        self.0.retain(|key, cell| {
            cell.merge(theirs.get(key).unwrap_or(&Cell::default()), we_applied, they_applied);
            cell.winner().is_some()
        });
    }
}
