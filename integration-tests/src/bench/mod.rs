//! The benchmark. `docs/performance.md` describes its method.

mod distance;
mod load;
mod locality;
mod locks;
mod peers;
mod scale;
mod switching;
mod systems;
mod table;
mod transactions;
mod views;
mod work;

pub use self::{
    distance::distance,
    load::load,
    locality::{locality, received_by_replicas},
    locks::locks,
    peers::peers,
    scale::scale,
    switching::switching,
    systems::isolate,
    table::Table,
    transactions::transactions,
    views::views,
};
use crate::cluster::Cluster;

/// How to measure.
pub struct Options {
    /// The `pawl` program.
    pub pawl: String,
    /// How often each thing is measured.
    pub runs: u64,
    /// Whether to leave out the peers.
    pub alone: bool,
    /// The sizes of volume to measure at.
    pub files: Vec<u64>,
    /// Where to draw the experiment on switching.
    pub plot: Option<std::path::PathBuf>,
}

impl Options {
    /// A cluster with default settings, and the volume `data` on `replicas`.
    fn cluster(&self, nodes: &str, replicas: &str) -> Cluster {
        Cluster::empty(&self.pawl, "").with(nodes, replicas)
    }
}
