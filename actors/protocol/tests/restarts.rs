//! What a replica and an outbox must do with the state that they find after a restart.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::Members,
    client::{Client, Limits},
    membership::Membership,
    outbox::{Destination, Outbox},
    replica::{Bounds, Command, Replica},
    seed::Seed,
};
use pawl_storage::{
    backend::{Durability, MemoryChunks, MemoryMetadata, MetadataBackend},
    body::Chunks,
    model::{
        Author, Draft, EntityName, Interest, Name, NodeId, SectionId, Timestamp, Update, Vector,
        VolumeId, Writer, WriterId,
    },
    replica::{Cursor, Retention},
};

const ME: NodeId = NodeId([1; 8]);

fn replica(chunks: &Chunks) -> Replica {
    let members = Members::full(ME, [], true);
    let (node, backend) = ("a".parse().unwrap(), Arc::new(MemoryMetadata::default()));
    Replica::open(
        (VolumeId::SYSTEM, node),
        members,
        (backend, chunks.clone()),
        Bounds { log: u64::MAX, history: Retention::default(), group_part: 1 },
        Seed::new(1),
    )
    .unwrap()
}

#[test]
fn the_bodies_that_a_merged_checkpoint_referred_to_are_looked_for() {
    let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
    let (sender, mut receiver) = (replica(&chunks), replica(&chunks));
    let sweeps = || {
        let mut looked = false;
        chunks
            .sweep(|_| {
                looked = true;
                Ok(())
            })
            .unwrap();
        looked
    };
    assert_eq!([sweeps(), sweeps()], [true, false]);
    let page = sender
        .reader()
        .state()
        .checkpoint_page(Cursor::start(1, SectionId::ROOT), 1 << 20)
        .unwrap();
    let stage = Command::Stage { page, sender: NodeId([2; 8]), bodiless: false };
    receiver.handle(vec![stage], Timestamp::default()).unwrap();
    assert!(sweeps());
}

fn start(disk: &MemoryMetadata, seed: u128) -> Client {
    let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
    let (node, limits) = ((ME, "a".parse().unwrap()), Limits { view_entries: 9, outbox_bytes: 9 });
    let stored = (disk.snapshot(), &chunks);
    let mut client = Client::load(VolumeId::SYSTEM, node, stored, limits, Seed::new(seed)).unwrap();
    client.set_membership(Membership::full([ME]));
    client
}

#[test]
fn no_write_behind_entry_follows_an_entry_of_an_earlier_start() {
    let (disk, entity) = (MemoryMetadata::default(), EntityName::machine());
    let start = |seed| start(&disk, seed);
    let mut client = start(1);
    let (entry, _) = client.mint(
        &entity,
        (Draft::default(), Vec::new()),
        Destination::Own(ME),
        Timestamp::default(),
    );
    assert_eq!(client.outbox().write_behind_count(&entity), Some(1));
    disk.commit(client.take_writes(Durability::Synced).0, Durability::Synced).unwrap();
    assert_eq!(
        (start(2).outbox().write_behind(), start(2).outbox().write_behind_count(&entity)),
        (entry.vector(), None)
    );
}

#[test]
fn the_last_update_of_a_rescued_log_does_not_stand_for_the_others() {
    let (disk, entity) = (MemoryMetadata::default(), EntityName::machine());
    let author = Author { node: "a".parse().unwrap(), entity: entity.clone() };
    let concurrent = [1, 2].map(|n| {
        Writer::new(WriterId([n; 8]), author.clone()).mint(Draft::default(), Timestamp::default())
    });
    let all = concurrent.iter().map(Update::vector).sum::<Vector>();
    disk.commit(Outbox::adopt(VolumeId::SYSTEM, concurrent.into()), Durability::Synced).unwrap();

    let mut client = start(&disk, 1);
    assert_eq!(client.outbox().last_of(&entity, SectionId::ROOT).as_ref(), Some(&all));
    assert_eq!(
        client.outbox().next_redelivery((&entity, SectionId::ROOT), ME, &[ME]).as_ref(),
        Some(&all)
    );
    let any = Destination::Any(client.gc_hold(Duration::ZERO));
    let (next, _) = client.mint(&entity, (Draft::default(), Vec::new()), any, Timestamp::default());
    assert_eq!(next.depends, all);
}

#[test]
fn a_replica_mints_nothing_in_a_section_that_it_is_giving_up() {
    let mut replica = replica(&Chunks::new(Arc::new(MemoryChunks::default())));
    let mut mints_when_open = |open| {
        let (before, name) = (replica.reader().knowledge().frontier(), Name::least());
        let members = Command::Members(Members { open, ..Members::full(ME, [], true) });
        replica
            .handle(vec![members, Command::Hold(SectionId::ROOT, name)], Timestamp::default())
            .unwrap();
        replica.reader().knowledge().frontier() != before
    };
    assert_eq!([mints_when_open(Interest::NONE), mints_when_open(Interest::All)], [false, true]);
}
