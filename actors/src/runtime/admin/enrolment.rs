//! Letting nodes in.

use tracing::warn;

use super::amending::TIMEOUT;
use crate::{
    protocol::{
        catalog::{Fact, Member},
        message::Invite,
    },
    runtime::{AccessError, AdminError, Host, blocking},
    transport::{Application, InviteError},
};

const MAX_NODES: usize = 1024;

impl Host {
    /// A token with which nodes can join. They redeem it at the node that has issued it, so one that cannot be dialled asks another.
    pub async fn invite(&self, terms: Invite) -> Result<String, AdminError> {
        if self.setup.network.is_expelled() {
            return Err(AccessError::Expelled.into());
        }
        if !self.is_full() {
            return Err(AdminError::Restricted);
        }
        for volume in terms.only.iter().flatten() {
            self.volume(volume).await?;
        }
        if self.setup.address.is_empty() {
            return self.ask_full_member(terms, TIMEOUT).await.map_err(AdminError::Petition);
        }
        let (identity, invites, address) = (
            self.setup.network.identity().clone(),
            self.setup.invites.clone(),
            self.setup.address.clone(),
        );
        Ok(blocking(move || invites.issue(&identity, address, terms)).await?.to_string())
    }

    /// Lets an applicant in, and says whether as a full member. A refusal is read on the applicant's machine, where
    /// "this node" would be taken for that one.
    pub(crate) async fn answer_applicant(&self, application: Application) -> Result<bool, String> {
        let sponsor = &self.setup.network.identity().name;
        self.enrol(application).await.map_err(|error| match error {
            AdminError::Access(AccessError::Expelled) => format!(
                "the invite is from {sponsor}, which is no longer in the cluster; get a new one with `pawl invite` on a full member"
            ),
            AdminError::NodeExists(_)
            | AdminError::TooMany(..)
            | AdminError::Invite(InviteError::Unknown | InviteError::Expired | InviteError::Used) => {
                error.to_string()
            }
            _ => {
                warn!("cannot let a node join: {error}");
                format!(
                    "the invite is from {sponsor}, which cannot let a node join now; see its log and `pawl status` there, or get an invite from another full member"
                )
            }
        })
    }

    /// An applicant that is a member already stays what it is.
    async fn enrol(
        &self,
        Application { secret, name, address, key, .. }: Application,
    ) -> Result<bool, AdminError> {
        if self.setup.network.is_expelled() {
            return Err(AccessError::Expelled.into());
        }
        let (id, invites) = (key.node_id(), self.setup.invites.clone());
        let _turn = self.administration.lock().await;
        let (terms, invites) =
            blocking(move || invites.check(&secret, id).map(|terms| (terms, invites))).await?;
        let catalog = self.catalog_with(|_| true).await?;
        let known = catalog.nodes.get(&id);
        if known.is_none() && catalog.node_named(&name).is_some() {
            return Err(AdminError::NodeExists(name));
        } else if known.is_none() && catalog.nodes.len() >= MAX_NODES {
            return Err(AdminError::TooMany(MAX_NODES, "nodes"));
        }
        blocking(move || invites.spend(&secret, id)).await?;
        let is_restricted = known.map_or(terms.only.is_some(), |member| member.is_restricted);
        for volume in terms.only.into_iter().flatten().filter(|_| known.is_none()) {
            self.amend(Fact::Grant(volume, id).record()).await?;
        }
        let http = known.and_then(|member| member.http.clone());
        let fact = Fact::Node(id, Member { name, address: address.clone(), http, is_restricted });
        self.announce(fact.record(), |catalog| {
            catalog.nodes.get(&id).is_some_and(|member| member.address == address)
        })
        .await?;
        Ok(!is_restricted)
    }
}
