//! Seeded work on a few hard links, in transactions and behind them, against a model of a local file system.

use std::collections::{BTreeMap, BTreeSet};

use pawl_actors::protocol::{
    plan::{Context, Onto, Operation, Removable},
    reading::Wanted,
    seed::Seed,
    transaction::{Journal, Kept, Record, Stage, TransactionId, Work, Workspace},
};
use pawl_storage::{
    model::{Attributes, Content, Draft, Kind, ObjectId, SectionId, VolumeId, Writer},
    replica::{Query, State},
    table::{Space, Tables},
};

use crate::site::{Site, path};

const NAMES: [&str; 4] = ["f", "g", "h", "i"];

type Name = &'static str;
/// What a file holds. No two writes bring the same, and a file is known by its first.
type Text = u32;

#[derive(Clone, Copy, Debug)]
enum Step {
    Put(Name, Text),
    Link(Name, Name),
    Move(Name, Name),
    Remove(Name),
}

impl Step {
    fn operation(self, find: impl FnOnce(Name) -> ObjectId) -> Operation {
        match self {
            Self::Put(at, text) => {
                let content = Content::Inline(text.to_string().into());
                Operation::Put(path(at), Kind::File, content, Attributes::default())
            }
            Self::Link(from, to) => Operation::Link(find(from), path(to).into()),
            Self::Move(from, to) => {
                Operation::Move(path(from).into(), path(to).into(), Onto::Anything)
            }
            Self::Remove(at) => Operation::Remove(path(at).into(), Removable::File),
        }
    }
}

/// A step, with what it meant to its user.
#[derive(Clone, Copy, Debug)]
struct Deed {
    step: Step,
    /// The file that it gives a name or a text.
    file: Option<Text>,
    /// The text that it overwrites, or takes the last name from.
    ends: Option<Text>,
    /// The file that it takes a name from.
    unlinks: Option<Text>,
}

impl Deed {
    fn brings(&self) -> Option<(Text, Text)> {
        if let Step::Put(_, text) = self.step { Some((self.file?, text)) } else { None }
    }
}

fn steps(deeds: &[Deed]) -> Vec<Step> {
    deeds.iter().map(|deed| deed.step).collect()
}

#[derive(Clone, Default)]
struct Model {
    files: BTreeMap<Name, Text>,
    texts: BTreeMap<Text, Text>,
}

impl Model {
    fn act(&mut self, seed: &mut Seed) -> Deed {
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

    fn apply(&mut self, step: Step) -> Deed {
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

    fn act_on(&mut self, site: &mut Site, seed: &mut Seed) -> Deed {
        let deed = self.act(seed);
        site.apply(&deed.step.operation(|name| site.item(name).id));
        deed
    }

    fn tree(&self) -> String {
        let lines = self.files.iter().map(|(name, file)| format!("{name}={}", self.texts[file]));
        Vec::from_iter(lines).join(" ")
    }
}

fn below(seed: &mut Seed, limit: usize) -> usize {
    (seed.number() % limit as u128) as usize
}

/// A node that is cut off from the home.
struct Node {
    site: Site,
    model: Model,
    journal: Journal,
    /// What each entry of the journal stands for, with those that it has cancelled.
    deeds: BTreeMap<TransactionId, Vec<Deed>>,
    /// Each transaction in brackets, and the ordinary writes between.
    script: String,
    cancelled: usize,
}

impl Node {
    /// One that has done some work, and a home that has what was there before.
    fn begin(seed: &mut Seed) -> (Self, Site, Model) {
        let (mut site, mut home, mut model) =
            (Site::new("a", 1), Site::new("home", 2), Model::default());
        let mut base = Vec::new();
        for _ in 0..below(seed, 6) {
            site.pull(&home);
            let step = model.act_on(&mut home, seed).step;
            // A rename that loses stays as a claim on its link.
            if let Step::Move(from, _) = step {
                site.run(&format!("mv {from} elsewhere"));
                home.pull(&site);
            }
            base.push(step);
        }
        site.pull(&home);
        let (journal, deeds, cancelled) = Default::default();
        let script = format!("{base:?}, then");
        let mut node = Self { site, model: model.clone(), journal, deeds, script, cancelled };
        for number in 0..=below(seed, 5) as u64 {
            node.work(TransactionId(number + 1), seed);
            assert_eq!(tree(node.overlay(None)), node.model.tree(), "{}", node.script);
        }
        (node, home, model)
    }

    fn overlay(&self, cancelling: Option<(TransactionId, TransactionId)>) -> State {
        let (mut state, (earlier, later)) = (self.site.state.clone(), cancelling.unzip());
        let shown = self.journal.shown(SectionId::ROOT, later);
        for kept in shown.iter().filter(|kept| Some(kept.record.id) != earlier) {
            kept.sketch(&mut state).unwrap();
        }
        state
    }

    fn work(&mut self, id: TransactionId, seed: &mut Seed) {
        let is_ordinary = !self.journal.is_empty() && below(seed, 5) < 2;
        let count = if is_ordinary { 1 } else { 1 + below(seed, 3) };
        let deeds = Vec::from_iter((0..count).map(|_| self.model.act(seed)));
        let steps = steps(&deeds);
        let (work, told) = match is_ordinary {
            true => (self.write(steps[0], seed), format!(" {:?}", steps[0])),
            false => (self.run(&steps, seed), format!(" {steps:?}")),
        };
        self.script += &told;
        self.deeds.insert(id, deeds);
        let (encoded, basis, terms, serial) = Default::default();
        let record = Record {
            id,
            author: self.site.author.clone(),
            time: self.site.now,
            work: encoded,
            original: None,
            basis,
            terms,
            is_expendable: false,
            stage: Stage::Pending,
            after: self.journal.predecessors(&work, |_| true),
            serial,
        };
        self.journal.put(Kept { record, work: work.into(), original: None }, &mut tables());
        while !is_ordinary && self.cancel_obsolete(id).is_some() {}
    }

    fn run(&self, steps: &[Step], seed: &mut Seed) -> Work {
        let mut workspace = Workspace::new(self.site.author.clone(), Seed::new(seed.number()));
        workspace.enter(SectionId::ROOT, self.overlay(None));
        for step in steps {
            let mut read = |queries| workspace.read(&Wanted::Paths(queries)).unwrap().unwrap();
            let operation = step.operation(|name| {
                read(vec![Query::at(path(name))]).answers[0].target().unwrap().1.id
            });
            let reading = read(operation.queries());
            workspace.write(&operation, &reading, self.site.now).unwrap().unwrap();
        }
        workspace.finish().unwrap()
    }

    fn write(&self, step: Step, seed: &mut Seed) -> Work {
        let (mut state, Site { author, now, .. }) = (self.overlay(None), &self.site);
        let answer = |query: &Query| state.answer(query).unwrap();
        let operation =
            step.operation(|name| answer(&Query::at(path(name))).target().unwrap().1.id);
        let answers = Vec::from_iter(operation.queries().iter().map(answer));
        let changes =
            operation.plan(&answers, &Context { author, now: *now, seed: seed.number() }).unwrap();
        let draft = Draft { changes, lamport: state.ledger.lamport(), ..Draft::default() };
        let update = Writer::new(seed.writer(), author.clone()).mint(draft, *now);
        Work::ordinary(&mut state, (&answers, &update), self.journal.beneath(&answers)).unwrap()
    }

    fn cancel_obsolete(&mut self, id: TransactionId) -> Option<()> {
        let later = self.journal.get(id)?.clone();
        let earlier = self.journal.obsolete(&later)?;
        let state = self.overlay(Some((earlier.record.id, id)));
        let both = later.work.without(&earlier, &state).unwrap()?;
        self.journal.cancel(&earlier.record, Kept { work: both.into(), ..later }, &mut tables());
        let undone = self.deeds.remove(&earlier.record.id)?;
        self.deeds.get_mut(&id)?.splice(..0, undone);
        self.cancelled += 1;
        Some(())
    }

    /// Commits at `home` what is valid there, and gives the deeds of the rest.
    fn certify(&mut self, home: &mut State) -> Vec<Deed> {
        let mut aborted = Vec::new();
        for kept in self.journal.iter() {
            match kept.work.validate(home, |_| true).unwrap() {
                None => kept.sketch(home).unwrap(),
                Some(_) => aborted.extend(self.deeds.remove(&kept.record.id).unwrap()),
            }
        }
        aborted
    }
}

fn tables() -> Tables {
    Tables::empty(VolumeId::SYSTEM, Space::Client)
}

fn tree(state: State) -> String {
    Site { state, ..Site::new("a", 0) }.tree()
}

fn seeds() -> impl Iterator<Item = (u128, Seed)> {
    let count = if std::env::var_os("PAWL_FULL_SIZE").is_some() { 100_000 } else { 2000 };
    (0..count).map(|number| (number, Seed::new(number)))
}

#[test]
fn work_that_nobody_contests_commits_as_it_was_shown() {
    let mut cancelled = 0;
    for (number, mut seed) in seeds() {
        let (mut node, mut home, _) = Node::begin(&mut seed);
        assert!(node.certify(&mut home.state).is_empty(), "seed {number}: {}", node.script);
        assert_eq!(home.tree(), node.model.tree(), "seed {number}: {}", node.script);
        cancelled += node.cancelled;
    }
    assert!(cancelled > 0);
}

#[test]
fn work_and_a_rival_lose_nothing_to_each_other() {
    let (mut aborted, mut serial) = (0, 0);
    for (number, seed) in seeds() {
        let contest = Contest::run(number, seed);
        contest.check_texts();
        contest.check_names();
        if contest.is_serial {
            contest.check_order();
        }
        aborted += contest.aborted.len();
        serial += usize::from(contest.is_serial);
    }
    assert!(aborted > 0 && serial > 0);
}

/// What has come of a node's work, and of what a rival has done meanwhile.
struct Contest {
    story: String,
    home: Site,
    rival: Site,
    /// The files before either began, and as the rival has left them.
    base: Model,
    theirs: Model,
    committed: Vec<Deed>,
    aborted: Vec<Deed>,
    rivalry: Vec<Deed>,
    /// Whether the home has had the rival's writes first, and then whole transactions only.
    is_serial: bool,
}

impl Contest {
    fn run(number: u128, mut seed: Seed) -> Self {
        let (mut node, mut home, base) = Node::begin(&mut seed);
        let (mut theirs, mut rival) = (base.clone(), Site::new("rival", 3));
        rival.pull(&home);
        let rivalry =
            Vec::from_iter((0..=below(&mut seed, 2)).map(|_| theirs.act_on(&mut rival, &mut seed)));
        let is_early = below(&mut seed, 3) > 0;
        if is_early {
            home.pull(&rival);
        }
        let aborted = node.certify(&mut home.state);
        home.pull(&rival);

        let story = format!(
            "seed {number}: {}; against {:?} (early: {is_early}), which aborts {:?}",
            node.script,
            steps(&rivalry),
            steps(&aborted)
        );
        let is_serial =
            is_early && node.cancelled == 0 && node.journal.iter().all(|it| !it.work.is_ordinary);
        let committed = node.deeds.into_values().flatten().collect();
        Self { story, home, rival, base, theirs, committed, aborted, rivalry, is_serial }
    }

    fn check_texts(&self) {
        let (tree, done) = (self.home.tree(), || self.committed.iter().chain(&self.rivalry));
        // To replace a result that has not committed is to replace what that one had.
        let mut ended = BTreeSet::from_iter(done().filter_map(|deed| deed.ends));
        for deed in self.aborted.iter().rev() {
            if deed.brings().is_some_and(|(_, result)| ended.contains(&result)) {
                ended.extend(deed.ends);
            }
        }
        let old = self.base.files.values().map(|file| (*file, self.base.texts[file]));
        for (file, text) in old.chain(done().filter_map(Deed::brings)) {
            // One who removes a name can count on another that the rival removes, or that is never committed.
            let unlinks = |deeds: &[Deed]| deeds.iter().any(|deed| deed.unlinks == Some(file));
            let is_promised =
                self.aborted.iter().any(|it| it.file == Some(file) && it.brings().is_none());
            let is_forsaken = unlinks(&self.committed) && (unlinks(&self.rivalry) || is_promised);
            let is_there = tree.split([' ', '=', '|']).any(|it| it == text.to_string());
            assert!(
                is_there || is_forsaken || ended.contains(&text),
                "{text} is lost in {}",
                self.story
            );
        }
    }

    /// Of two renames of one link, one wins. Nothing else takes away a name that it has not seen.
    fn check_names(&self) {
        for (&name, &file) in &self.theirs.files {
            let is_new = self.base.files.get(name) != Some(&file);
            let mut ours = self.committed.iter().chain(&self.aborted);
            if is_new && !ours.any(|it| it.file == Some(file) && matches!(it.step, Step::Move(..)))
            {
                let (_, shown) = self.home.state.object(self.rival.item(name).id).unwrap();
                let is_there = shown.iter().any(|slot| slot.name.as_bytes() == name.as_bytes());
                assert!(is_there, "{name} is lost in {}", self.story);
            }
        }
    }

    /// It is as if the transactions had run after the rival.
    fn check_order(&self) {
        let mut model = self.theirs.clone();
        self.committed.iter().for_each(|deed| _ = model.apply(deed.step));
        assert!(
            self.home.tree() == model.tree(),
            "{} is not {} in {}",
            self.home.tree(),
            model.tree(),
            self.story
        );
    }
}
