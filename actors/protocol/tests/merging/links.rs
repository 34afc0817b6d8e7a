//! Seeded work on a few hard links, in transactions and behind them, against a local file system.

use std::collections::{BTreeMap, BTreeSet};

use pawl_protocol::{seed::Seed, transaction::TransactionId};
use pawl_storage::model::ObjectId;

use crate::{
    model::{Deed, Model, NAMES, Step, script},
    node::Node,
    seeds::{below, seeds},
    site::{Site, path},
};

/// What a node has done while the home was away.
struct Outage {
    story: String,
    node: Node,
    home: Site,
    /// The files before that, and after.
    base: Model,
    shown: Model,
    /// What each entry of the journal stands for, with those that it has cancelled.
    deeds: BTreeMap<TransactionId, Vec<Deed>>,
}

impl Outage {
    fn run(seed: &mut Seed) -> Self {
        let (mut loser, mut home) = (Site::new("a", 1), Site::new("home", 2));
        let (mut base, mut story) = (Model::default(), String::new());
        for _ in 0..below(seed, 6) {
            let free = NAMES.into_iter().rfind(|name| !base.files.contains_key(name));
            let step = base.act(seed).step;
            loser.pull(&home);
            home.run(&step.to_string());
            story += &format!("{step}; ");
            // A rename that loses stays as a claim on its link.
            if let (Step::Move(from, _), Some(free)) = (step, free) {
                loser.run(&Step::Move(from, free).to_string());
                home.pull(&loser);
            }
        }

        let (mut node, mut shown, mut deeds) = (Node::of(&home), base.clone(), BTreeMap::new());
        for _ in 0..=below(seed, 5) {
            let is_ordinary = !node.journal.is_empty() && below(seed, 5) < 2;
            let count = if is_ordinary { 1 } else { 1 + below(seed, 3) };
            let done = Vec::from_iter((0..count).map(|_| shown.act(seed)));
            let text = script(&done);
            story += &format!("{}[{text}] ", if is_ordinary { "" } else { "run" });
            deeds.insert(
                if is_ordinary { node.write(&text).unwrap() } else { node.transact(&text) },
                done,
            );
            assert_eq!(node.tree(), shown.tree(), "{story}");
        }
        for (earlier, later) in &node.cancelled {
            let undone = deeds.remove(earlier).unwrap();
            deeds.get_mut(later).unwrap().splice(..0, undone);
        }
        Self { story, node, home, base, shown, deeds }
    }
}

#[test]
fn work_that_nobody_contests_commits_as_it_was_shown() {
    let mut cancelled = 0;
    for (number, mut seed) in seeds() {
        let Outage { story, node, mut home, shown, .. } = Outage::run(&mut seed);
        assert_eq!(
            (node.certify(&mut home), home.tree()),
            (vec![], shown.tree()),
            "seed {number}: {story}"
        );
        cancelled += node.cancelled.len();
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
        let Outage { node, mut home, base, mut deeds, story, .. } = Outage::run(&mut seed);
        let (mut theirs, mut rival) = (base.clone(), Site::new("rival", 3));
        let rivalry = Vec::from_iter((0..=below(&mut seed, 2)).map(|_| theirs.act(&mut seed)));
        rival.pull(&home);
        rival.run(&script(&rivalry));
        let is_early = below(&mut seed, 3) > 0;
        if is_early {
            home.pull(&rival);
        }
        let aborted = node.certify(&mut home);
        let aborted = Vec::from_iter(aborted.iter().flat_map(|id| deeds.remove(id).unwrap()));
        home.pull(&rival);

        let story = format!(
            "seed {number}: {story}, against [{}] (early: {is_early}), which aborts [{}]",
            script(&rivalry),
            script(&aborted)
        );
        let is_serial = is_early
            && node.cancelled.is_empty()
            && node.journal.iter().all(|it| !it.work.is_ordinary);
        let committed = deeds.into_values().flatten().collect();
        Self { story, home, rival, base, theirs, committed, aborted, rivalry, is_serial }
    }

    fn check_texts(&self) {
        let (tree, done) = (self.home.tree(), || self.committed.iter().chain(&self.rivalry));
        // Replacing an uncommitted result also replaces what that result had replaced.
        let mut ended = BTreeSet::from_iter(done().filter_map(|deed| deed.ends));
        for deed in self.aborted.iter().rev() {
            if deed.brings().is_some_and(|(_, result)| ended.contains(&result)) {
                ended.extend(deed.ends);
            }
        }
        let old = self.base.files.values().map(|file| (*file, self.base.texts[file]));
        for (file, text) in old.chain(done().filter_map(Deed::brings)) {
            // Whoever removes a name may be relying on another name that the rival removes, or that is never committed.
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
                let entry =
                    self.home.state.entry(&[ObjectId::ROOT], &path(name).names()[0]).unwrap();
                let mut shown = entry.items().into_iter().flat_map(|item| item.siblings);
                let is_there = shown.any(|(id, _)| id == self.rival.item(name).id);
                assert!(is_there, "{name} is lost in {}", self.story);
            }
        }
    }

    /// It is as if the transactions had run after the rival.
    fn check_order(&self) {
        let mut model = self.theirs.clone();
        self.committed.iter().for_each(|deed| _ = model.apply(deed.step));
        assert_eq!(self.home.tree(), model.tree(), "{}", self.story);
    }
}
