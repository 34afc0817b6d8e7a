//! What a node lets each caller ask of it.

use futures_util::future::BoxFuture;
use pawl_storage::{
    codec,
    model::{NodeId, VolumeId},
};

use super::{Host, fact::Fact};
use crate::{
    protocol::message::{Petition, Refusal, Renew, Request, Response},
    transport::{Application, Handler, Peer, PublicKey},
};

impl Handler for Host {
    fn serve(
        &self,
        from: Peer,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>> {
        Box::pin(async move {
            if volume == VolumeId::SYSTEM {
                return self.serve_cluster(from, request).await;
            }
            let volume = self.hosted(volume).ok_or(Refusal::NoReplica)?.map_err(Refusal::Failed)?;
            if !from.is_full && !self.catalog.borrow().is_granted(&volume.name, from.id) {
                return Err(Refusal::Declined("the caller is not granted the volume".to_owned()));
            }
            if !from.is_full && matches!(request, Request::Reshape(_)) {
                return Err(restricted());
            }
            volume.serve(from.id, request).await
        })
    }

    fn admit(&self, application: Application) -> BoxFuture<'_, Result<bool, String>> {
        Box::pin(async move { self.enrol(application).await.map_err(|error| error.to_string()) })
    }
}

impl Host {
    async fn serve_cluster(&self, from: Peer, request: Request) -> Result<Response, Refusal> {
        let failed = |error: &dyn ToString| Refusal::Failed(error.to_string());
        Ok(match request {
            Request::Brief(brief) => Response::Brief(self.brief(from.id, brief).await?),
            Request::Renew(Renew(key)) if PublicKey(key).node_id() == from.id => Response::Renew(
                self.setup
                    .network
                    .identity()
                    .certify(&PublicKey(key), from.is_full)
                    .map_err(|it| failed(&it))?,
            ),
            Request::Petition(Petition(fact)) if self.is_full() => {
                let fact = codec::decode(&fact)
                    .ok()
                    .filter(|fact| self.may_record(from.id, fact))
                    .ok_or_else(restricted)?;
                Response::Petition(
                    self.announce(fact.record(), |_| true).await.map_err(|it| failed(&it))?,
                )
            }
            _ if !from.is_full => return Err(restricted()),
            Request::Invite(terms) if !self.setup.address.is_empty() => {
                Response::Invite(self.invite(terms).await.map_err(|it| failed(&it))?)
            }
            Request::Flush(_) => Response::Flush(self.flush().await),
            request => self.system.serve(from.id, request).await?,
        })
    }

    /// A restricted node may say where it is, and record what its part in a volume has led to.
    fn may_record(&self, node: NodeId, fact: &Fact) -> bool {
        let catalog = self.catalog.borrow();
        match fact {
            Fact::Node(id, member) => {
                *id == node
                    && member.is_restricted
                    && catalog.node_named(&member.name).is_none_or(|other| other == node)
            }
            Fact::Reshaped(volume, id, _) => *id == node && catalog.is_granted(volume, node),
            Fact::Section(volume, _) | Fact::Home(volume, _) => catalog.is_granted(volume, node),
            _ => false,
        }
    }
}

fn restricted() -> Refusal {
    Refusal::Declined(
        "a restricted node may not do that; run the command on a full member".to_owned(),
    )
}
