//! `pawl dev`: a whole cluster in one process, on loopback.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    path::Path,
    time::Duration,
};

use pawl_protocol::message::Invite;
use pawl_runtime::{Access, AdminError};
use pawl_storage::model::{NodeName, VolumeName};
use rustix::process::Signal;

use super::{output::note, serve, signals};
use crate::{
    Node,
    directory::Directory,
    enrolment::{self, NewNode},
    error::{Error, Explain, Result, bail, failed},
    mount::{Lifetime, Terms, resolve},
};

const VOLUME: &str = "data";
const FIRST_QUIC_PORT: u16 = 7401;
const FIRST_HTTP_PORT: u16 = 9401;
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn run(root: &Path, count: u8) -> Result {
    if Directory::new(root).is_node() {
        bail!(
            "{root:?} is one node's directory; give `pawl dev` another with --dir, or unset PAWL_DIR"
        );
    }
    serve::log("error")?;
    serve::on_runtime(async {
        // The cluster ends with its terminal, unless it runs under `nohup`.
        let hangup = if signals::is_ignored(Signal::HUP) { None } else { Some(Signal::HUP) };
        let mut stop = std::pin::pin!(serve::termination(hangup.as_slice())?);
        let mut nodes = Vec::new();
        let started = tokio::select! {
            started = start(root, count, &mut nodes) => Some(started),
            _ = &mut stop => None,
        };
        if let Some(Ok(())) = started {
            stop.await;
        }
        let stopped = futures_util::future::join_all(nodes.into_iter().map(Node::stop)).await;
        started.into_iter().chain(stopped).collect()
    })
}

/// Starts `count` nodes, or as many as an earlier run left if that is more.
async fn start(root: &Path, count: u8, nodes: &mut Vec<Node>) -> Result {
    let (mut names, mut added) = (Vec::new(), Vec::new());
    let mut lines = Vec::new();
    for letter in 'a'..='z' {
        let name: NodeName = letter.to_string().parse().map_err(Error::failed)?;
        let directory = Directory::new(root.join(name.as_str()));
        if !directory.is_node() {
            if names.len() >= count.into() {
                break;
            }
            enrol(&directory, name.clone(), nodes.first()).await?;
            added.push(name.clone());
        }
        nodes.push(Node::start(directory.path()).await?);
        let http = directory.config()?.http;
        let path = directory.path().display();
        lines.push(format!("  {name}  --dir {path}  http://{http}/metrics"));
        names.push(name);
    }

    let first = &nodes[0].host;
    let volume = VOLUME.parse::<VolumeName>().map_err(Error::failed)?;
    match first.admin.create_volume(volume.clone(), &names).await {
        Err(AdminError::VolumeExists(_)) => {}
        created => created.explain()?,
    }
    // Only new nodes get a replica, so a user's changes to the replicas of an earlier run stay.
    for name in &added {
        first.admin.add_replica(volume.clone(), name, None, None).await.explain()?;
    }
    first.volumes.named(&volume).await.explain()?.sync(TIMEOUT).await.explain()?;

    for ((node, name), line) in nodes.iter().zip(&names).zip(&mut lines) {
        let point = root.join("mnt").join(name.as_str());
        match mount(node, &point, volume.clone()).await {
            Ok(()) => *line += &format!("  mounted on {}", point.display()),
            Err(error) => note!("Going on without a mount of {name}: {error}"),
        }
    }

    let lines = lines.join("\n");
    note!("The cluster is ready, with the volume \"{VOLUME}\" on:\n{lines}");
    let a = root.join("a");
    note!("Try `pawl --dir {} status` in another terminal. Ctrl-C stops it.", a.display());
    Ok(())
}

async fn mount(node: &Node, point: &Path, volume: VolumeName) -> Result {
    // This fails for a dead mount, which mounting clears. Any other cause comes up again there.
    std::fs::create_dir_all(point).ok();
    let terms = Terms::whole(volume, Access::default());
    node.mounts.mount(resolve(point)?, terms, Lifetime::ThisRun).await
}

async fn enrol(directory: &Directory, name: NodeName, founder: Option<&Node>) -> Result {
    let listen = free_address(FIRST_QUIC_PORT, |address| UdpSocket::bind(address).is_ok())?;
    let http = free_address(FIRST_HTTP_PORT, |address| TcpListener::bind(address).is_ok())?;
    let node = NewNode { name, listen, http, advertise: None };
    let Some(founder) = founder else { return enrolment::init(directory, node) };
    let invite = Invite { lifetime: TIMEOUT, uses: 1, only: None };
    let token = founder.host.admin.invite(invite).await.explain()?;
    enrolment::join(directory, &token, node).await
}

fn free_address(first_port: u16, is_free: impl Fn(SocketAddr) -> bool) -> Result<SocketAddr> {
    let none = || failed!("no loopback port near {first_port} is free");
    let address = |port| (Ipv4Addr::LOCALHOST, port).into();
    (first_port..first_port + 1000).map(address).find(|&it| is_free(it)).ok_or_else(none)
}
