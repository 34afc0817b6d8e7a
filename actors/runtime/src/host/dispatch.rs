//! Hands each request of another node to the part that answers it, after checking the caller's rights.

use futures_util::future::BoxFuture;
use pawl_protocol::{
    catalog::Fact,
    message::{ProxiedWrite, Refusal, Renew, Request, Response},
    planted::Bug,
};
use pawl_storage::{codec, model::VolumeId};

use super::Host;
use crate::{
    network::{Application, Handler, Peer, identity::PublicKey},
    server::Served,
    volume::Volume,
};

impl Handler for Host {
    fn serve(
        &self,
        from: Peer,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Served<Response>> {
        Box::pin(async move {
            if volume == VolumeId::SYSTEM {
                return Box::pin(self.serve_cluster(from, request)).await;
            }
            let hosted = self.volumes.get(volume);
            let is_granted = |it: &Volume| self.catalog.current().is_granted(&it.name, from.id);
            // The answer is the same whether or not there is such a volume.
            if !from.is_full && !matches!(&hosted, Some(Ok(it)) if is_granted(it)) {
                let caller = self.setup.network.name_of(from.id);
                return Err(Refusal::Declined(format!("{caller} is not granted the volume")));
            }
            let volume = hosted.ok_or(Refusal::NoReplica)?.map_err(Refusal::Failed)?;
            if !from.is_full && matches!(request, Request::Reshape(_)) {
                return Err(restricted());
            }
            match request {
                Request::HandOver(call) => {
                    self.admin.serve_hand_over(volume, call).await.map(Response::HandOver)
                }
                Request::Reshape(call) => {
                    self.admin.serve_reshape(volume, call).await.map(Response::Reshape)
                }
                request => volume.serve(from.id, request).await,
            }
        })
    }

    fn admit(&self, application: Application) -> BoxFuture<'_, Result<bool, String>> {
        Box::pin(self.admin.answer_applicant(application))
    }
}

impl Host {
    async fn serve_cluster(&self, from: Peer, request: Request) -> Served<Response> {
        let failed = |error: &dyn ToString| Refusal::Failed(error.to_string());
        Ok(match request {
            Request::FetchExcerpt(fetch) => {
                Response::FetchExcerpt(self.catalog.serve_excerpt(from.id, fetch).await?)
            }
            Request::Renew(Renew(key)) if PublicKey(key).node_id() == from.id => {
                let certificate =
                    self.setup.network.identity().certify(&PublicKey(key), from.is_full);
                Response::Renew(certificate.map_err(|it| failed(&it))?)
            }
            Request::ProxiedWrite(ProxiedWrite(fact)) if self.catalog.is_full() => {
                let fact: Fact =
                    codec::decode(&fact).map_err(|it| Refusal::Malformed(it.to_string()))?;
                if !self.catalog.current().may_record(from.id, &fact)
                    && !Bug::TrustProxiedWrites.is_planted()
                {
                    return Err(restricted());
                }
                let written = self.catalog.announce(fact.record(), |_| true).await;
                Response::ProxiedWrite(written.map_err(|it| failed(&it))?)
            }
            _ if !from.is_full => return Err(restricted()),
            Request::Invite(terms) if !self.setup.address.is_empty() => {
                Response::Invite(self.admin.invite(terms).await.map_err(|it| failed(&it))?)
            }
            Request::Flush(_) => Response::Flush(self.admin.flush().await),
            request => self.catalog.system.serve(from.id, request).await?,
        })
    }
}

fn restricted() -> Refusal {
    let reason = "a restricted node may not do that; run the command on a full member";
    Refusal::Declined(reason.to_owned())
}
