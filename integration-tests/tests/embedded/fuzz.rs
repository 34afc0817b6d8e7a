//! Seeded fuzzing of every decoder. Real encodings are changed at random, and what still decodes is used. Nothing may panic.

use std::{fs, sync::Arc, time::Duration};

use bytes::Bytes;
use data_encoding::BASE64;
use pawl_integration_tests::{
    cluster::{Noise, size},
    fuzzing::mutations,
};
use pawl_protocol::{
    acknowledgement::Members,
    catalog::{Catalog, Fact},
    client::{Client, Limits},
    consistency::Consistency,
    message::{Invite, Refusal, Request, Response},
    plan::{Operation, Removable},
    planted::Bug,
    reading::Wanted,
    reconciliation::{Checkpoints, Reconciler, Turn},
    replica::{Bounds, Command, Replica},
    seal::{Seal, Sealed},
    seed::Seed,
    session::{Purpose, Session},
    transaction::{Certify, Stamp, Submission, TransactionId, Workspace},
    view::Exported,
};
use pawl_runtime::{Access, Identity, Invitation, Invites};
use pawl_simulator::{Options, seeds_for};
use pawl_storage::{
    backend::{
        Batch, ChunkBackend, DiskChunks, Durability, MemoryChunks, MemoryMetadata, MetadataBackend,
    },
    body::{Chunk, Chunks},
    codec,
    model::{
        AppendLog, Attributes, Author, Change, ChunkHash, Content, Draft, Edit, EntityName, Extent,
        Kind, LockKey, NodeId, Object, ObjectId, Ownership, Path, SectionId, Slice, StreamId,
        Timestamp, VolumeId, Writer, WriterId,
    },
    replica::{Position, Query, Retention},
};
use pawl_transport::handshake::{Caller, Hello, Rebuff, VERSIONS, Welcome};

use crate::{create, identity, start_as};

const ME: NodeId = NodeId([0; 8]);
const PEER: NodeId = NodeId([1; 8]);

/// The messages of release one that are of one of these `kinds`. There is one of each variant.
fn frozen(kinds: &[&str]) -> Vec<Bytes> {
    let lines = include_str!("../../samples/1/messages.txt")
        .lines()
        .map(|line| Vec::from_iter(line.split(' ')));
    lines
        .filter(|it| kinds.contains(&it[0]))
        .map(|it| BASE64.decode(it[2].as_bytes()).unwrap().into())
        .collect()
}

fn chunks() -> Chunks {
    Chunks::new(Arc::new(MemoryChunks::default()))
}

fn open(volume: VolumeId, disk: &MemoryMetadata) -> pawl_storage::Result<Replica> {
    let bounds = Bounds {
        log: 100,
        history: Retention { age: Duration::MAX, bytes: 1 << 20 },
        group_part: 1,
    };
    Replica::open(
        (volume, "a".parse().unwrap()),
        Members::full(ME, [PEER], true),
        (Arc::new(disk.clone()), chunks()),
        bounds,
        Seed::new(0),
    )
}

fn load(volume: VolumeId, disk: &MemoryMetadata) -> pawl_storage::Result<Client> {
    let limits = Limits { view_entries: 4, outbox_bytes: 1 << 20 };
    Client::load(
        volume,
        (ME, "a".parse().unwrap()),
        (disk.snapshot(), &chunks()),
        limits,
        Seed::new(0),
    )
}

/// Uses all of a replica. It may find that it is damaged.
fn exercise(replica: &mut Replica) -> pawl_storage::Result<()> {
    replica.handle(
        vec![
            Command::Collect,
            Command::Barrier([SectionId::ROOT].into()),
            Command::Expire(Retention::default()),
        ],
        Timestamp::default(),
    )?;
    let state = replica.reader().state();
    for path in ["", "d", "d/1", "plain", "p"].map(|path| Path::parse(path).unwrap()) {
        state.answer(&Query::list(path.clone()))?.entries().for_each(|entry| drop(entry.items()));
        state.versions(SectionId::ROOT, &path)?;
    }
    state.conflicts(SectionId::ROOT).and(state.digest(SectionId::ROOT))?;
    state.scrub(&chunks(), Position::START, u64::from(u32::MAX)).map(drop)
}

#[test]
fn messages() {
    let samples = Vec::from_iter(
        (0..18)
            .chain(
                [Bug::IgnoreOutbox, Bug::IgnoreReaders]
                    .into_iter()
                    .flat_map(|bug| seeds_for(Some(bug), 0).take(1)),
            )
            .flat_map(|seed| pawl_simulator::run(seed, Options::default()).unwrap().samples)
            .map(|(_, bytes)| bytes)
            .chain(frozen(&["request", "response"])),
    );
    let (volume, empty, entity, mut decoded) =
        (VolumeId([7; 8]), MemoryMetadata::default(), EntityName::machine(), 0);
    for bytes in mutations(&samples, 10_000) {
        let (mut replica, mut client) =
            (open(volume, &empty).unwrap(), load(volume, &empty).unwrap());
        let (state, request, response) =
            (replica.reader().state(), codec::decode(&bytes), codec::decode(&bytes));
        decoded += usize::from(request.is_ok() || response.is_ok());
        let mut commands = Vec::new();
        match request {
            Ok(Request::Read(read)) => drop(read.serve(&state)),
            Ok(Request::ReadWithQueued(read)) => drop(read.serve(state.clone())),
            Ok(Request::Pull(pull)) => {
                drop(pull.serve(ME, &state, state.knowledge.recent(), replica.notice().revision))
            }
            Ok(Request::Checkpoint(call)) => drop(Checkpoints::new(Seed::new(0), 500).serve(
                PEER,
                call,
                state.clone(),
                Duration::ZERO,
            )),
            Ok(Request::Share(share)) => drop(client.coordinate(share)),
            Ok(Request::Deliver(deliver)) => commands.push(Command::Deliver(deliver.updates)),
            Ok(Request::Strong(strong)) => commands
                .extend(strong.write.map(|write| Command::Decide((strong.read, *write).into()))),

            _ => {}
        }
        match response {
            Ok(Response::Read(mut reading)) => {
                let wanted = Wanted::Paths(
                    reading.answers.iter().map(|it| Query::at(it.path.clone())).collect(),
                );
                let (terms, is_usable) =
                    ((&entity, Consistency::View), wanted.is_answered_by(&reading));
                let question = client.question(terms, Purpose::Read);
                is_usable
                    .then(|| client.admit(terms, (PEER, None), (&question, &wanted), &mut reading));
            }
            Ok(other) => commands.extend(
                Reconciler::new(PEER, Turn::default())
                    .receive(other, &state.knowledge)
                    .into_iter()
                    .flatten()
                    .map(|it| it.command),
            ),
            Err(_) => {}
        }
        if !commands.is_empty() && replica.handle(commands, Timestamp::default()).is_ok() {
            exercise(&mut replica).ok();
        }
    }
    assert!(decoded > 1000, "only {decoded} were decoded");
}

#[test]
fn facts_of_the_catalog() {
    let samples = frozen(&["fact"]);
    let facts = Vec::from_iter(samples.iter().map(|bytes| Fact::read(bytes).unwrap()));
    let changed = Vec::from_iter(mutations(&samples, 5000).filter_map(|bytes| Fact::read(&bytes)));
    assert!(changed.len() > 500, "only {} were decoded", changed.len());
    for some in changed.chunks(3) {
        let all = [&facts, some].concat();
        let catalog = Catalog::of(all.clone(), ME, true);
        for (name, location) in &catalog.volumes {
            drop((location.membership(), location.successor(), catalog.named(&location.members())));
            drop((catalog.barred_from(name), catalog.encloses(name, name), catalog.succession()));
        }
        for fact in Catalog::excerpt(all, PEER) {
            drop((catalog.may_record(PEER, &fact), fact.record().operation()));
        }
    }
}

#[test]
fn transactions() {
    let (volume, disk, now) = (VolumeId([7; 8]), MemoryMetadata::default(), Timestamp::default());
    let author = Author { node: "b".parse().unwrap(), entity: EntityName::machine() };
    let submit = |serial, work| {
        let (stamp, (encoded, basis)) =
            (Stamp { serial, id: Some(TransactionId(serial)), epoch: 0 }, Default::default());
        let certify =
            Certify { stamp, is_repeat: false, author: author.clone(), work: encoded, basis };
        let submission =
            Some(Submission(PEER, certify, Arc::new(work))).filter(Submission::is_well_formed)?;
        Some(vec![Command::Certify(submission.into(), true)])
    };
    let path = |text| Path::parse(text).unwrap();
    let put = |at| {
        Operation::Put(path(at), Kind::File, Content::Inline("text".into()), Attributes::default())
    };
    let run = |replica: &Replica, operations: [Operation; 3]| {
        let mut workspace = Workspace::new(
            author.clone(),
            Seed::new(replica.reader().knowledge().lamport().into()),
        );
        workspace.enter(SectionId::ROOT, replica.reader().state());
        for operation in operations {
            let reading = workspace.read(&Wanted::Paths(operation.queries())).unwrap().unwrap();
            workspace.write(&operation, &reading, now).unwrap().unwrap();
        }
        workspace.finish().unwrap()
    };
    let first = run(
        &open(volume, &disk).unwrap(),
        [Operation::MkdirAll(path("d"), Attributes::default()), put("d/1"), put("p")],
    );
    let begin = || {
        let mut replica = open(volume, &disk).unwrap();
        replica.handle(submit(1, first.clone()).unwrap(), now).unwrap();
        replica
    };
    let second = run(
        &begin(),
        [put("d/1"), put("d/2"), Operation::Remove(path("p").into(), Removable::File)],
    );

    let mut committed = 0;
    for bytes in mutations(&[codec::encode(&second)], 3000) {
        let Some(commands) = codec::decode(&bytes).ok().and_then(|work| submit(2, work)) else {
            continue;
        };
        let mut replica = begin();
        let before = replica.reader().knowledge().frontier();
        replica.handle(commands, now).ok();
        committed += usize::from(replica.reader().knowledge().frontier() != before);
        exercise(&mut replica).ok();
    }
    assert!(committed > 100, "only {committed} were committed");
}

#[tokio::test]
async fn stored_rows_and_tokens() {
    let (disks, identity) = ([(); 2].map(|()| Arc::new(MemoryMetadata::default())), identity());
    let host = start_as(identity.clone(), (disks[0].clone(), disks[1].clone()), || {
        Arc::new(MemoryChunks::default())
    })
    .await;
    let (volume, id, entity) = (
        create(&host, "data").await,
        VolumeId::of(&"data".parse().unwrap()),
        EntityName::machine(),
    );
    let carried = volume.sessions.resume(None).unwrap();
    for (name, len) in [("d/1", 10), ("d/2", 9000), ("d/1", 20), ("p", 0)] {
        let (mut upload, session) = (volume.upload(), (len == 0).then(|| carried.clone()));
        upload.write(&Noise::bytes(1, len)).unwrap();
        let at = (Path::parse(name).unwrap(), Kind::File);
        volume
            .put(
                &Access { session, ..Access::default() },
                at,
                upload.finish().unwrap(),
                Attributes::default(),
            )
            .await
            .unwrap();
    }
    volume.remove(&Access::default(), Path::parse("d/2").unwrap()).await.unwrap();
    let (view, session) =
        (volume.export(&entity).await.unwrap(), volume.sessions.suspend(&carried).await.0);
    host.stop().await.unwrap();

    for (disk, is_replica) in [(&disks[0], true), (&disks[1], false)] {
        let rows = Vec::from_iter(
            disk.snapshot().range(&id.0, &[&id.0[..], &[0xff]].concat()).map(Result::unwrap),
        );
        let mut refused = 0;
        for (key, value) in &rows {
            let values =
                mutations(&[value], 60).map(|value| (key.clone(), value)).collect::<Vec<_>>();
            for (key, value) in values.into_iter().chain(
                mutations(&[&key[10..]], 10)
                    .map(|rest| ([&key[..10], &rest].concat(), value.to_vec())),
            ) {
                let changed = MemoryMetadata::clone(disk);
                changed
                    .commit(Batch::from([(key, Some(value.into()))]), Durability::Buffered)
                    .unwrap();
                let used = if is_replica {
                    open(id, &changed).and_then(|mut it| exercise(&mut it))
                } else {
                    load(id, &changed).map(|it| drop(it.export(&entity)))
                };
                refused += usize::from(used.is_err());
            }
        }
        assert!(refused > 0);
    }

    assert_tokens_are_refused::<Session>(identity.seal, id, &session);
    let exported = assert_tokens_are_refused::<Exported>(identity.seal, id, &view);
    for exported in
        mutations(&[codec::encode(&exported)], 2000).filter_map(|bytes| codec::decode(&bytes).ok())
    {
        load(id, &disks[1]).unwrap().import(&entity, exported);
    }
}

/// Every change of `token`, but for one of white space, must be refused. Gives what it stands for.
fn assert_tokens_are_refused<T: Sealed>(seal: Seal, volume: VolumeId, token: &str) -> T {
    for text in mutations(&[token], 2000).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    {
        let is_accepted = seal.open::<T>(volume, &text).is_ok();
        assert_eq!(is_accepted, String::from_iter(text.split_whitespace()) == token);
    }
    seal.open(volume, token).unwrap()
}

#[test]
fn invites_handshakes_and_identities() {
    let (directory, identity) = (tempfile::tempdir().unwrap(), identity());
    let terms = Invite { lifetime: Duration::from_secs(1), uses: 1, only: None };
    let invitation =
        Invites(directory.path().to_owned()).issue(&identity, "host:1".to_owned(), terms).unwrap();
    let token = invitation.to_string();
    for text in mutations(&[&token], 5000).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    {
        let is_accepted = text.parse::<Invitation>().is_ok();
        assert_eq!(is_accepted, String::from_iter(text.split_whitespace()) == token);
    }
    let hello = Hello { versions: VERSIONS, caller: Caller::Member { node: ME, start: 1 } };
    let welcome = Welcome {
        version: 1,
        start: 1,
        membership: Some(((Bytes::from_static(b"certificate"), 1), identity.seal, None)),
    };
    let samples = [
        codec::encode(&invitation),
        codec::encode(&hello),
        codec::encode(&welcome),
        codec::encode(&identity),
    ]
    .into_iter()
    .chain(frozen(&["rebuff", "refusal"]))
    .collect::<Vec<_>>();
    let is_any = |bytes: &Vec<u8>| {
        let is_identity = codec::decode::<Identity>(bytes)
            .is_ok_and(|it| it.public_key().and_then(|key| it.certify(&key, it.is_due())).is_ok());
        is_identity
            | codec::decode::<Invitation>(bytes).is_ok()
            | codec::decode::<Hello>(bytes).is_ok()
            | codec::decode::<Welcome>(bytes).is_ok()
            | codec::decode::<Rebuff>(bytes).is_ok_and(|it| !format!("{it:?}").is_empty())
            | codec::decode::<Refusal>(bytes).is_ok_and(|it| !it.to_string().is_empty())
    };
    assert!((100..4000 * size(1, 50)).contains(&mutations(&samples, 5000).filter(is_any).count()));
}

#[test]
fn append_logs_and_records_of_ownership() {
    let (mut log, mut object) = (AppendLog::default(), Object::default());
    (0..6).for_each(|number| log.append(StreamId([number % 3; 8]), 10));
    let key = LockKey::from(ObjectId::ROOT);
    let content = Edit { supersedes: Vec::new(), value: Some(Content::Inline(vec![1; 60].into())) };
    let extended = [
        object.record_append_log(&content, Some(&log)).unwrap(),
        object.record_ownership(&key, &Ownership::first(ME)),
    ];
    let author = Author { node: "a".parse().unwrap(), entity: EntityName::machine() };
    let update = Writer::new(WriterId([1; 8]), author).mint(Draft::default(), Timestamp::default());
    object
        .apply(&Change { content, extended: extended.into(), ..Change::default() }, &update.origin);
    let root = Extent { hash: ChunkHash([1; 32]), len: 9000, data: 9000, height: 0 };
    let joined =
        Content::Joined(vec![Slice::Inline("text".into()), Slice::Chunked(root, 10..8000)]);

    let mut changed_logs = 0;
    for bytes in mutations(&[codec::encode(&(object, joined))], 50_000) {
        let Ok((object, joined)) = codec::decode::<(Object, Content)>(&bytes) else { continue };
        drop((
            joined.slices(2..u64::MAX),
            object.ownership(&key).map(|(it, _)| it.next().broken(PEER, None)),
        ));
        for version in object.versions() {
            let (mut other, size) = (object.append_log(version), version.value.size());
            changed_logs += usize::from(other != log && other.length_of(StreamId([1; 8])) > 0);
            drop((log.extended_by(&other, size), other.extended_by(&log, 60), log.covers(&other)));
            other.append(StreamId([2; 8]), 10);
            other.truncate();
        }
    }
    assert!(changed_logs > 100);
}

#[test]
fn packs_and_manifests() {
    let directory = tempfile::tempdir().unwrap();
    let open = || {
        DiskChunks::open(directory.path(), VolumeId::SYSTEM, Arc::new(MemoryMetadata::default()))
            .unwrap()
    };
    let (backend, small) = (open(), [10, 100, 4500].map(|len| Noise::bytes(1, len)));
    small.iter().for_each(|bytes| backend.put(ChunkHash::of(bytes), bytes).unwrap());
    let pack = fs::read_dir(directory.path()).unwrap().next().unwrap().unwrap().path();
    let whole = fs::read(&pack).unwrap();
    for head in mutations(&[&whole[..64]], 100) {
        fs::write(&pack, [&head[..], &whole[head.len()..]].concat()).unwrap();
        let found =
            Vec::from_iter(small.iter().map(|bytes| {
                open().get(ChunkHash::of(bytes)).unwrap().is_some_and(|it| it == bytes)
            }));
        assert_eq!(found[1..], [true, true]);
    }

    let chunks = chunks();
    let (Content::Chunked(root), _lease) = chunks.write(&Noise::bytes(1, 600_000)).unwrap() else {
        panic!()
    };
    let read = |node: Vec<u8>| {
        let node = Chunk::new(node.into());
        let _lease = chunks.repair(&node).unwrap();
        chunks.read(&Content::Chunked(Extent { hash: node.hash(), ..root }))
    };
    assert!(
        mutations(&[chunks.get(root.hash).unwrap().bytes()], 300)
            .map(read)
            .filter(Result::is_err)
            .count()
            > 100
    );
}
