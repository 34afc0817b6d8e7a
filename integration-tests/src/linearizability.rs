//! Histories of one file, for stateright's checker of linearizability.

use std::collections::BTreeSet;

use stateright::semantics::{ConsistencyTester, LinearizabilityTester, SequentialSpec};

/// What a user asked of the file. No two writes bring the same number, and the file begins as 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// Its number.
    Read,
    /// To have this one.
    Write(u64),
    /// To have the second, if it has the first.
    Swap(u64, u64),
}

/// What the user was told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Told {
    /// The file has this.
    Value(u64),
    /// Whether the write was made.
    Done(bool),
}

#[derive(Clone)]
struct Register(u64);

impl SequentialSpec for Register {
    type Op = Op;
    type Ret = Told;

    fn invoke(&mut self, op: &Op) -> Told {
        match *op {
            Op::Read => Told::Value(self.0),
            Op::Swap(old, _) if old != self.0 => Told::Done(false),
            Op::Write(new) | Op::Swap(_, new) => {
                self.0 = new;
                Told::Done(true)
            }
        }
    }
}

/// Requests as they began and ended. One that never ends may take effect at any later time, or not at all.
#[derive(Debug, Default)]
pub struct Requests {
    all: Vec<(Op, Option<Told>)>,
    /// Each request's number, when it began and again when it ended.
    events: Vec<usize>,
}

impl Requests {
    /// Notes that a request begins, and gives its number.
    pub fn begin(&mut self, op: Op) -> usize {
        self.all.push((op, None));
        self.events.push(self.all.len() - 1);
        self.all.len() - 1
    }

    /// Notes that it has ended.
    pub fn end(&mut self, number: usize, told: Told) {
        self.all[number].1 = Some(told);
        self.events.push(number);
    }

    /// How many were told something that `counts`.
    pub fn count(&self, counts: impl Fn(Op, Option<Told>) -> bool) -> usize {
        self.all.iter().filter(|(op, told)| counts(*op, *told)).count()
    }

    /// Whether some order of them explains what each was told.
    pub fn are_linearizable(&self) -> bool {
        // The search grows quickly with open requests. One that nobody can have noticed may as well not have happened.
        let read = BTreeSet::from_iter(self.all.iter().filter_map(|(_, told)| {
            if let Some(Told::Value(it)) = told { Some(*it) } else { None }
        }));
        let has_swaps = self.count(|op, _| matches!(op, Op::Swap(..))) > 0;
        let matters = |number: &usize| match self.all[*number] {
            (Op::Write(new) | Op::Swap(_, new), None) => has_swaps || read.contains(&new),
            (_, told) => told.is_some(),
        };
        // To the checker, each request belongs to the first thread that is idle.
        let (mut checker, mut threads) =
            (LinearizabilityTester::new(Register(0)), Vec::<Option<usize>>::new());
        for number in self.events.iter().copied().filter(matters) {
            let (op, told) = self.all[number];
            if let Some(thread) = threads.iter().position(|it| *it == Some(number)) {
                checker.on_return(thread, told.unwrap()).unwrap();
                threads[thread] = None;
            } else {
                threads.extend((!threads.contains(&None)).then_some(None));
                let thread = threads.iter().position(Option::is_none).unwrap();
                checker.on_invoke(thread, op).unwrap();
                threads[thread] = Some(number);
            }
        }
        checker.is_consistent()
    }
}
