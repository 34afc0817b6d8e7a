//! Making a directory into a node's: `init` and `join`.

use std::{fs, net::SocketAddr};

use bytes::Bytes;
use pawl_runtime::{Identity, Invitation};
use pawl_storage::{
    backend::{create_directory, write_file},
    model::NodeName,
};
use pawl_transport::TransportError;

use crate::{
    config::{self, Config},
    directory::{Directory, DirectoryLock},
    error::{Error, Explain, Result, bail, failed},
};

/// What a new node is called, and where it listens.
#[derive(Clone, Debug, clap::Args)]
pub struct NewNode {
    /// The node's name, which no other node in the cluster may have
    #[arg(long)]
    pub name: NodeName,
    /// The UDP address on which it talks to other nodes
    #[arg(long, value_name = "IP:PORT")]
    pub listen: SocketAddr,
    /// The TCP address on which it serves files, metrics and health over HTTP
    #[arg(long, value_name = "IP:PORT", default_value_t = config::default_http())]
    pub http: SocketAddr,
    /// Where other nodes reach it, if not at the --listen address; "none" if it can only dial out
    #[arg(long, value_name = "HOST:PORT|none")]
    pub advertise: Option<String>,
}

/// Creates a cluster.
pub fn init(directory: &Directory, node: NewNode) -> Result {
    let enrolment = Enrolment::begin(directory, &node)?;
    if enrolment.config.address().is_empty() {
        return Err(Error::usage(
            "the first node must be one that others can dial, so that they can join",
        ));
    }
    let identity = Identity::found(node.name, enrolment.config.address()).explain()?;
    enrolment.finish(&identity)
}

/// Joins the cluster that issued `token`.
pub async fn join(directory: &Directory, token: &str, node: NewNode) -> Result {
    let invitation = token.parse::<Invitation>().explain()?;
    let enrolment = Enrolment::begin(directory, &node)?;

    // The invite becomes tied to this key, so a join that is cut short can be run again.
    let key_path = directory.path().join("joining.key");
    let key = match fs::read(&key_path) {
        Ok(key) => Bytes::from(key),
        Err(_) => Identity::generate_key().explain()?,
    };
    write_file(&key_path, &key).explain()?;

    let address = enrolment.config.address();
    let identity = pawl_transport::join(invitation, key, node.name, node.listen, address).await;
    enrolment.finish(&identity.map_err(explain_refusal)?)?;
    fs::remove_file(&key_path).map_err(Error::io("remove", &key_path))
}

/// Gets a node that is not running a new certificate, from the member that has issued `token`.
pub async fn renew(directory: &Directory, token: &str) -> Result {
    let invitation = token.parse::<Invitation>().explain()?;
    let identity = directory.identity()?;
    let config = directory.config()?;
    let _lock = directory.lock()?;
    let renewed =
        pawl_transport::rejoin(invitation, &identity, config.listen, config.address()).await;
    directory.save_identity(&renewed.map_err(explain_refusal)?).explain()
}

/// Adds the next step to the failure of redeeming an invite.
fn explain_refusal(error: TransportError) -> Error {
    let sponsor_is_away = "the node that has issued the invite must be running there, and UDP must reach it. \
                           If that node is gone, get a new invite with `pawl invite` on a full member";
    match error {
        TransportError::Silent(_) => Error::temporary(format_args!("{error}; {sponsor_is_away}")),
        TransportError::Foreign(_) => failed!("{error}; {sponsor_is_away}"),
        TransportError::Removed => failed!(
            "{error}, and its key is shut out for good; `pawl join` in a new directory makes a new node"
        ),
        _ => Error::failed(error),
    }
}

struct Enrolment<'a> {
    directory: &'a Directory,
    text: String,
    config: Config,
    _lock: DirectoryLock,
}

impl<'a> Enrolment<'a> {
    fn begin(directory: &'a Directory, node: &NewNode) -> Result<Self> {
        let text = Config::template(node.listen, node.advertise.as_deref(), node.http);
        let config = Config::parse(&text).map_err(Error::usage)?;
        create_directory(directory.path()).explain()?;
        let lock = directory.lock()?;
        // Data that has lost its identity belongs to some cluster, and not to a new one.
        if directory.is_node() || directory.has_data() {
            bail!(
                "{:?} already holds a node; start it with `{}`, or use another --dir",
                directory.path(),
                directory.start_command()
            );
        }
        if fs::read(directory.config_path()).is_ok_and(|old| old != text.as_bytes()) {
            bail!(
                "{:?} would be overwritten; move it aside, and add its settings to the new one before starting the node",
                directory.config_path()
            );
        }
        Ok(Self { directory, text, config, _lock: lock })
    }

    fn finish(self, identity: &Identity) -> Result {
        write_file(&self.directory.config_path(), self.text.as_bytes()).explain()?;
        self.directory.save_identity(identity).explain()
    }
}
