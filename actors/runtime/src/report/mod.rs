//! What a node reports: the shapes of its status, its failed requests, and its metrics. `status` works out the contents.

pub(crate) mod failures;
pub(crate) mod metrics;
pub(crate) mod shapes;
pub(crate) mod transactions;
