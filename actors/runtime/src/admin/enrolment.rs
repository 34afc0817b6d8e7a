//! Letting nodes in.

use pawl_protocol::{
    catalog::{Catalog, Fact, Member},
    message::Invite,
};
use tracing::warn;

use super::Admin;
use crate::{
    catalog::TIMEOUT,
    error::{
        access::AccessError,
        admin::{AdminError, Result},
    },
    network::{Application, invite::InviteError},
    tasks::threads::blocking,
};

const MAX_NODES: usize = 1024;

impl Admin {
    /// Issues an invite. An invite is redeemed at its issuer, so a node that cannot be dialled asks another to issue it.
    pub async fn invite(&self, terms: Invite) -> Result<String> {
        self.catalog.require_membership()?;
        if !self.catalog.is_full() {
            return Err(AdminError::Restricted);
        }
        for volume in terms.only.iter().flatten() {
            self.volumes.named(volume).await?;
        }
        if self.setup.address.is_empty() {
            let token = self.catalog.ask_full_member(terms, TIMEOUT).await;
            return token.map_err(AdminError::ProxiedWrite);
        }
        let setup = self.setup.clone();
        let issue =
            move || setup.invites.issue(setup.network.identity(), setup.address.clone(), terms);
        Ok(blocking(issue).await?.to_string())
    }

    /// Lets an applicant in. Returns whether it is a full member. A refusal is read on the applicant's machine, where
    /// "this node" would mean the applicant, so the text names the sponsor.
    pub(crate) async fn answer_applicant(&self, application: Application) -> Result<bool, String> {
        let sponsor = &self.setup.network.identity().name;
        self.enrol(application).await.map_err(|error| match error {
            AdminError::Access(AccessError::Expelled) => format!(
                "the invite is from {sponsor}, which is no longer in the cluster; get a new one with `pawl invite` on a full member"
            ),
            AdminError::NodeExists(_) | AdminError::TooMany(..) | AdminError::Invite(InviteError::Unknown | InviteError::Expired | InviteError::Used) => {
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

    /// An applicant that is already a member stays full or restricted, and keeps its grants.
    async fn enrol(&self, application: Application) -> Result<bool> {
        let Application { secret, name, address, key, .. } = application;
        self.catalog.require_membership()?;
        let id = key.node_id();
        let invites = self.setup.invites.clone();
        let _turn = self.catalog.administration.lock().await;
        let (terms, invites) =
            blocking(move || invites.check(&secret, id).map(|terms| (terms, invites))).await?;
        let catalog = self.catalog.catalog_with(|_| true).await?;
        let known = catalog.nodes.get(&id);
        if known.is_none() && catalog.node_named(&name).is_some() {
            return Err(AdminError::NodeExists(name));
        } else if known.is_none() && catalog.nodes.len() >= MAX_NODES {
            return Err(AdminError::TooMany(MAX_NODES, "nodes"));
        }
        blocking(move || invites.spend(&secret, id)).await?;
        let is_restricted = known.map_or(terms.only.is_some(), |member| member.is_restricted);
        if known.is_none() {
            for volume in terms.only.into_iter().flatten() {
                self.catalog.amend(Fact::Grant(volume, id).record()).await?;
            }
        }
        let http = known.and_then(|member| member.http.clone());
        let fact = Fact::Node(id, Member { name, address: address.clone(), http, is_restricted });
        let is_applied = |it: &Catalog| it.nodes.get(&id).is_some_and(|it| it.address == address);
        self.catalog.announce(fact.record(), is_applied).await?;
        Ok(!is_restricted)
    }
}
