//! Every table there is. A number is part of the stored format: it never changes, is never used
//! again, and is below 255.
//!
//! The types of a table's keys and values are declared beside the code that uses it. A table that
//! is marked as a *root* refers to chunks, so the sweep must read it. `Marks::keep_replica` does
//! that for a replica's tables, and `Client::roots` for a client's.

/// The tables of a replica, and of a checkpoint that is arriving. A checkpoint carries those below 16.
#[derive(Clone, Copy)]
pub enum ReplicaTable {
    /// What the replica holds, and knows the others to hold.
    Knowledge = 0,
    /// The stable vector.
    Stable = 1,
    /// Each writer's last update.
    Chains = 2,
    /// The updates that are not stable. A root.
    Log = 3,
    /// The cells of each object. A root.
    Objects = 4,
    /// The names that have an object.
    Names = 5,
    /// The names that have lately lost their object.
    NameTombstones = 6,
    /// The deleted objects that wait to be purged.
    ObjectTombstones = 16,
    /// The superseded bodies. A root.
    Retired = 17,
    /// The directories whose move would close a cycle.
    Overruled = 18,
    /// The names that may be in conflict.
    Contested = 19,
    /// How far a checkpoint has come.
    Transfer = 20,
    /// The groups of updates that have come in part. A root.
    Staged = 21,
    /// The history's objects. A root.
    Past = 22,
    /// The names that the history's objects have left.
    Departed = 23,
    /// The history's order and costs.
    Ages = 24,
    /// Who is sending a checkpoint.
    Sender = 25,
    /// How much of the history has given up its bodies.
    Stripped = 26,
    /// The lost replicas for which placeholder holds have been registered.
    PlaceholderHolds = 27,
}

/// The tables of a node's entities, and of its other work in a volume.
#[derive(Clone, Copy)]
pub enum ClientTable {
    /// The floor of each view.
    Floors = 0,
    /// The entries of each view.
    Entries = 1,
    /// What did not fit into each view.
    Overflows = 2,
    /// The outbox. A root.
    Outbox = 3,
    /// The peers that are paused.
    Pauses = 4,
    /// Each entity's session.
    Sessions = 5,
    /// The versions that `same-version` has fixed.
    Fixed = 6,
    /// The bodies that are kept for readers. A root.
    Retained = 7,
    /// The directories on the way to a partial replica's sections.
    AncestorCache = 8,
    /// The pinned paths.
    Pins = 9,
    /// The pending transactions. A root.
    Journal = 10,
    /// The number of the last transaction.
    Serial = 11,
    /// The removed nodes whose lost updates have been written off.
    RecoveredFrom = 12,
    /// How far the scrub has come.
    Scrub = 13,
    /// A restricted node's copy of the catalog.
    CatalogExcerpt = 14,
    /// The ceiling of each view.
    Ceilings = 15,
    /// The files whose writes through a mount could not be published.
    SavedFiles = 70,
    /// The bytes of those writes.
    SavedBlocks = 71,
    /// Whether the node's data has been restored or salvaged, so that it may have forgotten handing on a lock.
    Restored = 72,
}

/// The tables that say where a node's chunks are.
#[derive(Clone, Copy)]
pub enum ChunkTable {
    /// Each chunk's place in a pack on the disk.
    DiskIndex = 0,
    /// How far that index has come.
    DiskCursor = 1,
    /// Each chunk's place in a pack in the bucket.
    BucketIndex = 2,
    /// How much of each of those packs is used.
    BucketPacks = 3,
    /// Whether those are all that this directory has uploaded.
    BucketComplete = 40,
}
