//! What a replica and an outbox must do with what they find.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::Arc;

use pawl_actors::protocol::{
    acknowledgement::Members,
    client::{Client, Limits},
    outbox::Destination,
    replica::{Bounds, Command, Replica},
    roster::Roster,
    seed::Seed,
};
use pawl_storage::{
    backend::{Durability, MemoryChunks, MemoryMetadata, MetadataBackend},
    body::Chunks,
    model::{Draft, EntityName, NodeId, SectionId, Timestamp, VolumeId},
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

#[test]
fn nothing_is_posted_behind_a_post_of_an_earlier_start() {
    let (disk, entity) = (MemoryMetadata::default(), EntityName::machine());
    let chunks = Chunks::new(Arc::new(MemoryChunks::default()));
    let start = |seed| {
        let (node, limits) =
            ((ME, "a".parse().unwrap()), Limits { view_entries: 9, outbox_bytes: 9 });
        let mut client = Client::load(
            VolumeId::SYSTEM,
            node,
            (disk.snapshot(), &chunks),
            limits,
            Seed::new(seed),
        )
        .unwrap();
        client.set_roster(Roster::full([ME]));
        client
    };
    let mut client = start(1);
    let (post, _) = client.mint(
        &entity,
        (Draft::default(), Vec::new()),
        Destination::Own(ME),
        Timestamp::default(),
    );
    assert_eq!(client.outbox().posts_of(&entity), Some(1));
    disk.commit(client.take_writes(), Durability::Synced).unwrap();
    assert_eq!(
        (start(2).outbox().posts(), start(2).outbox().posts_of(&entity)),
        (post.vector(), None)
    );
}
