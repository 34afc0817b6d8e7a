//! Answering `close` while a mount has no node.
//!
//! Starting a program closes descriptors, and each close waits for the mount. So a supervisor that has a file open there could
//! never start the node again.

use std::fs::File;

use super::{
    device::{BUFFER_BYTES, Device},
    features::Features,
    reply::Reply,
    request::{self, Call, Request},
};

/// Bounds one round, in which programs may keep making requests.
const MAX_REQUESTS: usize = 4096;

/// Answers the closes that wait on `device`, by its handle `log`. The other requests go back to the kernel's queue, where their
/// programs can still be killed.
pub fn answer_closes(device: &Device, log: &File) {
    if !device.features.has(Features::HAS_RESEND) {
        return;
    }
    let mut buffer = vec![0; BUFFER_BYTES];
    for _ in 0..MAX_REQUESTS {
        let Ok(message) = device.read(&mut buffer) else { break };
        if let Some((header, Ok(Request::Call(Call::Close { handle, lock_owner })))) =
            request::decode(message, device.features)
            && let Some(outcome) = pawl_fs::close_without_node(log, handle, lock_owner)
        {
            device.reply(header.unique, outcome.map(|()| Reply::Done).as_ref()).ok();
        }
    }
    device.resend().ok();
}
