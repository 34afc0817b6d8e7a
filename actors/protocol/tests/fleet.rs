//! Many replicas of one volume, without faults, to see how their traffic and their matrices grow.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::Arc;

use pawl_protocol::{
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
    model::{Interest, Name, NodeId, SectionId, Timestamp, VolumeId},
    replica::{Retention, State},
};

const VOLUME: VolumeId = VolumeId([7; 8]);

/// What it took for some writes to reach every replica, and become stable there.
#[derive(Debug)]
struct Convergence {
    /// How often each replica has pulled from each of its neighbours.
    rounds: usize,
    /// The mean bytes that a replica has received.
    received: usize,
    /// The bytes of the largest matrix.
    matrix: usize,
}

/// Makes `writers` of `count` replicas write once. The replicas form a ring, and each reconciles with the
/// replicas whose distance from it is a power of four.
fn converge(count: usize, writers: usize) -> Convergence {
    let mut replicas = Vec::from_iter((0..count).map(|index| open(index, count)));
    for number in 0..writers {
        let write = Command::Hold(SectionId::ROOT, Name::new(number.to_string()).unwrap());
        replicas[number * count / writers].handle(vec![write], Timestamp::default()).unwrap();
    }
    let is_done = |replica: &Replica| replica.reader().knowledge().stable().len() == writers;
    let (mut rounds, mut received, mut matrix) = (0, 0, 0);
    while !replicas.iter().all(is_done) {
        rounds += 1;
        assert!(rounds <= 100, "{count} replicas have not converged");
        // A change takes a round to pass one replica.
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

fn id(index: usize) -> NodeId {
    NodeId((index as u64).to_be_bytes())
}

/// One of `count` full replicas.
fn open(index: usize, count: usize) -> Replica {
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

fn shown(replica: &Replica) -> (State, Revision) {
    (replica.reader().state(), replica.notice().revision)
}

/// Makes `replica` pull what `peer` has [`shown`]. Returns the bytes of that exchange, and of the matrix in it.
fn pull(
    replica: &mut Replica,
    peer: usize,
    (theirs, revision): &(State, Revision),
) -> (usize, usize) {
    let (ours, mut reconciler) =
        (replica.reader().state(), Reconciler::new(id(peer), Turn::default()));
    let Some(Request::Pull(pull)) = reconciler.ask(&ours, Interest::All).unwrap() else {
        unreachable!("none is behind a log")
    };
    let offer = pull.serve(id(peer), theirs, theirs.knowledge.recent(), *revision).unwrap();
    let sizes = (codec::size(&pull) + codec::size(&offer), codec::size::<Report>(&offer.report));
    let intake = reconciler.receive(Response::Pull(offer), &ours.knowledge).unwrap().unwrap();
    replica.handle(vec![intake.command], Timestamp::default()).unwrap();
    sizes
}

#[test]
fn a_fleet_converges_with_a_matrix_that_grows_in_proportion() {
    let is_full_size = std::env::var_os("PAWL_FULL_SIZE").is_some();
    for count in if is_full_size { [10, 30, 100, 300] } else { [10, 30, 45, 60] } {
        let Convergence { rounds, received, matrix } = converge(count, 10);
        println!("{count} replicas: {rounds} rounds, {received} bytes each, {matrix} in a matrix");
        assert!(matrix < 130 * count);
    }
}
