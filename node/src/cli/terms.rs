//! The flags that say on what terms an access is made. The comments here are their help.

use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use pawl_protocol::consistency::Consistency;
use pawl_runtime::Access;
use pawl_storage::model::{EntityName, NodeName};

use crate::copies::Copies;

#[derive(Args)]
pub struct Terms {
    /// Whose view the access belongs to: any name, or the user, process or group that runs the command
    #[arg(long, default_value_t = EntityName::machine())]
    entity: EntityName,
    /// What the access must not go back on: eventual, view, same-version, session, bounded:DURATION, strong, or a list from ryw,mr,wfr,mw
    #[arg(long, value_name = "LEVEL", default_value = "view")]
    consistency: Consistency,
    /// Use only this node's replica; it is still checked
    #[arg(long, value_name = "NODE")]
    replica: Option<NodeName>,
    /// How long to wait for a consistent replica before exit 75, or ESTALE on a mount
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_duration)]
    wait: Duration,
}

#[derive(Args)]
pub struct WriteTerms {
    #[command(flatten)]
    terms: Terms,
    /// How many replicas must hold the write durably before the command returns, or fsync on a mount
    #[arg(long, value_name = "N|all", default_value = "1")]
    copies: Copies,
}

impl From<Terms> for Access {
    fn from(Terms { entity, consistency, replica, wait }: Terms) -> Self {
        Self { entity, consistency, replica, wait, ..Self::default() }
    }
}

impl From<WriteTerms> for Access {
    fn from(WriteTerms { terms, copies }: WriteTerms) -> Self {
        Self { copies: copies.0, ..terms.into() }
    }
}
