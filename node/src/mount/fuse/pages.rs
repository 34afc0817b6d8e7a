//! Making the kernel drop its pages of a file.

use std::{fs::File, io, os::fd::AsFd, process::Command, time::Duration};

use pawl_fs::InodeId;
use tracing::warn;

use super::device::Device;
use crate::launch::run_unattended;

const TIMEOUT: Duration = Duration::from_secs(20);

/// Has the kernel write back and drop its pages of `inode`, and returns whether it has.
///
/// That waits for the pages that are being read or written, and so for this node. A thread of the node that waited for it
/// could not be killed. So another process sends the message.
pub async fn drop_pages(device: &Device, inode: InodeId) -> bool {
    let message = Device::message_to_drop_pages(inode);
    let octal = String::from_iter(message.iter().map(|byte| format!("\\{byte:03o}")));
    let send = async {
        let output =
            device.as_fd().try_clone_to_owned().map_err(|cause: io::Error| cause.to_string())?;
        let mut command = Command::new("printf");
        command.arg(octal).env("LC_ALL", "C");
        run_unattended(command, Some(File::from(output)), TIMEOUT).await
    };
    // An inode that the kernel has just forgotten has no pages.
    let is_forgotten = |ending: &str| ending.contains("No such file or directory\"");
    send.await
        .or_else(|ending| if is_forgotten(&ending) { Ok(()) } else { Err(ending) })
        .inspect_err(|ending| {
            warn!("the kernel's pages of a locked file cannot be dropped: printf {ending}")
        })
        .is_ok()
}
