//! The log: every update that is applied here and not yet stable.

use std::{collections::BTreeMap, iter, ops::Bound};

use super::{State, schema::LOG};
use crate::{
    Result,
    codec::Encoded,
    model::{Dot, Header, SectionId, Update, Vector, WriterId},
};

/// An update of the log, of which only the header has been decoded.
type Logged = (Header, Encoded<Update>);

/// The next update of each writer.
type Fronts = BTreeMap<(SectionId, WriterId), Result<Logged>>;

impl State {
    /// The logged updates that are in `upto` but not in `known`, in a causal order. The cost depends on how many are taken, not on
    /// the length of the log.
    pub fn log_between<'a>(
        &'a self,
        known: &Vector,
        upto: &Vector,
    ) -> impl Iterator<Item = Result<Update>> + use<'a> {
        self.walk(known, upto).map(|logged| Ok(logged?.1.decode()?))
    }

    fn walk<'a>(
        &'a self,
        known: &Vector,
        upto: &Vector,
    ) -> impl Iterator<Item = Result<Logged>> + use<'a> {
        let run = |(section, last): (SectionId, Dot)| {
            ((section, last.writer), self.run(section, known.get(section, last.writer), last))
        };
        let mut runs = BTreeMap::from_iter(upto.iter().map(run));
        let mut fronts =
            Fronts::from_iter(runs.iter_mut().filter_map(|(&of, run)| Some((of, run.next()?))));
        iter::from_fn(move || {
            let writer = earliest(&fronts)?;
            match runs.get_mut(&writer)?.next() {
                Some(next) => fronts.insert(writer, next),
                None => fronts.remove(&writer),
            }
        })
    }

    /// One writer's logged updates with counters above `after`, up to `last`.
    fn run(
        &self,
        section: SectionId,
        after: u64,
        last: Dot,
    ) -> impl Iterator<Item = Result<Logged>> {
        let counter = after.max(self.knowledge.stable.get(section, last.writer));
        let start = (section, Dot { counter, ..last });
        let rows = (counter < last.counter).then(|| {
            self.tables.scan_encoded(&LOG, &(section, last.writer), Bound::Excluded(&start))
        });
        let count = last.counter.saturating_sub(counter).try_into().unwrap_or(usize::MAX);
        rows.into_iter().flatten().take(count).map(|row| {
            let (_, update) = row?;
            Ok((update.decode_first()?, update))
        })
    }

    /// Expands `heads` into their causal past. This replica must hold all of `heads`.
    ///
    /// The log ends at the stable vector, so what lies inside that is left out, except for its
    /// heads: the result contains those exactly if the past of `heads` does.
    pub fn expand(&self, heads: &Vector) -> Result<Vector> {
        let (mut past, mut walked) = (heads.clone(), Vector::default());
        loop {
            let ahead = past.beyond(&walked);
            if ahead.is_empty() {
                return Ok(past);
            }
            for logged in self.walk(&walked, &ahead) {
                let (update, _) = logged?;
                past.join(&update.depends);
                past.join(&update.vector());
            }
            walked.join(&ahead);
        }
    }

    /// Moves up to `limit` updates of `target` from the log into the stable vector, and says
    /// whether any are left. `target` must be causally closed. A member that is not known to hold
    /// them loses its row, and will need a checkpoint.
    pub fn stabilize(&mut self, target: &Vector, limit: usize) -> Result<bool> {
        let mut dots = Vec::new();
        let mut settled = Vector::default();
        let mut heads = self.knowledge.heads.clone();
        for logged in self.walk(&Vector::default(), target).take(limit) {
            let (update, _) = logged?;
            heads = heads.beyond(&update.depends);
            heads.join(&update.vector());
            settled.join(&update.vector());
            dots.push((update.section, update.origin.dot));
        }
        dots.iter().for_each(|dot| self.tables.delete(&LOG, dot));
        self.knowledge.counts.log = self.knowledge.counts.log.saturating_sub(dots.len() as u64);
        self.knowledge.heads = heads;
        for (&section, rows) in &mut self.knowledge.rows {
            rows.retain(|_, row| row.contains(&settled.within(section)));
        }
        self.knowledge.settle(&settled, &mut self.tables);
        Ok(dots.len() == limit)
    }
}

/// The writer whose update comes next. Rank alone is not enough: a session can make an update depend on dots whose Lamport numbers it
/// was never told.
fn earliest(fronts: &Fronts) -> Option<(SectionId, WriterId)> {
    let front = |writer: &(SectionId, WriterId)| Some(&fronts.get(writer)?.as_ref().ok()?.0);
    let awaited = |writer: &_| {
        let Header { depends, follows, .. } = front(writer)?;
        depends.iter().chain(follows.iter()).find_map(|(section, dot)| {
            let other = (section, dot.writer);
            (front(&other)?.origin.dot.counter <= dot.counter).then_some(other)
        })
    };
    // An error has no rank, so it comes out first.
    let lowest = fronts.keys().min_by_key(|writer| front(writer).map(|it| it.origin.rank()));
    iter::successors(lowest.copied(), awaited).take(fronts.len()).last()
}
