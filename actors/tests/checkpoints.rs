//! Catching up from behind the log.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{sync::Arc, time::Duration};

use pawl_actors::protocol::{
    acknowledgement::Members,
    message::{Request, Response},
    reconciliation::{Checkpoints, Reconciler, Turn},
    replica::{Bounds, Command, Replica},
    seed::Seed,
};
use pawl_storage::{
    backend::{MemoryChunks, MemoryMetadata},
    body::Chunks,
    model::{Interest, Name, NodeId, SectionId, Timestamp, VolumeId},
    replica::{Cursor, Retention},
};

const OLD: NodeId = NodeId([1; 8]);
const NEW: NodeId = NodeId([2; 8]);

fn open(me: NodeId, others: &[NodeId], disk: Arc<MemoryMetadata>) -> Replica {
    let members = Members::full(me, others.iter().copied(), me == OLD);
    let (chunks, seed) =
        (Chunks::new(Arc::new(MemoryChunks::default())), Seed::new(me.0[0].into()));
    Replica::open(
        (VolumeId::SYSTEM, "node".parse().unwrap()),
        members,
        (disk, chunks),
        Bounds { log: u64::MAX, history: Retention::default(), group_part: 1 },
        seed,
    )
    .unwrap()
}

#[test]
fn a_checkpoint_resumes_although_the_receiver_restarts_after_every_page() {
    let mut old = open(OLD, &[], Arc::default());
    let fill = (0..50)
        .map(|number| Command::Hold(SectionId::ROOT, Name::new(number.to_string()).unwrap()));
    old.handle(fill.collect(), Timestamp::default()).unwrap();
    let (theirs, disk) = (old.reader().state(), Arc::new(MemoryMetadata::default()));
    let mut checkpoints = Checkpoints::new(Seed::new(3), 500);

    let restarts = (1..100).find(|_| {
        let (mut new, mut reconciler) =
            (open(NEW, &[OLD], disk.clone()), Reconciler::new(OLD, Turn::default()));
        for _ in 0..2 {
            let response =
                match reconciler.ask(&new.reader().state(), Interest::All).unwrap().unwrap() {
                    Request::Pull(pull) => {
                        checkpoints.end(NEW);
                        Response::Pull(
                            pull.serve(OLD, &theirs, theirs.ledger.recent(), old.news().revision)
                                .unwrap(),
                        )
                    }
                    Request::Checkpoint(call) => Response::Checkpoint(
                        checkpoints.serve(NEW, call, theirs.clone(), Duration::ZERO).unwrap(),
                    ),
                    other => panic!("a reconciler asked {other:?}"),
                };
            let intake = reconciler.receive(response, &new.reader().ledger()).unwrap();
            new.handle(Vec::from_iter(intake.map(|it| it.command)), Timestamp::default()).unwrap();
            reconciler.finish(&new.reader().ledger());
        }
        new.reader().state().horizons().unwrap().len() == 50
    });
    assert!(restarts.is_some_and(|restarts| restarts > 10), "{restarts:?}");
}

#[test]
fn an_unfinished_checkpoint_goes_with_its_sender() {
    let (mut old, mut new) = (open(OLD, &[], Arc::default()), open(NEW, &[OLD], Arc::default()));
    let hold = Command::Hold(SectionId::ROOT, Name::new("horizon").unwrap());
    old.handle(vec![hold], Timestamp::default()).unwrap();
    let page = old.reader().state().checkpoint_page(Cursor::start(1, SectionId::ROOT), 1).unwrap();
    let mut is_kept_after = |command| {
        new.handle(vec![command, Command::Collect], Timestamp::default()).unwrap();
        new.reader().state().transfer().unwrap().is_some()
    };
    assert!(is_kept_after(Command::Stage { page, sender: OLD, bodiless: false }));
    assert!(!is_kept_after(Command::Members(Members::full(NEW, [], false))));
}
