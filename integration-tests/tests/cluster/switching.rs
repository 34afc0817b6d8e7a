//! Which replica serves: the fastest of those that answer and are new enough.

use std::{cell::OnceCell, time::Instant};

use pawl::Client;
use pawl_integration_tests::cluster::{Noise, eventually, report};
use rustix::process::Signal;

use crate::configured;

/// No probe comes in time to help.
const RARE_PROBES: &str = "[switching]\nprobe_interval = \"1h\"";

#[test]
fn reads_leave_a_frozen_replica_without_waiting_for_a_probe() {
    let cluster = configured(RARE_PROBES).with("a,b,client", "a,b");
    let (client, bytes) = (&cluster["client"], Noise::bytes(1, 16 << 20));
    cluster["a"].try_put("/large --copies all", &bytes[..]).ok();
    let in_use = || {
        let volume = client.json("volume list")[0].clone();
        let replicas = volume["replicas"].as_array().unwrap();
        let used = replicas.iter().find(|it| it["selected"] == true).unwrap();
        (&cluster[used["node"].as_str().unwrap()], volume["last_switch"].clone())
    };
    // It freezes in the middle of a download, and before a lookup.
    struct Freezer<F>(F, Vec<u8>);
    impl<F: FnMut()> std::io::Write for Freezer<F> {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.1.is_empty().then(&mut self.0);
            self.1.write(bytes)
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    // On a busy machine, the first lookup can still move the volume.
    let frozen = OnceCell::new();
    let mut output = Freezer(|| frozen.get_or_init(|| in_use().0).signal(Signal::STOP), Vec::new());
    let mut session = Client::new(&client.directory).session("data").unwrap();
    session.get("/large", &mut output).unwrap();
    let frozen = frozen.get().unwrap();
    let start = Instant::now();
    assert!(output.1 == bytes && session.read("/missing").unwrap_err().is_not_found());
    report(format_args!("a read took {:.0?} with its replica frozen", start.elapsed()));
    let (now, switch) = in_use();
    assert!(
        now.name != frozen.name && switch["from"] == *frozen.name && switch["reason"] == "down",
        "{switch}"
    );
    assert!(client.ok("status").contains(&format!("Switched away from {} ", frozen.name)));
}

#[test]
fn a_fast_but_stale_replica_serves_every_file_that_it_is_new_enough_for() {
    let (cluster, [_near, far]) =
        configured("[switching]\nprobe_interval = \"100ms\"").with_relays(["near", "far"]);
    let client = &cluster["client"];
    far.set_delay(100);
    eventually("the near one is in use", || {
        client.metric("pawl_replica_selected{volume=\"data\",replica=\"near\"}") == 1.0
    });
    // The replicas never meet, so the bytes tell which has served.
    for n in 0..6 {
        cluster["near"].put(&format!("/{n}"), "near");
        cluster["far"].put(&format!("/{n}"), "far");
    }
    (0..6).step_by(2).for_each(|n| drop(client.get(&format!("/{n} --replica far"))));
    for n in (0..6).chain([0, 0, 1, 1]) {
        assert_eq!(client.get(&format!("/{n}")), ["far", "near"][n % 2], "file {n}");
    }
    assert_eq!(client.metric("pawl_replica_selected{volume=\"data\",replica=\"near\"}"), 1.0);
    let mut http = client.connect_http();
    assert_eq!(http.get("/0").headers["pawl-replica"], "near");
}
