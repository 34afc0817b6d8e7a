//! Cancelling pending transactions that a later one has made obsolete (Lu, §4.2.4).

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{Result, replica::State};

use super::{Input, JournalEntry, Work, effect::Effect};

impl Work {
    /// Whether this work overwrites or removes everything that `earlier` made, without having used any of it.
    pub(super) fn makes_obsolete(&self, earlier: &Self) -> bool {
        let slots = BTreeSet::from_iter(self.effects.iter().flat_map(Effect::slots));
        let is_undone =
            |old: &Effect| match self.effects.binary_search_by_key(&old.id, |effect| effect.id) {
                _ if old.removes() => old.left.iter().all(|slot| slots.contains(slot)),
                Ok(index) if !self.used.contains(&old.id) => {
                    let new = &self.effects[index];
                    new.removes()
                        || (old.content.is_some()
                            && new.content.is_some()
                            && (old.is_new || old.places.is_empty()))
                }
                _ => false,
            };
        !earlier.is_ordinary
            && earlier.writes() > 0
            && earlier.effects.iter().filter(|it| !it.only_touches()).all(is_undone)
    }

    /// Returns the work that replaces both this work and `cancelled`. `state` has neither applied.
    ///
    /// The result takes the inputs that the two share from `state`. Returns `None` if those have changed since.
    pub fn without(&self, cancelled: &JournalEntry, state: &State) -> Result<Option<Self>> {
        let earlier = &*cancelled.work;
        let mut between = state.clone();
        cancelled.apply_tentatively(&mut between)?;
        if self.validate(&between, |section| section == self.section)?.is_some() {
            return Ok(None);
        }
        for output in BTreeSet::from_iter(earlier.outputs()) {
            if let Some(&read) = earlier.inputs.get(&output)
                && read != output.digest(state)?
            {
                return Ok(None);
            }
        }
        let mut effects =
            BTreeMap::from_iter(earlier.effects.iter().map(|effect| (effect.id, effect.clone())));
        for later in &self.effects {
            let both = effects.remove(&later.id).map_or(Some(later.clone()), |old| old.then(later));
            effects.extend(both.map(|effect| (effect.id, effect)));
        }
        let mut work = Self {
            effects: effects.into_values().collect(),
            basis: self.basis.joined(&earlier.basis),
            ..self.clone()
        };
        let concerned = |output: &Input| {
            self.inputs.contains_key(output) || earlier.inputs.contains_key(output)
        };
        for input in BTreeSet::from_iter(earlier.outputs().filter(concerned)) {
            work.inputs.insert(input.clone(), input.digest(state)?);
        }
        // Two works that cancel each other leave nothing to certify.
        Ok(Some(if work.writes() == 0 { Self::default() } else { work }))
    }
}
