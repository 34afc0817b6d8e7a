//! A node that is cut off from the home, with its journal.

use pawl_protocol::{
    plan::Context,
    reading::Wanted,
    seed::Seed,
    transaction::{Journal, JournalEntry, Record, Stage, TransactionId, Work, Workspace},
};
use pawl_storage::{
    model::{Draft, SectionId, VolumeId, Writer},
    replica::{Query, State},
    table::{Space, Tables},
};

use crate::site::{Site, item, parse, path};

pub struct Node {
    pub site: Site,
    pub journal: Journal,
    /// The entries are numbered from 0, as they are made.
    count: u64,
    /// Each cancelled entry, with the entry that replaced it.
    pub cancelled: Vec<(TransactionId, TransactionId)>,
}

impl Node {
    /// A node that has all that `home` has.
    pub fn of(home: &Site) -> Self {
        let mut site = Site::new("node", 9);
        site.pull(home);
        Self { site, journal: Journal::default(), count: 0, cancelled: Vec::new() }
    }

    /// Runs `script` as a transaction.
    pub fn transact(&mut self, script: &str) -> TransactionId {
        let mut workspace =
            Workspace::new(self.site.author.clone(), Seed::new(self.site.seed.number()));
        workspace.enter(SectionId::ROOT, self.overlay(None));
        for command in script.split(';') {
            let mut read = |queries| workspace.read(&Wanted::Paths(queries)).unwrap().unwrap();
            let item = |at: &str| read(vec![Query::at(path(at))]).answers[0].target().unwrap().1;
            let operation = parse(command, &mut None, item).unwrap();
            let reading = read(operation.queries());
            workspace.write(&operation, &reading, self.site.now).unwrap().unwrap();
        }
        let id = self.keep(workspace.finish().unwrap());
        while self.cancel_obsolete(id).is_some() {}
        id
    }

    /// Runs `command` on top of what is pending. Opening a file makes no entry.
    pub fn write(&mut self, command: &str) -> Option<TransactionId> {
        let mut state = self.overlay(None);
        let Site { author, now, seed, opened, .. } = &mut self.site;
        let operation = parse(command, opened, |at| item(&state, at))?;
        let answers =
            Vec::from_iter(operation.queries().iter().map(|it| state.answer(it).unwrap()));
        let changes = operation
            .plan(&answers, &Context { author, now: *now, seed: seed.number(), owner: None })
            .unwrap();
        let draft = Draft { changes, lamport: state.knowledge.lamport(), ..Draft::default() };
        let update = Writer::new(seed.writer(), author.clone()).mint(draft, *now);
        let work = Work::ordinary(&mut state, (&answers, &update), self.journal.beneath(&answers));
        Some(self.keep(work.unwrap()))
    }

    /// What its users see.
    pub fn tree(&self) -> String {
        Site { state: self.overlay(None), ..Site::new("node", 0) }.tree()
    }

    /// Commits at `home` the entries that are valid there, and returns the rest.
    pub fn certify(&self, home: &mut Site) -> Vec<TransactionId> {
        let mut aborted = Vec::new();
        for kept in self.journal.iter() {
            match kept.work.validate(&home.state, |_| true).unwrap() {
                None => kept.apply_tentatively(&mut home.state).unwrap(),
                Some(_) => aborted.push(kept.record.id),
            }
        }
        aborted
    }

    fn overlay(&self, cancelling: Option<(TransactionId, TransactionId)>) -> State {
        let (mut state, (earlier, later)) = (self.site.state.clone(), cancelling.unzip());
        let shown = self.journal.shown(SectionId::ROOT, later);
        for kept in shown.iter().filter(|kept| Some(kept.record.id) != earlier) {
            kept.apply_tentatively(&mut state).unwrap();
        }
        state
    }

    fn keep(&mut self, work: Work) -> TransactionId {
        let id = TransactionId(self.count);
        self.count += 1;

        let record = Record {
            id,
            author: self.site.author.clone(),
            time: self.site.now,
            work: Default::default(),
            original: None,
            basis: Default::default(),
            terms: Default::default(),
            is_expendable: false,
            stage: Stage::Pending,
            after: self.journal.predecessors(&work, |_| true),
            serial: None,
        };
        self.journal.put(JournalEntry { record, work: work.into(), original: None }, &mut tables());
        id
    }

    fn cancel_obsolete(&mut self, id: TransactionId) -> Option<()> {
        let later = self.journal.get(id)?.clone();
        let earlier = self.journal.obsolete(&later)?;
        let state = self.overlay(Some((earlier.record.id, id)));
        let both = later.work.without(&earlier, &state).unwrap()?;
        self.journal.cancel(
            &earlier.record,
            JournalEntry { work: both.into(), ..later },
            &mut tables(),
        );
        self.cancelled.push((earlier.record.id, id));
        Some(())
    }
}

fn tables() -> Tables {
    Tables::empty(VolumeId::SYSTEM, Space::Client)
}
