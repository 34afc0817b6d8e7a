//! A network that loses, repeats, delays and reorders, and that splits.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use pawl_actors::protocol::{
    home::Strong,
    message::{Call, Refusal, Request, Response},
};
use pawl_storage::{codec, model::NodeId, replica::Ledger};
use rand::Rng;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{
    node::Node,
    world::{World, index_of},
};

const TIMEOUT: Duration = Duration::from_millis(800);

pub struct Weather {
    pub loss: f64,
    pub duplication: f64,
    /// The directions in which nothing passes.
    pub cut: BTreeSet<(usize, usize)>,
}

impl Weather {
    pub fn draw(rng: &mut impl Rng) -> Self {
        let mut rate = || if rng.random_bool(0.3) { 0.0 } else { rng.random_range(0.0..0.15) };
        Self { loss: rate(), duplication: rate(), cut: BTreeSet::new() }
    }
}

/// A reply, with the ledger of the replica as it replied. Only the checkers look at that.
pub type Observed<T> = Result<(T, Ledger), Refusal>;

impl Node {
    pub async fn call<C: Call>(self: &Rc<Self>, to: NodeId, call: C) -> Observed<C::Reply> {
        let (response, ledger) = self.send(to, call.into()).await?;
        Ok((C::reply(response).unwrap(), ledger))
    }

    pub async fn send(self: &Rc<Self>, to: NodeId, request: Request) -> Observed<Response> {
        let (world, from, to) = (&self.world, self.index, index_of(to));
        if from == to {
            return Box::pin(self.serve(self.id(), request)).await;
        }
        // One that is passed on must outlast the calls that it leads to.
        let patience = if let Request::Fetch(fetch) = &request {
            TIMEOUT * [12, 4, 1][fetch.via.len()]
        } else {
            TIMEOUT
        };
        let patience =
            if world.machines[to].portion.borrow().1.cache.is_some() { patience } else { TIMEOUT };
        let may_repeat = !matches!(
            request,
            Request::Strong(Strong { write: Some(_), .. }) | Request::Certify(_)
        );
        let request = codec::encode(&request);
        world.sample(true, &request);
        let (reply, replied) = oneshot::channel();
        let duplicate = may_repeat && world.chance(world.weather.borrow().duplication);
        for reply in [Some(Some(reply)), duplicate.then_some(None)].into_iter().flatten() {
            let (world, request) = (world.clone(), request.clone());
            tokio::task::spawn_local(async move {
                let arrives = world.carry(from, to).await;
                let is_barred =
                    world.machines[to].removed.borrow().contains(&world.machines[from].id);
                let Some(target) = world.node(to).filter(|_| arrives && !is_barred) else {
                    return;
                };
                target.clone().spawn(async move {
                    sleep(target.machine().stalled_until.get().saturating_sub(world.now())).await;
                    let request = codec::decode(&request).unwrap();
                    let served = target.serve(world.machines[from].id, request).await;
                    let served =
                        served.map(|(response, ledger)| (codec::encode(&response), ledger));
                    if let (true, Some(reply)) = (world.carry(to, from).await, reply) {
                        reply.send(served).ok();
                    }
                });
            });
        }
        // A lost message looks like a slow one, so the caller learns nothing before its deadline.
        let replied = async {
            match replied.await {
                Ok(served) => served,
                Err(_) => std::future::pending().await,
            }
        };
        let (response, ledger) = timeout(patience, replied).await.unwrap_or(Err(Refusal::Late))?;
        world.sample(false, &response);
        Ok((codec::decode(&response).unwrap(), ledger))
    }
}

impl World {
    /// Takes a message's time on the way, and says whether it arrives.
    async fn carry(&self, from: usize, to: usize) -> bool {
        let straggles = self.troubled.get() && self.chance(0.03);
        self.pause(if straggles { 100..3000 } else { 1..25 }).await;
        let weather = self.weather.borrow();
        self.layout.meet(from, to)
            && !(weather.cut.contains(&(from, to)) || self.chance(weather.loss))
    }
}
