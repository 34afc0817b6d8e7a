//! POSIX access control lists.
//!
//! An ACL is an extended attribute, in the form that Linux gives it. It must not open a file to anyone when a merge, a rescue or
//! a copy separates it from the mode. Two rules see to that:
//!
//! - The stored mode allows only what is safe without the ACL. The group bits that `stat` shows are the ACL's mask, and are not stored.
//! - The upper bits of the stored mode are a *seal*, which is derived from the ACL. The ACL counts only under its own seal.
//!
//! Every seal has the same number of ones. Concurrent modes merge to the bits that they share, so merging a sealed mode with
//! any mode that has another seal, or none, leaves no seal. The file is then as closed as its stored mode says.

use bytes::Bytes;

use super::{Kind, Object, ids::digest};

/// The permission, set-id and sticky bits of a stored mode. The rest is the seal.
pub const PERMISSION_BITS: u32 = 0o7777;
const SEAL_ONES: u32 = (!PERMISSION_BITS).count_ones() / 2;

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;

// Whom an entry is for.
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// An access control list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl(Vec<AclEntry>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AclEntry {
    tag: u16,
    rights: u16,
    id: u32,
}

impl Acl {
    /// The name of the attribute that has an object's own ACL.
    pub const ACCESS: &[u8] = b"system.posix_acl_access";
    /// The name of the attribute that has the ACL which a directory passes on.
    pub const DEFAULT: &[u8] = b"system.posix_acl_default";

    /// Decodes the value of such an attribute. Returns `None` unless it is a whole ACL.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        let entry = |&[t0, t1, r0, r1, id @ ..]: &[u8; ENTRY_BYTES]| AclEntry {
            tag: u16::from_le_bytes([t0, t1]),
            rights: u16::from_le_bytes([r0, r1]),
            id: u32::from_le_bytes(id),
        };
        let acl = Self(entries.iter().map(entry).collect());
        let count = |tag| acl.0.iter().filter(|entry| entry.tag == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let is_whole = [OWNER, GROUP, OTHERS].map(count) == [1; 3]
            && (named.min(1)..=1).contains(&count(MASK))
            && 3 + named + count(MASK) == acl.0.len()
            && acl.0.is_sorted_by_key(|entry| entry.tag)
            && acl.0.iter().all(|entry| entry.rights <= 0o7);
        is_whole.then_some(acl)
    }

    /// The value of its attribute.
    pub fn encode(&self) -> Bytes {
        let mut bytes = VERSION.to_vec();
        for AclEntry { tag, rights, id } in &self.0 {
            bytes.extend(
                tag.to_le_bytes().into_iter().chain(rights.to_le_bytes()).chain(id.to_le_bytes()),
            );
        }
        bytes.into()
    }

    /// The ACL that counts for an object, given its stored `mode` and the `value` of its attribute.
    pub fn in_force(mode: u32, value: Option<&Bytes>) -> Option<Self> {
        let acl = Self::decode(value.filter(|_| Self::is_sealed(mode))?)?;
        (acl.stored_mode(mode) == mode).then_some(acl)
    }

    /// Whether a stored `mode` has a seal.
    pub fn is_sealed(mode: u32) -> bool {
        (mode & !PERMISSION_BITS).count_ones() == SEAL_ONES
    }

    /// The ACL that `directory` passes on, if it has one.
    pub fn default_of(directory: &Object) -> Option<Self> {
        Self::decode(&directory.extended.get(&Bytes::from_static(Self::DEFAULT))?.winner()?.value)
    }

    /// The stored mode and the extended attributes of a new object that asks for `mode`, in a directory that passes on this ACL.
    pub fn pass_on(&self, kind: Kind, mode: u32) -> (u32, Vec<(Bytes, Bytes)>) {
        if kind == Kind::Symlink {
            return (mode, Vec::new());
        }
        let own = self.with_mode(self.shown_mode(0) & mode);
        let access = own.is_extended().then(|| (Self::ACCESS.into(), own.encode()));
        let default = (kind == Kind::Directory).then(|| (Self::DEFAULT.into(), self.encode()));
        (own.stored_mode(mode), access.into_iter().chain(default).collect())
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// This ACL after a `chmod` to `mode`.
    #[must_use]
    pub fn with_mode(&self, mode: u32) -> Self {
        let mut changed = self.clone();
        for (tag, shift) in self.mode_classes() {
            let entries = changed.0.iter_mut().filter(|entry| entry.tag == tag);
            entries.for_each(|entry| entry.rights = (mode >> shift & 0o7) as u16);
        }
        changed
    }

    /// The mode that `stat` shows, with the set-id and sticky bits of `mode`.
    pub fn shown_mode(&self, mode: u32) -> u32 {
        let classes = self.mode_classes().map(|(tag, shift)| self.common_rights(&[tag]) << shift);
        mode & 0o7000 | classes.into_iter().sum::<u32>()
    }

    /// The mode to store with it, with the set-id and sticky bits of `mode`.
    pub fn stored_mode(&self, mode: u32) -> u32 {
        if !self.is_extended() {
            return self.shown_mode(mode);
        }
        // A named user may be in the group or among the others, and a named group among the others.
        let group = self.common_rights(&[GROUP, MASK, NAMED_USER]);
        let has_named = self.0.len() > 4;
        let others = self.common_rights(if has_named {
            &[OTHERS, MASK, NAMED_USER, NAMED_GROUP]
        } else {
            &[OTHERS]
        });
        self.seal() | mode & 0o7000 | self.common_rights(&[OWNER]) << 6 | group << 3 | others
    }

    /// The entries that the three digits of a mode stand for, each with the digit's shift.
    fn mode_classes(&self) -> [(u16, u32); 3] {
        [(OWNER, 6), (if self.is_extended() { MASK } else { GROUP }, 3), (OTHERS, 0)]
    }

    /// The rights that all entries with one of the `tags` give.
    fn common_rights(&self, tags: &[u16]) -> u32 {
        let entries = self.0.iter().filter(|entry| tags.contains(&entry.tag));
        entries.fold(0o7, |common, entry| common & u32::from(entry.rights))
    }

    fn seal(&self) -> u32 {
        let mut hash: [u8; 16] = digest(&self.encode());
        loop {
            let seal = u32::from_le_bytes([hash[0], hash[1], hash[2], hash[3]]) & !PERMISSION_BITS;
            if Self::is_sealed(seal) {
                return seal;
            }
            hash = digest(&hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn acl([owner, user, group, named_group, mask, others]: [u16; 6]) -> Acl {
        let all = [
            (OWNER, owner),
            (NAMED_USER, user),
            (GROUP, group),
            (NAMED_GROUP, named_group),
            (MASK, mask),
            (OTHERS, others),
        ];
        Acl(all.map(|(tag, rights)| AclEntry { tag, rights, id: 7 }).into())
    }

    #[test]
    fn an_acl_counts_only_under_the_mode_that_was_stored_with_it() {
        let (shared, other) = (acl([6, 4, 0, 0, 4, 0]), acl([6, 6, 0, 0, 6, 0]));
        let (mode, value) = (shared.stored_mode(0o2000), shared.encode());
        assert_eq!((mode & PERMISSION_BITS, shared.shown_mode(mode)), (0o2600, 0o2640));
        assert_eq!(Acl::in_force(mode, Some(&value)), Some(shared));
        for merged in [mode & 0o2600, mode & other.stored_mode(0o2000), other.stored_mode(0o2000)] {
            assert_eq!(Acl::in_force(merged, Some(&value)), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(0), cases: 4000, ..Default::default() })]

        #[test]
        fn the_stored_mode_gives_nobody_more_than_the_acl(rights in proptest::array::uniform6(0..8u16)) {
            let [_, user, group, named_group, mask, others] = rights.map(u32::from);
            let mode = acl(rights).stored_mode(0);
            for given in [group & mask, user & mask] {
                prop_assert_eq!(mode >> 3 & 0o7 & !given, 0);
            }
            for given in [others, user & mask, named_group & mask] {
                prop_assert_eq!(mode & 0o7 & !given, 0);
            }
        }

        #[test]
        fn a_mangled_acl_is_refused_or_comes_back_whole(
            changes in vec((0..52usize, 0..40u8), 0..3),
            len in prop_oneof![Just(52usize), 0..52usize],
        ) {
            let mut bytes = acl([6, 4, 0, 5, 4, 0]).encode().to_vec();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            if let Some(acl) = Acl::decode(&bytes[..len]) {
                prop_assert_eq!(&acl.encode()[..], &bytes[..len]);
                prop_assert_eq!(acl.with_mode(0o751).shown_mode(0), 0o751);
            }
        }
    }
}
