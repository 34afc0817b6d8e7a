//! Catching up with a peer, also from behind its log.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::{Members, Report},
    loss::Loss,
    message::{Request, Response},
    reconciliation::{Checkpoints, Reconciler, Turn},
    replica::{Bounds, Command, Replica},
    seed::Seed,
};
use pawl_storage::{
    backend::{MemoryChunks, MemoryMetadata},
    body::Chunks,
    model::{
        Dot, Draft, EntityName, Interest, Name, NodeId, Precision, SectionId, Timestamp, Vector,
        VolumeId, WriterId,
    },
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
            let response = match reconciler
                .ask(&new.reader().state(), Interest::All)
                .unwrap()
                .unwrap()
            {
                Request::Pull(pull) => {
                    checkpoints.end(NEW);
                    Response::Pull(
                        pull.serve(OLD, &theirs, theirs.knowledge.recent(), old.notice().revision)
                            .unwrap(),
                    )
                }
                Request::Checkpoint(call) => Response::Checkpoint(
                    checkpoints.serve(NEW, call, theirs.clone(), Duration::ZERO).unwrap(),
                ),
                other => panic!("a reconciler asked {other:?}"),
            };
            let intake = reconciler.receive(response, &new.reader().knowledge()).unwrap();
            new.handle(Vec::from_iter(intake.map(|it| it.command)), Timestamp::default()).unwrap();
            reconciler.finish(&new.reader().knowledge());
        }
        new.reader().state().gc_holds().unwrap().len() == 50
    });
    assert!(restarts.is_some_and(|restarts| restarts > 10), "{restarts:?}");
}

#[test]
fn an_unfinished_checkpoint_goes_with_its_sender() {
    let (mut old, mut new) = (open(OLD, &[], Arc::default()), open(NEW, &[OLD], Arc::default()));
    let hold = Command::Hold(SectionId::ROOT, Name::new("gc-hold").unwrap());
    old.handle(vec![hold], Timestamp::default()).unwrap();
    let page = old.reader().state().checkpoint_page(Cursor::start(1, SectionId::ROOT), 1).unwrap();
    let mut is_kept_after = |command| {
        new.handle(vec![command, Command::Collect], Timestamp::default()).unwrap();
        new.reader().state().transfer().unwrap().is_some()
    };
    assert!(is_kept_after(Command::Stage { page, sender: OLD, bodiless: false }));
    assert!(!is_kept_after(Command::Members(Members::full(NEW, [], false))));
}

#[test]
fn an_update_is_taken_from_a_peer_that_has_written_off_its_cause() {
    let (mut old, mut new) = (open(OLD, &[NEW], Arc::default()), open(NEW, &[OLD], Arc::default()));
    let founder = Command::Members(Members::full(NEW, [OLD], true));
    new.handle(vec![founder], Timestamp::default()).unwrap();
    let lost = Vector::of(SectionId(1), Dot { writer: WriterId([3; 8]), counter: 1 });
    let write =
        Command::Write(EntityName::machine(), Draft { follows: lost.clone(), ..Draft::default() });
    let write_off = Command::WriteOff(Loss::of(lost, &[]).into());
    let update = old.handle(vec![write, write_off], Timestamp::default()).unwrap().remove(0).minted;

    let report = Report::of(OLD, &old.reader().knowledge(), &Interest::All);
    assert_eq!([&report.precision, &new.reader().knowledge().precision()], [&Precision::FULL; 2]);
    let offer = Command::Reconcile { updates: vec![update.unwrap()], report, bodiless: false };
    assert!(new.handle(vec![offer], Timestamp::default()).unwrap()[0].complete);
}
