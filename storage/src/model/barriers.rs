//! Who can reach a directory, as far as the directories on its path decide that.

use serde::{Deserialize, Serialize};

use super::Permissions;

/// The bits that let the group and others enter a directory.
const ENTRY_BITS: u32 = 0o011;

/// The directories on a path that some users cannot enter. Each is given by its owner, its group and its entry bits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Barriers(Vec<Permissions>);

impl Barriers {
    /// The barriers of a path that is open to everyone.
    pub const NONE: &Self = &Self(Vec::new());

    /// The barriers among `directories`.
    pub fn among(directories: impl IntoIterator<Item = Permissions>) -> Self {
        let mut barriers = Self::default();
        for directory in directories {
            let barrier = Permissions { mode: directory.mode & ENTRY_BITS, ..directory };
            if barrier.mode != ENTRY_BITS && !barriers.imply(barrier) {
                barriers.0.push(barrier);
            }
        }
        barriers
    }

    /// Whether the path is open to everyone.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether everyone who passes these barriers is known to pass `others` too.
    pub fn cover(&self, others: &Self) -> bool {
        others.0.iter().all(|&barrier| self.imply(barrier))
    }

    /// The barriers in `self` that are not on the path to `source`, or that are `recent` there.
    #[must_use]
    pub fn new_since(&self, source: &Self, recent: &Self) -> Self {
        let is_new = |barrier: &Permissions| !source.imply(*barrier) || recent.imply(*barrier);
        Self(self.0.iter().copied().filter(is_new).collect())
    }

    /// `permissions`, less all that they give to users who cannot pass these barriers.
    pub fn narrow(&self, permissions: Permissions) -> Permissions {
        self.0.iter().copied().fold(permissions, Permissions::behind)
    }

    fn imply(&self, barrier: Permissions) -> bool {
        self.0.iter().any(|&own| {
            // Root passes every barrier.
            let owner = if own.owner.unwrap_or(0) == 0 { barrier.owner } else { own.owner };
            !Permissions { owner, ..own }.exceeds(barrier)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(directories: &[(u32, u32, u32)]) -> Barriers {
        Barriers::among(directories.iter().map(|&(mode, owner, group)| Permissions {
            mode,
            owner: Some(owner),
            group: Some(group),
        }))
    }

    #[test]
    fn a_path_covers_another_only_if_it_is_known_to_admit_nobody_else() {
        let (public, home, team) =
            (path(&[(0o711, 1, 1)]), path(&[(0o700, 1, 1)]), path(&[(0o750, 1, 5)]));
        assert!(public.is_empty() && home.cover(&public) && !public.cover(&home));
        assert!(home.cover(&team) && !team.cover(&home));
        assert!(!team.cover(&path(&[(0o750, 1, 6)])) && !home.cover(&path(&[(0o700, 2, 1)])));
        assert!(path(&[(0o700, 0, 0)]).cover(&home));
        assert_eq!(path(&[(0o700, 1, 1), (0o755, 2, 2), (0o500, 1, 3)]), home);
    }
}
