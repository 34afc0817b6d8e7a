//! Many replicas of one volume, without faults, to see how their traffic and their matrices grow.

use std::sync::Arc;

use pawl_actors::protocol::{
    acknowledgement::{Members, Report},
    message::{Request, Response},
    reconciliation::{Reconciler, Revision, Turn},
    replica::{Bounds, Command, Replica},
    seed::Seed,
};
use pawl_storage::{
    backend::{MemoryChunks, MemoryMetadata},
    body::Chunks,
    codec,
    model::{Interest, Name, NodeId, SectionId, Timestamp},
    replica::{Retention, State},
};

use super::node::VOLUME;

/// What it took for some writes to reach every replica, and become stable there.
#[derive(Debug)]
pub struct Convergence {
    /// How often each replica has pulled from each of its neighbours.
    pub rounds: usize,
    /// The mean bytes that one has received.
    pub received: usize,
    /// The bytes of the largest matrix.
    pub matrix: usize,
}

/// Has `writers` of `count` replicas write once. Each reconciles with those whose distance from it on a ring is a power of four.
pub fn converge(count: usize, writers: usize) -> Convergence {
    let mut replicas = Vec::from_iter((0..count).map(|index| open(index, count)));
    for number in 0..writers {
        let write = Command::Hold(SectionId::ROOT, Name::new(number.to_string()).unwrap());
        replicas[number * count / writers].handle(vec![write], Timestamp::default()).unwrap();
    }
    let is_done = |replica: &Replica| replica.reader().ledger().stable().len() == writers;
    let (mut rounds, mut received, mut matrix) = (0, 0, 0);
    while !replicas.iter().all(is_done) {
        rounds += 1;
        assert!(rounds <= 100, "{count} replicas have not converged");
        // News takes a round to pass one replica.
        let states = Vec::from_iter(replicas.iter().map(shown));
        for (index, replica) in replicas.iter_mut().enumerate() {
            for peer in (0..)
                .map(|power| 4usize.pow(power))
                .take_while(|&step| step < count)
                .map(|step| (index + step) % count)
            {
                let (bytes, report) = pull(replica, peer, &states[peer]);
                (received, matrix) = (received + bytes, matrix.max(report));
            }
        }
    }
    let digest = |replica: &Replica| replica.reader().state().digest(SectionId::ROOT).unwrap();
    assert!(replicas.iter().all(|replica| digest(replica) == digest(&replicas[0])));
    Convergence { rounds, received: received / count, matrix }
}

pub(super) fn id(index: usize) -> NodeId {
    NodeId((index as u64).to_be_bytes())
}

/// One of `count` full replicas.
pub(super) fn open(index: usize, count: usize) -> Replica {
    let members =
        Members::full(id(index), (0..count).filter(|&other| other != index).map(id), true);
    let storage =
        (Arc::new(MemoryMetadata::default()) as _, Chunks::new(Arc::new(MemoryChunks::default())));
    let bounds = Bounds { log: u64::MAX, history: Retention::default(), group_part: 1 };
    Replica::open(
        (VOLUME, format!("n{index}").parse().unwrap()),
        members,
        storage,
        bounds,
        Seed::new(index as u128),
    )
    .unwrap()
}

pub(super) fn shown(replica: &Replica) -> (State, Revision) {
    (replica.reader().state(), replica.news().revision)
}

/// Has `replica` take what `peer` has [`shown`]. Gives the bytes of that exchange, and of the matrix in it.
pub(super) fn pull(
    replica: &mut Replica,
    peer: usize,
    (theirs, revision): &(State, Revision),
) -> (usize, usize) {
    let (ours, mut reconciler) =
        (replica.reader().state(), Reconciler::new(id(peer), Turn::default()));
    let Some(Request::Pull(pull)) = reconciler.ask(&ours, Interest::All).unwrap() else {
        unreachable!("none is behind a log")
    };
    let offer = pull.serve(id(peer), theirs, theirs.ledger.recent(), *revision).unwrap();
    let sizes = (codec::size(&pull) + codec::size(&offer), codec::size::<Report>(&offer.report));
    let intake = reconciler.receive(Response::Pull(offer), &ours.ledger).unwrap().unwrap();
    replica.handle(vec![intake.command], Timestamp::default()).unwrap();
    sizes
}
