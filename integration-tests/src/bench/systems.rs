//! The systems that are compared, each with three replicas on this machine's disk.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use super::work::{files, run};
use crate::cluster::{Cluster, Process, eventually};

/// MooseFS will not use loopback addresses, and a far client cannot, so the servers get these, in the benchmark's own namespace.
const SUBNET: &str = "192.0.2";

pub struct System<'a> {
    pub name: &'static str,
    /// Where the work is done.
    pub here: PathBuf,
    /// The same files, by way of other nodes or clients.
    pub elsewhere: Vec<PathBuf>,
    pub kind: Kind<'a>,
    _servers: Vec<Process>,
}

pub enum Kind<'a> {
    Pawl(&'a Cluster),
    /// A write is on all three when its file has been closed.
    Synchronous,
    /// It copies between plain directories, in its own time.
    Syncthing,
}

/// Prepares the namespaces that the benchmark has just entered.
pub fn isolate() {
    run("ip link set lo up", &[]);
    run(&format!("ip address add {SUBNET}.1/24 dev lo"), &[]);
    run("mount -t tmpfs none /run", &[]);
}

fn serve(log: &Path, command: &str) -> Process {
    let (log, mut words) = (File::create(log.with_extension("log")).unwrap(), command.split(' '));
    let mut program = Command::new(words.next().unwrap());
    program.args(words).env("HOME", "/run").stdin(Stdio::null()).stdout(log.try_clone().unwrap());
    Process(program.stderr(log).spawn().unwrap_or_else(|cause| panic!("{command}: {cause}")))
}

fn directory(root: &Path, name: &str) -> PathBuf {
    fs::create_dir_all(root.join(name)).unwrap();
    root.join(name)
}

fn succeeds(command: &str) -> bool {
    Command::new("sh").args(["-c", command]).output().unwrap().status.success()
}

/// A network namespace that is 50 ms from the benchmark's, there and back.
pub struct FarLink {
    _ends: [Process; 2],
}

impl FarLink {
    pub fn new(root: &Path) -> Self {
        let switch = root.join("switch");
        // Both end when their input does.
        let start = |command: String, device: &str| {
            let mut shell = Command::new("sh");
            let process = Process(
                shell
                    .args(["-c", &command])
                    .stdin(Stdio::piped())
                    .stdout(Stdio::null())
                    .spawn()
                    .unwrap(),
            );
            eventually("the device is there", || {
                switch.join("ctl").exists() && succeeds(&format!("ip link show {device}"))
            });
            process
        };
        let ends = [
            start(format!("exec vde_switch --hub --tap near --sock {}", switch.display()), "near"),
            start(format!("exec wirefilter -v {}:tap://far -d 25", switch.display()), "far"),
        ];
        for command in [
            "netns add far",
            "link set far netns far",
            "address add 198.51.100.1/24 dev near",
            "link set near up",
            "-n far address add 198.51.100.2/24 dev far",
            "-n far link set far up",
            "-n far link set lo up",
            "-n far route add default via 198.51.100.1",
        ] {
            run(&format!("ip {command}"), &[]);
        }
        Self { _ends: ends }
    }
}

/// The name of each mount, and what comes before its command.
fn clients(link: Option<&FarLink>) -> impl Iterator<Item = (&str, &str)> {
    [("here", ""), ("there", "")]
        .into_iter()
        .chain(link.map(|_| ("far", "nsenter --net=/run/netns/far ")))
}

impl<'a> System<'a> {
    /// Waits until all three replicas have `name` durably.
    pub fn settle(&self, name: &str) {
        match self.kind {
            Kind::Pawl(cluster) => return drop(cluster["a"].ok("sync data --timeout 10m")),
            Kind::Synchronous => {}
            Kind::Syncthing => {
                let sizes = |root: &Path| {
                    let size =
                        |file: &PathBuf| Some(root.join(name).join(file).metadata().ok()?.len());
                    Vec::from_iter(files(&root.join(name)).iter().filter_map(size))
                        .iter()
                        .sum::<u64>()
                };
                let whole = sizes(&self.here);
                for there in &self.elsewhere {
                    let is_partial = || {
                        files(&there.join(name))
                            .iter()
                            .any(|it| it.to_string_lossy().contains(".syncthing."))
                    };
                    eventually("Syncthing has copied it", || {
                        sizes(there) == whole && !is_partial()
                    });
                }
            }
        }
        rustix::fs::syncfs(File::open(std::env::temp_dir()).unwrap()).unwrap();
    }

    pub fn disk(root: &Path) -> Self {
        let here = directory(root, "disk");
        Self {
            name: "disk",
            here,
            elsewhere: Vec::new(),
            kind: Kind::Synchronous,
            _servers: Vec::new(),
        }
    }

    pub fn pawl(cluster: &'a Cluster) -> Self {
        let [here, there] = cluster.nodes(["a", "b"]).map(|node| node.mount(""));
        Self {
            name: "Pawl",
            here,
            elsewhere: vec![there],
            kind: Kind::Pawl(cluster),
            _servers: Vec::new(),
        }
    }

    /// With a `link`, the last mount is at its far end.
    pub fn gluster(root: &Path, link: Option<&FarLink>) -> Self {
        for (name, private) in [("state", "/var/lib/glusterd"), ("logs", "/var/log/glusterfs")] {
            run("mount --bind --mkdir", &[&directory(root, &format!("gluster/{name}")), &private]);
        }
        let mut servers = vec![serve(&root.join("glusterd"), "glusterd --no-daemon")];
        eventually("glusterd answers", || succeeds("gluster pool list"));
        let bricks = [1, 2, 3]
            .map(|n| format!("{SUBNET}.1:{}", root.join(format!("gluster/{n}")).display()));
        run(
            &format!("gluster --mode=script volume create v replica 3 {} force", bricks.join(" ")),
            &[],
        );
        run("gluster --mode=script volume start v", &[]);
        let mut points = Vec::from_iter(clients(link).map(|(name, prefix)| {
            let point = directory(root, &format!("gluster/{name}"));
            let client =
                format!("{prefix}glusterfs --no-daemon --volfile-server={SUBNET}.1 --volfile-id=v");
            servers.push(serve(&point, &format!("{client} {}", point.display())));
            let ready = format!("cd {} && mountpoint . && touch ready", point.display());
            eventually("GlusterFS is mounted", || succeeds(&ready));
            point
        }));
        Self {
            name: "GlusterFS",
            here: points.remove(0),
            elsewhere: points,
            kind: Kind::Synchronous,
            _servers: servers,
        }
    }

    /// It syncs its disks only if it is told to.
    pub fn moosefs(root: &Path, syncs: bool, link: Option<&FarLink>) -> Self {
        let (name, first) = if syncs { ("MooseFS, syncing", 20) } else { ("MooseFS", 10) };
        let (root, master) =
            (directory(root, &format!("moosefs{first}")), format!("{SUBNET}.{first}"));
        let start = |name: &str, list: String, program: &str, settings: String| {
            let (data, [config, listed]) = (
                directory(&root, name),
                ["cfg", "list"].map(|it| root.join(name).with_extension(it)),
            );
            fs::copy("/var/lib/mfs/metadata.mfs.empty", data.join("metadata.mfs")).unwrap();
            fs::write(&listed, list).unwrap();
            let (data, listed) = (data.display(), listed.display());
            let common = format!(
                "WORKING_USER=root\nWORKING_GROUP=root\nNICE_LEVEL=0\nDATA_PATH={data}\n\
                 EXPORTS_FILENAME={listed}\nHDD_CONF_FILENAME={listed}\n"
            );
            fs::write(&config, common + &settings).unwrap();
            serve(&config, &format!("{program} -f -c {}", config.display()))
        };
        let hosts = ["MATOML", "MATOCS", "MATOCL"].map(|to| format!("{to}_LISTEN_HOST={master}\n"));
        let settings = format!("{}CHANGELOG_SAVE_MODE={}\n", hosts.concat(), 2 * u8::from(syncs));
        let mut servers = vec![start(
            "master",
            "* / rw,alldirs,admin,maproot=0:0\n".to_owned(),
            "mfsmaster",
            settings,
        )];
        for n in first + 1..=first + 3 {
            let settings = format!(
                "MASTER_HOST={master}\nBIND_HOST={SUBNET}.{n}\nCSSERV_LISTEN_HOST={SUBNET}.{n}\n\
                 MASTER_RECONNECTION_DELAY=1\nHDD_FSYNC_BEFORE_CLOSE={}\n",
                u8::from(syncs)
            );
            let disk = format!("{}\n", directory(&root, &format!("disk{n}")).display());
            servers.push(start(&format!("server{n}"), disk, "mfschunkserver", settings));
        }
        let mut elsewhere = Vec::from_iter(clients(link).map(|(name, prefix)| {
            let point = directory(&root, name);
            let mount = format!("{prefix}mfsmount {} -H {master} -o mfsnice=0", point.display());
            eventually("MooseFS is mounted", || succeeds(&mount));
            point
        }));
        let here = elsewhere.remove(0);
        run("mfssetgoal -r 3", &[&here]);
        run("mfssettrashtime -r 0", &[&here]);
        let ready = format!(
            "cd {}; rm -f ready; date > ready; mfsfileinfo ready | grep 'copy 3'",
            here.display()
        );
        eventually("MooseFS makes three copies", || succeeds(&ready));
        Self { name, here, elsewhere, kind: Kind::Synchronous, _servers: servers }
    }

    pub fn syncthing(root: &Path) -> Self {
        let homes = [0, 1, 2].map(|n| directory(root, &format!("syncthing/home{n}")));
        let ids = homes.each_ref().map(|home| {
            run(
                "env HOME=/run syncthing generate --no-default-folder --skip-port-probing --home",
                &[home],
            );
            let config = fs::read_to_string(home.join("config.xml")).unwrap();
            config.split("<device id=\"").nth(1).unwrap()[..63].to_owned()
        });
        let devices = |more: &dyn Fn(usize) -> String| {
            String::from_iter(
                (0..3).map(|n| format!("<device id=\"{}\">{}</device>", ids[n], more(n))),
            )
        };
        let (members, known) = (
            devices(&|_| String::new()),
            devices(&|n| format!("<address>tcp://127.0.0.1:2200{n}</address>")),
        );
        let off = [
            "globalAnnounceEnabled",
            "localAnnounceEnabled",
            "relaysEnabled",
            "natEnabled",
            "crashReportingEnabled",
        ];
        let off = off.map(|key| format!("<{key}>false</{key}>")).concat();
        let folders = [0, 1, 2].map(|n| directory(root, &format!("syncthing/{n}")));
        let servers = [0, 1, 2].map(|n| {
            let config = format!(
                r#"<configuration version="36">
                <folder id="data" path="{}" fsWatcherEnabled="true" fsWatcherDelayS="1">{members}</folder>
                {known}<gui enabled="false"/>
                <options><listenAddress>tcp://127.0.0.1:2200{n}</listenAddress>{off}
                <stunKeepaliveStartS>0</stunKeepaliveStartS><urAccepted>-1</urAccepted>
                <reconnectionIntervalS>5</reconnectionIntervalS><setLowPriority>false</setLowPriority>
                </options></configuration>"#,
                folders[n].display()
            );
            fs::write(homes[n].join("config.xml"), config).unwrap();
            serve(&homes[n], &format!("syncthing serve --no-browser --no-restart --no-upgrade --home {}", homes[n].display()))
        });
        let [here, elsewhere @ ..] = folders;
        fs::write(directory(&here, "ready").join("ready"), "ready").unwrap();
        let system = Self {
            name: "Syncthing",
            here,
            elsewhere: elsewhere.into(),
            kind: Kind::Syncthing,
            _servers: servers.into(),
        };
        system.settle("ready");
        system
    }
}
