//! Seeded fuzzing of the decoders that only the program has: both ends of the control socket, and a backup's inventory.

use std::{
    fs,
    io::{self, Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    thread,
    time::Duration,
};

use pawl_integration_tests::{
    cluster::{Cluster, Run},
    fuzzing::mutations,
};
use pawl_transport::handshake::VERSION;

use super::{moved, unpacked, writing::COMMANDS};

/// The frames with which a connection begins, and is accepted.
const GREETING: [u8; 8] = [0, 0, 0, 4, 1, 0xff, 0x7f, VERSION as u8];
const ACCEPTED: [u8; 6] = [0, 0, 0, 2, 1, 3];

/// The first frame of a sample, without its length.
fn first_frame(cluster: &Cluster, number: usize, part: &str) -> Vec<u8> {
    let bytes = fs::read(cluster.path(&format!("texts/{number}.{part}"))).unwrap();
    let (length, rest) = bytes.split_first_chunk().unwrap();
    rest[..u32::from_be_bytes(*length) as usize].to_vec()
}

/// Sends one frame, and reads until the other end hangs up. It may do so early.
fn send(mut stream: UnixStream, frame: &[u8]) -> u64 {
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat()).ok();
    stream.shutdown(Shutdown::Write).ok();
    io::copy(&mut stream, &mut io::sink()).unwrap_or(0)
}

/// Whether it has failed, which it must do in good order.
fn has_failed(run: &Run) -> bool {
    assert!(run.code.is_some() && !run.stderr.contains("panicked"), "{}", run.stderr);
    run.code != Some(0)
}

#[test]
fn changed_requests_do_not_hurt_a_node() {
    let Some(cluster) = unpacked() else { return };
    let (a, mut answered) = (moved(&cluster, "a", 0), 0);
    a.start();
    let connect = || UnixStream::connect(a.directory.join("control.sock")).unwrap();
    for greeting in mutations(&[&GREETING[4..]], 20) {
        assert!(send(connect(), &greeting) > 0);
    }
    for number in 0..COMMANDS.len() {
        // The kind of request stays, or it could become one to mount or back up at some stray path.
        let request = first_frame(&cluster, number, "request");
        let (kind, rest) = request.split_at(2);
        for rest in mutations(&[rest], 20) {
            let (mut stream, mut reply) = (connect(), [0; ACCEPTED.len()]);
            stream.write_all(&GREETING).and_then(|()| stream.read_exact(&mut reply)).unwrap();
            assert_eq!(reply, ACCEPTED);
            answered += usize::from(send(stream, &[kind, &rest].concat()) > 0);
        }
    }
    assert!(answered > 0 && !a.log().contains("panicked"), "{}", a.log());
    a.ok("status");
}

#[test]
fn changed_replies_do_not_hurt_a_command() {
    let Some(cluster) = unpacked() else { return };
    let (a, socket) =
        (cluster.next_place("a"), UnixListener::bind(cluster.path("a/control.sock")).unwrap());
    let mut failed = 0;
    for (number, command) in COMMANDS.iter().enumerate() {
        for reply in mutations(&[first_frame(&cluster, number, "reply")], 10) {
            let run = thread::scope(|scope| {
                let command = scope.spawn(|| a.run(&command.replace(" --json", "")));
                let (mut stream, _) = socket.accept().unwrap();
                stream.write_all(&ACCEPTED).unwrap();
                send(stream, &reply);
                socket.set_nonblocking(true).unwrap();
                while !command.is_finished() {
                    drop(socket.accept());
                    thread::yield_now();
                }
                socket.set_nonblocking(false).unwrap();
                command.join().unwrap()
            });
            failed += usize::from(has_failed(&run));
        }
    }
    assert!(failed > 0);
}

#[test]
fn a_changed_inventory_is_restored_or_refused() {
    let Some(cluster) = unpacked() else { return };
    let (inventory, target) = (cluster.path("backup/backup"), cluster.next_place("restored"));
    let mut refused = 0;
    for bytes in mutations(&[fs::read(&inventory).unwrap()], 10) {
        fs::write(&inventory, bytes).unwrap();
        refused += usize::from(has_failed(&target.run("backup restore backup")));
        cluster.sh("rm -rf restored");
    }
    assert!(refused > 0);
}
