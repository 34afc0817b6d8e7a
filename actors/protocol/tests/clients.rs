//! How a client handles its replica's replies, in cases that depend on a rare order of events.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_protocol::{
    client::{Client, Limits},
    consistency::Consistency,
    directory_cache::{CacheFilter, CacheHit, Provenance},
    loss::{HolderPoll, Loss},
    membership::Membership,
    outbox::Destination,
    plan::{Context, Onto, Operation, Removable},
    reading::{Read, Reading, Wanted, Witness},
    seed::Seed,
    session::Purpose,
    view::Verdict,
};
use pawl_storage::{
    backend::{Durability, MemoryChunks, MemoryMetadata, MetadataBackend},
    body::Chunks,
    model::{
        Attributes, Author, Content, Dot, Draft, EntityName, Kind, NodeId, Path, Precision,
        SectionId, Timestamp, Update, Vector, VolumeId, Writer, WriterId,
    },
    replica::{Applied, Knowledge, Query, State, Store},
};

const REPLICA: NodeId = NodeId([1; 8]);
const REMOVED: [NodeId; 1] = [NodeId([3; 8])];

/// A replica with a user of its own, and a client whose writes reach it only when they are delivered.
struct Pair {
    state: State,
    local: Writer,
    client: Client,
    seed: Seed,
}

fn path(text: &str) -> Path {
    Path::parse(text).unwrap()
}

fn put(to: &str, text: &'static str) -> Operation {
    Operation::Put(path(to), Kind::File, Content::Inline(text.into()), Attributes::default())
}

fn remove(target: &str) -> Operation {
    Operation::Remove(path(target).into(), Removable::Either)
}

fn author(node: &str) -> Author {
    Author { node: node.parse().unwrap(), entity: EntityName::machine() }
}

fn start(id: NodeId) -> Client {
    start_from(id, &MemoryMetadata::default())
}

fn start_from(id: NodeId, disk: &MemoryMetadata) -> Client {
    let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
    let (node, stored) = ((id, author("client").node), (disk.snapshot(), &chunks));
    let limits = Limits { view_entries: 99, outbox_bytes: 99 };
    let mut client = Client::load(VolumeId::SYSTEM, node, stored, limits, Seed::new(1)).unwrap();
    client.set_membership(Membership::full([REPLICA]));
    client
}

impl Pair {
    fn new() -> Self {
        let store = Store::open(VolumeId::SYSTEM, Arc::new(MemoryMetadata::default())).unwrap();
        let (local, client) = (Writer::new(WriterId([1; 8]), author("a")), start(NodeId([2; 8])));
        Self { state: store.reader().state(), local, client, seed: Seed::new(2) }
    }

    fn serve(&self, wanted: Wanted, asked: Vector) -> Reading {
        Read { wanted, asked, gc_hold: None }.serve(&self.state).unwrap()
    }

    fn plan(&mut self, node: &str, operation: &Operation) -> (Reading, Draft) {
        let reading = self.serve(Wanted::Paths(operation.queries()), Vector::default());
        let context = Context {
            author: &author(node),
            now: Timestamp::default(),
            seed: self.seed.number(),
            owner: None,
        };
        let draft = reading.draft(operation.plan(&reading.answers, &context).unwrap());
        (reading, draft)
    }

    fn deliver(&mut self, update: &Update) {
        assert_eq!(self.state.apply(update, &Precision::default()).unwrap(), Applied::Now);
    }

    fn write_locally(&mut self, operation: Operation) {
        let (_, draft) = self.plan("a", &operation);
        let update = self.local.mint(draft, Timestamp::default());
        self.deliver(&update);
    }

    fn write(&mut self, (reading, draft): (Reading, Draft)) -> Update {
        let any = Destination::Any(self.client.gc_hold(Duration::ZERO));
        let (update, _) = self.client.mint(
            &EntityName::machine(),
            (draft, Vec::new()),
            any,
            Timestamp::default(),
        );
        self.client.record_write(REPLICA, (&reading, Consistency::View), &update);
        update
    }

    /// Makes the client read `query` at `level`, and cache the reply if a `provenance` is given.
    fn read(&mut self, level: &str, query: Query, provenance: Option<Provenance>) {
        let (terms, wanted) =
            ((&EntityName::machine(), level.parse().unwrap()), Wanted::Paths(vec![query]));
        let question = self.client.question(terms, Purpose::Read);
        let mut reading = self.serve(wanted.clone(), question.asked.clone());
        let verdict =
            self.client.admit(terms, (REPLICA, provenance), (&question, &wanted), &mut reading);
        assert_eq!(verdict, Verdict::Consistent);
    }

    /// Commits to `disk` what reading `at` has recorded, and returns whether that needs a sync.
    fn read_onto(&mut self, disk: &MemoryMetadata, level: &str, at: &str) -> bool {
        self.read(level, Query::at(path(at)), None);
        let (batch, durability) = self.client.take_writes(Durability::Synced);
        assert!(!batch.is_empty(), "reading {at:?} has recorded nothing");
        disk.commit(batch, durability).unwrap();
        durability == Durability::Synced
    }

    /// Whether a client that starts from `disk` lets `replica` show `at`.
    fn is_allowed(disk: &MemoryMetadata, replica: &State, at: &str) -> bool {
        let (mut client, terms) =
            (start_from(REPLICA, disk), (&EntityName::machine(), Consistency::View));
        let (question, wanted) =
            (client.question(terms, Purpose::Read), Wanted::Paths(vec![Query::at(path(at))]));
        let read = Read { wanted: wanted.clone(), asked: question.asked.clone(), gc_hold: None };
        let reading = &mut read.serve(replica).unwrap();
        client.admit(terms, (REPLICA, None), (&question, &wanted), reading) == Verdict::Consistent
    }

    fn read_cached(&mut self, at: &str) -> Option<CacheHit> {
        let since = CacheFilter { replica: REPLICA, time: Duration::ZERO, gc_hold: None };
        let wanted = Wanted::Paths(vec![Query::at(path(at))]);
        self.client.read_cached((&EntityName::machine(), Consistency::View), &since, &wanted)
    }

    fn misses_cache_at(&mut self, at: &str) -> bool {
        self.read_cached(at).is_some_and(|it| it.reading.answers[0].target().is_none())
    }

    /// Returns how many views were released.
    fn recover(&mut self) -> usize {
        let removed = BTreeSet::from(REMOVED);
        let of = self.client.awaited(&removed, &Knowledge::default());
        let poll = HolderPoll { membership: Membership::full([REPLICA]), of };
        let count =
            poll.serve(start(REPLICA).outbox(), || Some(self.state.knowledge.clone().into()));
        self.client.write_off(&removed, &mut Loss::of(poll.of, &[count.unwrap()])).released
    }
}

fn provenance(speculative: bool) -> Option<Provenance> {
    Some(Provenance { replica: REPLICA, time: Duration::from_secs(1), gc_hold: None, speculative })
}

#[test]
fn a_page_that_only_a_session_has_allowed_does_not_hide_an_undelivered_edit() {
    let mut pair = Pair::new();
    pair.write_locally(put("f", "old"));
    let edit = pair.plan("client", &put("f", "new"));
    pair.write(edit);
    pair.write_locally(remove("f"));
    pair.read("mr", Query::list(path("")), provenance(true));
    assert!(!pair.misses_cache_at("f"));
}

#[test]
fn a_page_that_is_newer_than_the_plan_of_an_edit_does_not_hide_that() {
    let mut pair = Pair::new();
    pair.write_locally(put("f", "old"));
    let edit = pair.plan("client", &put("f", "new"));
    pair.write_locally(remove("f"));
    pair.read("view", Query::list(path("")), provenance(true));
    pair.write(edit);
    assert!(!pair.misses_cache_at("f"));
}

#[test]
fn a_name_is_not_served_from_the_cache_as_absent_once_its_revival_has_been_seen() {
    let mut pair = Pair::new();
    pair.write_locally(Operation::MkdirAll(path("d"), Attributes::default()));
    let create = pair.plan("client", &put("d/f", "text"));
    let update = pair.write(create);
    pair.write_locally(Operation::Move(path("d").into(), path("e").into(), Onto::Anything));
    pair.write_locally(remove("e"));
    pair.read("view", Query::at(path("e")), provenance(false));
    assert!(pair.misses_cache_at("e"));

    pair.deliver(&update);
    pair.read("view", Query::at(path("e")), None);
    assert!(!pair.misses_cache_at("e"));
}

#[test]
fn a_file_that_was_only_in_the_way_is_not_cached() {
    let mut pair = Pair::new();
    pair.write_locally(put("f", "text"));
    pair.read("view", Query::at(path("f/below")), provenance(false));
    assert!(pair.read_cached("f").is_none());
    pair.read("view", Query::at(path("f")), provenance(false));
    assert!(pair.read_cached("f").is_some());
}

#[test]
fn a_session_misses_the_cache_once_another_section_has_shown_it_a_cause() {
    let (mut pair, wanted) = (Pair::new(), Wanted::Paths(vec![Query::at(path("f"))]));
    let terms = (&EntityName::machine(), "mr".parse().unwrap());
    let since = CacheFilter { replica: REPLICA, time: Duration::ZERO, gc_hold: None };
    pair.read("mr", Query::list(path("")), provenance(false));
    assert!(pair.client.read_cached(terms, &since, &wanted).is_some());

    let (question, mut reading) =
        (pair.client.question(terms, Purpose::Read), pair.serve(wanted.clone(), Vector::default()));
    pair.write_locally(put("f", "the cause"));
    reading.witness.causes = pair.state.knowledge.frontier();
    reading.witness.heads.add(SectionId(1), Dot { writer: WriterId([9; 8]), counter: 1 });
    pair.client.admit(terms, (REPLICA, None), (&question, &wanted), &mut reading);
    assert!(pair.client.read_cached(terms, &since, &wanted).is_none());
}

#[test]
fn a_lost_cause_that_reaches_a_view_after_its_release_is_dropped() {
    let mut pair = Pair::new();
    pair.recover();
    let lost = Vector::of(SectionId(1), Dot { writer: WriterId([3; 8]), counter: 1 });
    let update =
        pair.local.mint(Draft { follows: lost.clone(), ..Draft::default() }, Timestamp::default());
    pair.deliver(&update);
    pair.read("session", Query::at(path("f")), None);
    let is_awaited =
        |pair: &Pair| pair.client.views()[&EntityName::machine()].all().contains(&lost);
    assert!(is_awaited(&pair));
    assert_eq!((pair.recover(), is_awaited(&pair)), (0, false));
    assert!(
        pair.client.awaited(&REMOVED.into(), &Knowledge::default()).is_empty(),
        "it asks for ever"
    );
}

#[test]
fn a_write_that_is_minted_again_stays_in_a_view_that_has_collected_it() {
    let mut pair = Pair::new();
    let (reading, mut draft) = pair.plan("client", &put("f", "mine"));
    let section = draft.section;
    let lost = |counter| Vector::of(section, Dot { writer: WriterId([3; 8]), counter });
    draft.depends.join(&lost(1));
    let update = pair.write((reading, draft));
    // The replica that is about to be lost has cut its log short.
    let witness = Witness { settled: update.vector(), heads: lost(2), ..Witness::default() };
    assert!(pair.client.collect(REMOVED[0], &witness) > 0);
    pair.recover();
    let minted = pair.client.outbox().vector();
    assert_ne!(minted, update.vector());
    assert!(pair.client.views()[&EntityName::machine()].floor().contains(&minted));
}

#[test]
fn a_write_in_the_outbox_does_not_stand_for_its_causes_in_the_floor() {
    let mut pair = Pair::new();
    pair.write_locally(put("cause", "theirs"));
    let (cause, mut plan) =
        (pair.state.knowledge.frontier(), pair.plan("client", &put("f", "mine")));
    plan.1.depends.join(&cause);
    let own = pair.write(plan).vector();
    // The replica has cut its log short, so the write is settled although it has no second copy.
    let witness = Witness { settled: own.joined(&cause), heads: own, ..Witness::default() };
    pair.client.collect(REPLICA, &witness);
    assert!(pair.client.views()[&EntityName::machine()].floor().contains(&cause));
}

#[test]
fn one_sync_covers_all_reads_of_an_update_on_the_local_replica() {
    let (mut pair, disk) = (Pair { client: start(REPLICA), ..Pair::new() }, Default::default());
    pair.write_locally(put("other", "text"));
    let older = pair.state.clone();
    pair.write_locally(put("f", "new"));
    assert!(pair.read_onto(&disk, "view", ""));
    let after_power_cut = disk.clone();
    assert!(!pair.read_onto(&disk, "view", "f"));
    assert!(!Pair::is_allowed(&after_power_cut, &older, "f"));
    assert!(Pair::is_allowed(&after_power_cut, &pair.state, "f"));

    // Without the ceiling, the view is as precise as its entries.
    assert!(!Pair::is_allowed(&disk, &older, "other"));
    pair.client.drop_ceilings();
    disk.commit(pair.client.take_writes(Durability::Buffered).0, Durability::Buffered).unwrap();
    assert!(Pair::is_allowed(&disk, &older, "other") && !Pair::is_allowed(&disk, &older, "f"));
    assert!(pair.read_onto(&disk, "view", "other"));
}

#[test]
fn a_ceiling_covers_no_later_update_no_session_no_fixed_version_and_no_other_replica() {
    for (id, level, is_later) in [
        (REPLICA, "view", true),
        (REPLICA, "mr", false),
        (REPLICA, "same-version", false),
        (NodeId([2; 8]), "view", false),
    ] {
        let (mut pair, disk) = (Pair { client: start(id), ..Pair::new() }, Default::default());
        pair.write_locally(put("f", "text"));
        assert!(pair.read_onto(&disk, "view", ""));
        if is_later {
            pair.write_locally(put("f", "later"));
        }
        assert!(pair.read_onto(&disk, level, "f"), "{id:?} at {level}");
    }
}

#[test]
fn an_inherited_ceiling_is_not_dropped_with_its_row() {
    let (mut pair, disk) = (Pair { client: start(REPLICA), ..Pair::new() }, Default::default());
    pair.write_locally(put("other", "text"));
    let older = pair.state.clone();
    pair.write_locally(put("f", "new"));
    pair.read_onto(&disk, "view", "");
    let mut client = start_from(REPLICA, &disk);
    client.drop_ceilings();
    disk.commit(client.take_writes(Durability::Buffered).0, Durability::Buffered).unwrap();
    assert!(!Pair::is_allowed(&disk, &older, "f"));
    let mut client = start_from(REPLICA, &disk);
    client.drop_ceilings();
    assert!(client.take_writes(Durability::Buffered).0.is_empty(), "the row is still there");
}

#[test]
fn a_write_that_is_recorded_along_with_a_read_below_the_ceiling_is_synced() {
    let (mut pair, disk) = (Pair { client: start(REPLICA), ..Pair::new() }, Default::default());
    pair.write_locally(put("f", "old"));
    pair.read_onto(&disk, "view", "");
    pair.read("view", Query::at(path("f")), None);
    let edit = pair.plan("client", &put("f", "new"));
    pair.write(edit);
    assert!(pair.client.take_writes(Durability::Synced).1 == Durability::Synced);
}
