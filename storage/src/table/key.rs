use crate::model::{ChunkHash, Dot, EntityName, Kind, Name, ObjectId, SectionId, Slot, WriterId};

/// A type whose bytes can be a key. Keys that are scanned by range keep their type's order.
pub trait Key: Sized {
    /// Appends the key to `out`.
    fn write(&self, out: &mut Vec<u8>);

    /// Takes the key off the front of `bytes`.
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

impl Key for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl<const N: usize> Key for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off(..N)?.try_into().ok()
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

/// Implements [`Key`] by converting to and from a type that already has it.
macro_rules! key_as {
    ($type:ty, |$this:ident| $to:expr, |$parts:pat_param| $from:expr) => {
        impl Key for $type {
            fn write(&self, out: &mut Vec<u8>) {
                let $this = self;
                $to.write(out);
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let $parts = Key::read(bytes)?;
                Some($from)
            }
        }
    };
}

key_as!(u64, |n| n.to_be_bytes(), |bytes| u64::from_be_bytes(bytes));
key_as!(WriterId, |id| id.0, |bytes| WriterId(bytes));
key_as!(SectionId, |id| id.0, |number| SectionId(number));
key_as!(ChunkHash, |hash| hash.0, |bytes| ChunkHash(bytes));
key_as!(Dot, |dot| (dot.writer, dot.counter), |(writer, counter)| Dot { writer, counter });
key_as!(ObjectId, |id| ((id.section, id.kind), id.unique), |((section, kind), unique)| ObjectId {
    section,
    kind,
    unique
});
key_as!(Slot, |slot| (slot.directory, slot.name.clone()), |(directory, name)| Slot {
    directory,
    name
});

impl Key for Kind {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes.split_off(..1)?).ok()
    }
}

/// Neither kind of name contains NUL, so it can end one without disturbing the order.
fn write_terminated(name: &[u8], out: &mut Vec<u8>) {
    out.extend(name);
    out.push(0);
}

fn read_terminated<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = bytes.iter().position(|&byte| byte == 0)?;
    Some(&bytes.split_off(..=end)?[..end])
}

impl Key for Name {
    fn write(&self, out: &mut Vec<u8>) {
        write_terminated(self.as_bytes(), out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Name::new(read_terminated(bytes)?).ok()
    }
}

impl Key for EntityName {
    fn write(&self, out: &mut Vec<u8>) {
        write_terminated(self.as_str().as_bytes(), out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        str::from_utf8(read_terminated(bytes)?).ok()?.parse().ok()
    }
}
