//! Asking before a step that cannot be undone.

use std::io::{self, IsTerminal};

use super::output::note;
use crate::error::{Error, Result};

/// Fails unless the person at the terminal says yes to `question`. Without a terminal nobody can, so the
/// command needs `--yes`.
pub fn confirm(question: &str) -> Result {
    if !io::stdin().is_terminal() {
        return Err(Error::usage(
            "this cannot be undone, and there is no terminal to ask on; add --yes to go ahead",
        ));
    }
    note(format_args!("This cannot be undone. {question} [y/N]"));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).map_err(Error::io("read", "-".as_ref()))?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::failed("nothing was changed")),
    }
}
