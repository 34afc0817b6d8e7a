//! Cancelling pending transactions that a later one has made obsolete (Lu, §4.2.4).

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{Result, replica::State};

use super::{Input, Kept, Work, effect::Effect};

impl Work {
    /// Whether nothing that `earlier` has made shows after it, and it has not used any of that.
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

    /// What it comes to if `cancelled` is. `state` is without either.
    ///
    /// The result takes what they have in common as `state` has it. So there is none if that has changed since either has run.
    pub fn without(&self, cancelled: &Kept, state: &State) -> Result<Option<Self>> {
        let (earlier, mut between) = (&*cancelled.work, state.clone());
        cancelled.sketch(&mut between)?;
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
        // Two that offset each other leave nothing to certify.
        Ok(Some(if work.writes() == 0 { Self::default() } else { work }))
    }
}
