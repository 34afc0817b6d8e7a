//! `pawl.toml`.

mod resolvers;
mod s3;
mod values;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use pawl_protocol::{client::Limits, replica::Bounds, transaction::PART_OBJECTS};
use pawl_runtime::{ScrubSettings, Settings, Topology};
use pawl_storage::{model::NodeName, replica::Retention};
use serde::Deserialize;

use self::values::{count, factor, interval, line_at, period, size};
pub use self::{
    resolvers::{Merge, Resolver, Resolvers},
    s3::S3,
    values::decode,
};
use crate::error::{Error, Result, failed};

/// The value of `advertise` for a node that can only dial out.
const UNREACHABLE: &str = "none";
/// With less bandwidth, fetching one batch of chunks could time out.
const LEAST_BANDWIDTH: ByteSize = ByteSize::kib(64);

/// What follows the addresses in a new file: every other key, at its default.
const DEFAULTS: &str = r#"
# [storage]
# metadata = "fjall"        # or "memory", which keeps nothing across a restart
# chunks = "disk"           # or "s3", with [storage.s3]; or "memory", together with metadata = "memory"
# sweep_interval = "30s"    # how often unreferenced chunks are looked for
# retention = "1h"          # how long a version stays for those who read it under same-version
# history_age = "7days"     # how long what was replaced or deleted can be restored
# history_size = "1GiB"     # for each volume; "0" keeps no history
# scrub_interval = "7days"  # how often each replica is read back and repaired
# scrub_rate = "8MiB"       # bytes a second that this reads, for each volume
# log_updates = 250000      # for each volume; a replica that is further behind gets a checkpoint

# [client]
# view_entries = 65536      # for each entity and volume, before the oldest are folded together
# outbox_size = "8GiB"      # for each volume, before writes wait for their second copy

# [switching]
# probe_interval = "2s"
# factor = 1.3              # leave a replica that is this many times slower than the fastest
"#;

pub fn default_http() -> SocketAddr {
    ([127, 0, 0, 1], 9401).into()
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub advertise: Option<String>,
    #[serde(default = "default_http")]
    pub http: SocketAddr,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub storage: Storage,
    #[serde(default)]
    client: Client,
    #[serde(default)]
    switching: Switching,
    #[serde(default)]
    peers: Peers,
    #[serde(default)]
    pub resolvers: Resolvers,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Peers {
    only: Option<BTreeSet<NodeName>>,
    bandwidth: BTreeMap<NodeName, ByteSize>,
    address: BTreeMap<NodeName, String>,
}

/// PEM files for HTTPS. A relative path starts at the node's directory.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The host under which service discovery lists the node.
    pub name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Storage {
    pub metadata: MetadataKind,
    pub chunks: ChunkKind,
    pub s3: Option<S3>,
    #[serde(deserialize_with = "count")]
    log_updates: usize,
    #[serde(deserialize_with = "interval")]
    sweep_interval: Duration,
    #[serde(deserialize_with = "interval")]
    retention: Duration,
    #[serde(with = "humantime_serde")]
    history_age: Duration,
    history_size: ByteSize,
    #[serde(deserialize_with = "period")]
    scrub_interval: Duration,
    #[serde(deserialize_with = "size")]
    scrub_rate: ByteSize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetadataKind {
    Fjall,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChunkKind {
    Disk,
    Memory,
    S3,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Client {
    #[serde(deserialize_with = "count")]
    view_entries: usize,
    #[serde(deserialize_with = "size")]
    outbox_size: ByteSize,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Switching {
    #[serde(deserialize_with = "interval")]
    probe_interval: Duration,
    #[serde(deserialize_with = "factor")]
    factor: f64,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            metadata: MetadataKind::Fjall,
            chunks: ChunkKind::Disk,
            s3: None,
            log_updates: 250_000,
            sweep_interval: Duration::from_secs(30),
            retention: Duration::from_secs(3600),
            history_age: Duration::from_secs(7 * 24 * 3600),
            history_size: ByteSize::gib(1),
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            scrub_rate: ByteSize::mib(8),
        }
    }
}

impl Default for Client {
    fn default() -> Self {
        Self { view_entries: 65_536, outbox_size: ByteSize::gib(8) }
    }
}

impl Default for Switching {
    fn default() -> Self {
        Self { probe_interval: Duration::from_secs(2), factor: 1.3 }
    }
}

impl Config {
    /// The text of a new file.
    pub fn template(listen: SocketAddr, advertise: Option<&str>, http: SocketAddr) -> String {
        let advertise = match advertise {
            Some(address) => format!("advertise = {}", toml::Value::from(address)),
            None => "# advertise = \"HOST:PORT\"".to_owned(),
        };
        format!(
            "# UDP, for the other nodes.\nlisten = \"{listen}\"\n\
             # Where they reach this one, if not at that address.\n{advertise}\n\
             # TCP, for files, /metrics, /healthz and /readyz.\nhttp = \"{http}\"\n{DEFAULTS}"
        )
    }

    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).map_err(Error::io("read", path))?;
        let config = decode(&bytes).and_then(|text| Self::parse(&text));
        config.map_err(|problem| failed!("{}: {problem}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let config: Self = toml::from_str(text).map_err(|error| {
            let mut place = String::new();
            if let Some(span) = error.span()
                && !error.message().starts_with("missing field")
            {
                place = format!("line {}: ", line_at(text.as_bytes(), span.start));
            }
            format!("{place}{}", error.message().replace(char::is_control, " "))
        })?;
        config.check().map(|()| config)
    }

    fn check(&self) -> Result<(), String> {
        if self.listen.port() == 0 || self.http.port() == 0 {
            return Err("`listen` and `http` need a fixed port, not 0".to_owned());
        }
        match &self.advertise {
            None if self.listen.ip().is_unspecified() => {
                return Err(format!("other nodes cannot dial {}; set `advertise`", self.listen));
            }
            Some(address) if address != UNREACHABLE && !is_host_and_port(address) => {
                return Err(format!(
                    "`advertise` must be HOST:PORT or \"{UNREACHABLE}\", not {address:?}"
                ));
            }
            _ => {}
        }
        let Self { storage, peers, .. } = self;
        if storage.metadata == MetadataKind::Fjall && storage.chunks == ChunkKind::Memory {
            return Err("with chunks in memory, a restart would leave files without their bytes; \
                        set metadata = \"memory\" too"
                .to_owned());
        }
        if let Some((name, _)) = peers.bandwidth.iter().find(|(_, it)| **it < LEAST_BANDWIDTH) {
            return Err(format!("`peers.bandwidth.{name}` must be at least {LEAST_BANDWIDTH}"));
        }
        if let Some((name, address)) = peers.address.iter().find(|(_, it)| !is_host_and_port(it)) {
            return Err(format!("`peers.address.{name}` must be HOST:PORT, not {address:?}"));
        }
        for (name, resolver) in &self.resolvers {
            resolver.check().map_err(|problem| format!("the resolver {name:?} {problem}"))?;
        }
        match (&storage.s3, storage.chunks == ChunkKind::S3) {
            (Some(s3), true) => s3.check(),
            (None, false) => Ok(()),
            _ => Err("chunks = \"s3\" and [storage.s3] go together".to_owned()),
        }
    }

    /// Returns the address at which other nodes reach this node, or an empty string if they cannot.
    pub fn address(&self) -> String {
        let address = self.advertise.clone().unwrap_or_else(|| self.listen.to_string());
        if address == UNREACHABLE { String::new() } else { address }
    }

    /// Returns the hosts that lead to the HTTP server, the best first: the address that it listens on, and the
    /// advertised host. A server on loopback has only the first, and a server on all interfaces only the second.
    pub fn http_hosts(&self) -> Vec<String> {
        let host_of = |address: String| Some(address.rsplit_once(':')?.0.to_owned());
        let on_all = self.http.ip().is_unspecified();
        let bound = if on_all { None } else { host_of(self.http.to_string()) };
        let advertised = if self.is_http_private() { None } else { host_of(self.address()) };
        bound.into_iter().chain(advertised).collect()
    }

    /// Whether the HTTP server is on loopback, although the other nodes may be on other machines.
    pub fn is_http_private(&self) -> bool {
        self.http.ip().is_loopback() && !self.listen.ip().is_loopback()
    }

    pub fn topology(&self) -> Topology {
        let Peers { only, bandwidth, address } = self.peers.clone();
        let bandwidth = bandwidth.into_iter().map(|(name, limit)| (name, limit.0)).collect();
        Topology { neighbours: only, bandwidth, addresses: address }
    }

    pub fn settings(&self) -> Settings {
        let Self { storage, client, switching, .. } = self;
        let history = Retention { age: storage.history_age, bytes: storage.history_size.0 };
        Settings {
            probe_interval: switching.probe_interval,
            switching_factor: switching.factor,
            sweep_interval: storage.sweep_interval,
            retention: storage.retention,
            scrub: ScrubSettings { interval: storage.scrub_interval, rate: storage.scrub_rate.0 },
            bounds: Bounds { group_part: PART_OBJECTS, log: storage.log_updates as u64, history },
            limits: Limits {
                view_entries: client.view_entries,
                outbox_bytes: client.outbox_size.0,
            },
        }
    }
}

pub fn is_host_and_port(address: &str) -> bool {
    if let Ok(literal) = address.parse::<SocketAddr>() {
        return literal.port() != 0 && !literal.ip().is_unspecified();
    }
    address.rsplit_once(':').is_some_and(|(host, port)| {
        let is_name =
            host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
        is_name && (1..=253).contains(&host.len()) && port.parse().is_ok_and(|port: u16| port != 0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn template() -> String {
        Config::template("127.0.0.1:7401".parse().unwrap(), None, "[::1]:9401".parse().unwrap())
    }

    fn problem(addition: &str) -> String {
        Config::parse(&format!("listen = \"127.0.0.1:1\"\nhttp = \"127.0.0.1:2\"\n{addition}"))
            .unwrap_err()
    }

    #[test]
    fn the_commented_defaults_are_the_defaults() {
        let uncommented = template().replace(DEFAULTS, &DEFAULTS.replace("\n# ", "\n"));
        assert!(uncommented.contains("\nfactor = "));
        assert_eq!(Config::parse(&uncommented).unwrap(), Config::parse(&template()).unwrap());
    }

    #[test]
    fn the_man_page_has_every_key_with_its_default_and_an_example_that_works() {
        let page = include_str!("../../../ops/pawl.toml.5").replace("\\-", "-");
        let (keys, example) = page.split_once(".nf").unwrap();
        Config::parse(example.split_once(".fi").unwrap().0).unwrap();

        for table in "|tls|storage|storage.s3|client|switching|peers|resolvers.NAME".split('|') {
            let header = if table.is_empty() { String::new() } else { format!("[{table}]") };
            let refusal = problem(&format!("{header}\nunknown = 1"));
            let section = keys.split(".SH ").find(|it| it.starts_with(&header)).unwrap();
            let section = if table.is_empty() { keys } else { section };
            for key in refusal.split_once("expected").unwrap().1.split('`').skip(1).step_by(2) {
                let is_table = keys.lines().any(|it| it.starts_with(".SH [") && it.contains(key));
                assert!(is_table || section.contains(&format!("\n{key}")), "{table}: {key}");
            }
        }
        let defaults = DEFAULTS.lines().filter_map(|line| line.split('#').nth(1));
        defaults.for_each(|it| assert!(keys.contains(&format!("{}\n", it.trim())), "{it}"));
    }

    #[test]
    fn a_mistake_names_its_line() {
        assert!(problem("[storage]\nmetdata = 1").starts_with("line 4: unknown field `metdata`"));
        assert!(problem("[storage]\nchunks = \"tape\"").starts_with("line 4: unknown variant"));
        assert_eq!(problem("[switching]\nfactor = nan"), "line 4: this must be between 1 and 100");
        assert!(problem("[switching]\n\nprobe_interval = \"0s\"").starts_with("line 5:"));
    }

    #[test]
    fn settings_that_cannot_work_are_refused() {
        assert!(problem("advertise = \"no port\"").contains("HOST:PORT"));
        assert!(problem("[storage]\nchunks = \"memory\"").contains("without their bytes"));
        let anywhere = Config::parse("listen = \"0.0.0.0:1\"\nhttp = \"127.0.0.1:2\"");
        assert!(anywhere.unwrap_err().contains("set `advertise`"));
    }

    #[test]
    fn it_reads_as_editors_save_it() {
        let text = format!("\u{feff}{}", template().replace('\n', "\r\n"));
        let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(Config::parse(&decode(bytes).unwrap()), Config::parse(&template()));
        }
        assert!(decode(b"\n# caf\xe9").unwrap_err().starts_with("line 2"));
    }
}
