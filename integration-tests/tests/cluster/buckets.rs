//! Buckets that are slow, away or shared with a copy of the node.
