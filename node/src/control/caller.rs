//! The entities that stand for whoever runs a command. The kernel says who that is, in the node's own
//! numbers, so a caller in a container is told from all others.

use std::fs;

use pawl_actors::runtime::has_ended;
use pawl_storage::model::EntityName;
use tokio::net::unix::UCred;

use crate::error::{Error, Result};

/// Adds the caller's number to `user`, `process` and `group`. Its process is the one that started it.
pub fn resolve(entity: &mut EntityName, caller: Option<UCred>) -> Result {
    // After the name, which may hold anything, come the state, the parent and the group.
    let field = |index| {
        let stat = fs::read(format!("/proc/{}/stat", caller?.pid()?)).ok()?;
        String::from_utf8_lossy(&stat)
            .rsplit(") ")
            .next()?
            .split(' ')
            .nth(index)?
            .parse()
            .ok()
            .filter(|&it| it > 0)
    };
    let number = match entity.as_str() {
        "user" => caller.map(|caller| caller.uid()),
        "process" => field(1),
        "group" => field(2),
        _ if has_ended(entity) => {
            return Err(Error::failed(format_args!("{entity} is not running on this node")));
        }
        _ => return Ok(()),
    };
    let unknown =
        || Error::failed(format_args!("the node cannot see the caller's {entity}; name an entity"));
    *entity = format!("{entity}.{}", number.ok_or_else(unknown)?).parse().map_err(Error::failed)?;
    Ok(())
}
