use std::{fs::File, os::unix::fs::FileExt, path::PathBuf};

use pawl_protocol::plan::Onto;
use rustix::{
    fs::{
        self, AtFlags, CWD, Dir, FallocateFlags, FileType, Mode, OFlags, RenameFlags, Stat,
        XattrFlags,
    },
    io::Errno,
};

use super::{Call, FileCall, Outcome, SLOTS, Subject, TARGET};

/// A directory, reached through the kernel.
pub struct Local {
    root: PathBuf,
    open: [Option<File>; SLOTS],
}

impl Local {
    /// The directory `root`, which is created if need be.
    pub fn new(root: PathBuf) -> Self {
        std::fs::create_dir_all(&root).unwrap();
        Self { root, open: Default::default() }
    }
}

fn outcome(stat: Stat) -> Outcome {
    let is_directory = FileType::from_raw_mode(stat.st_mode) == FileType::Directory;
    Outcome::Stat(
        stat.st_mode,
        (!is_directory).then_some((stat.st_size as u64, stat.st_nlink as u32)),
    )
}

impl Subject for Local {
    fn call(&mut self, path: &str, call: &Call) -> Result<Outcome, Errno> {
        let path = self.root.join(path);
        let open = |flags, mode| {
            fs::open(&path, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::from(mode))
        };
        match call {
            Call::Mkdir(mode) => fs::mkdir(&path, Mode::from(*mode))?,
            Call::Symlink => fs::symlink(TARGET, &path)?,
            Call::Readlink => return Ok(Outcome::of(fs::readlink(&path, [])?.as_bytes())),
            Call::Stat => return fs::lstat(&path).map(outcome),
            Call::List => {
                let names = Dir::new(open(OFlags::DIRECTORY, 0)?)?
                    .map(|found| Ok(found?.file_name().to_string_lossy().into_owned()));
                let mut names = names.collect::<Result<Vec<_>, Errno>>()?;
                names.sort();
                assert_eq!(Vec::from_iter(names.drain(..2)), [".", ".."]);
                return Ok(Outcome::Names(names));
            }
            Call::Unlink => fs::unlink(&path)?,
            Call::Rmdir => fs::rmdir(&path)?,
            Call::Link(to) => fs::linkat(CWD, &path, CWD, self.root.join(to), AtFlags::empty())?,
            Call::Rename(to, onto) => {
                let flags = match onto {
                    Onto::Anything => RenameFlags::empty(),
                    Onto::Nothing => RenameFlags::NOREPLACE,
                    Onto::Exchange => RenameFlags::EXCHANGE,
                };
                fs::renameat_with(CWD, &path, CWD, self.root.join(to), flags)?;
            }
            Call::Open(slot) => self.open[*slot] = Some(open(OFlags::RDWR, 0)?.into()),
            Call::Create(slot, mode) => {
                let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
                self.open[*slot] = Some(open(flags, *mode)?.into());
            }
        }
        Ok(Outcome::Result)
    }

    fn call_file(&mut self, slot: usize, call: &FileCall) -> Result<Outcome, Errno> {
        let file = self.open[slot].as_ref().unwrap();
        match call {
            FileCall::Read(offset, len) => {
                let mut bytes = vec![0; *len];
                let len = rustix::io::pread(file, &mut bytes, *offset)?;
                return Ok(Outcome::of(&bytes[..len]));
            }
            FileCall::Write(offset, bytes) => file.write_all_at(bytes, *offset).unwrap(),
            FileCall::Truncate(size) => fs::ftruncate(file, *size)?,
            FileCall::Punch(offset, len) => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fs::fallocate(file, punch, *offset, *len)?;
            }
            FileCall::Allocate(offset, len) => {
                fs::fallocate(file, FallocateFlags::empty(), *offset, *len)?
            }
            FileCall::Chmod(mode) => fs::fchmod(file, Mode::from(*mode))?,
            FileCall::Stat => return fs::fstat(file).map(outcome),
            FileCall::Sync => fs::fsync(file)?,
            FileCall::SetAttribute(name, value, exists) => {
                let flags =
                    exists.map(|it| if it { XattrFlags::REPLACE } else { XattrFlags::CREATE });
                fs::fsetxattr(file, *name, value, flags.unwrap_or(XattrFlags::empty()))?;
            }
            FileCall::GetAttribute(name) => {
                let mut value = [0; 64];
                let len = fs::fgetxattr(file, *name, &mut value)?;
                return Ok(Outcome::of(&value[..len]));
            }
            FileCall::RemoveAttribute(name) => fs::fremovexattr(file, *name)?,
            FileCall::Close => self.open[slot] = None,
        }
        Ok(Outcome::Result)
    }
}
