//! The entities `user`, `process` and `group`, which stand for whoever runs a command. The kernel gives the caller's
//! ids in the node's namespace, so a caller in a container is distinct from all others.

use std::fs;

use pawl_runtime::has_ended;
use pawl_storage::model::EntityName;
use tokio::net::unix::UCred;

use crate::error::{Error, Result, bail, failed};

/// Appends the caller's id to the entities `user`, `process` and `group`. `process` means the command's parent.
pub fn resolve(entity: &mut EntityName, caller: Option<UCred>) -> Result {
    // In `stat`, the name may hold anything, and is followed by the state, the parent and the process group.
    let field = |index| {
        let stat = fs::read(format!("/proc/{}/stat", caller?.pid()?)).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let after_name = stat.rsplit(") ").next()?;
        after_name.split(' ').nth(index)?.parse().ok().filter(|&it| it > 0)
    };
    let number = match entity.as_str() {
        "user" => caller.map(|caller| caller.uid()),
        "process" => field(1),
        "group" => field(2),
        _ if has_ended(entity) => bail!("{entity} is not running on this node"),
        _ => return Ok(()),
    };
    let unknown = || failed!("the node cannot see the caller's {entity}; name an entity");
    *entity = format!("{entity}.{}", number.ok_or_else(unknown)?).parse().map_err(Error::failed)?;
    Ok(())
}
