//! What a node lets each caller ask of it.

use futures_util::future::BoxFuture;
use pawl_storage::{codec, model::VolumeId};

use super::Host;
use crate::{
    protocol::{
        catalog::Fact,
        message::{Petition, Refusal, Renew, Request, Response},
    },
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
                return Box::pin(self.serve_cluster(from, request)).await;
            }
            let hosted = self.hosted(volume);
            // The answer is the same whether or not there is such a volume.
            if !from.is_full
                && !matches!(&hosted, Some(Ok(it)) if self.catalog.borrow().is_granted(&it.name, from.id))
            {
                let caller = self.setup.network.name_of(from.id);
                return Err(Refusal::Declined(format!("{caller} is not granted the volume")));
            }
            let volume = hosted.ok_or(Refusal::NoReplica)?.map_err(Refusal::Failed)?;
            if !from.is_full && matches!(request, Request::Reshape(_)) {
                return Err(restricted());
            }
            volume.serve(from.id, request).await
        })
    }

    fn admit(&self, application: Application) -> BoxFuture<'_, Result<bool, String>> {
        Box::pin(self.answer_applicant(application))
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
                let fact: Fact =
                    codec::decode(&fact).map_err(|it| Refusal::Malformed(it.to_string()))?;
                if !self.catalog.borrow().may_record(from.id, &fact) {
                    return Err(restricted());
                }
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
}

fn restricted() -> Refusal {
    Refusal::Declined(
        "a restricted node may not do that; run the command on a full member".to_owned(),
    )
}
