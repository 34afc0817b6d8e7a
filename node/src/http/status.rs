//! The status page: `/` for anyone, and `/status/VOL` with names for those who have a token for the volume.

use std::sync::Arc;

use axum::{
    Router,
    extract::{self, State},
    http::{HeaderMap, StatusCode, header},
    response::Response,
    routing::get,
};
use data_encoding::BASE64;
use pawl_runtime::{Access, Host, NodeStatus, Volume};
use pawl_storage::model::{Path, VolumeName};

use super::{
    failure::{Failure, Handled},
    html,
};
use crate::report::{self, Block, comma_separated};

pub fn routes(host: Arc<Host>) -> Router {
    let routes = Router::new().route("/", get(overview)).route("/status/{volume}", get(with_names));
    routes.with_state(host)
}

async fn overview(State(host): State<Arc<Host>>) -> Response {
    let status = without_names(host.status().await);
    let links =
        status.volumes.iter().map(|it| (format!("status/{}", it.name), it.name.to_string()));
    let title = format!("Pawl on {}", status.name);
    let lead = "With a token as the password, see the names in";
    html::page(&title, &report::of(&status), lead, &Vec::from_iter(links))
}

async fn with_names(
    State(host): State<Arc<Host>>,
    extract::Path(name): extract::Path<String>,
    headers: HeaderMap,
) -> Handled {
    if let Ok(name) = name.parse() {
        host.volumes.check_entitlement(&name)?;
    }
    let name = authorize(&host, &headers, &name).await?;
    let volume = host.volumes.named(&name).await?;
    let mut whole = host.status().await;
    whole.volumes.retain(|it| it.name == name);
    let status = NodeStatus { volumes: whole.volumes.clone(), ..without_names(whole) };
    let mut blocks = report::of(&status);
    blocks.extend([conflicts(&volume).await, transactions(&volume)]);
    let links = [("..".to_owned(), "all volumes".to_owned())];
    Ok(html::page(&format!("{name} on {}", status.name), &blocks, "Back to", &links))
}

/// Accepts a token for `volume` as a bearer token or a Basic password. A browser sends the password again only to
/// these pages, which change nothing.
async fn authorize(host: &Host, headers: &HeaderMap, volume: &str) -> Handled<VolumeName> {
    let token = || match headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.to_owned()),
        (scheme, login) if scheme.eq_ignore_ascii_case("basic") => {
            let login = String::from_utf8(BASE64.decode(login.trim().as_bytes()).ok()?).ok()?;
            Some(login.split_once(':')?.1.to_owned())
        }
        _ => None,
    };
    let bearer = match token() {
        Some(token) => host.admin.authenticate(token.trim()).await?,
        None => None,
    };
    bearer.map(|it| it.volume).filter(|it| it.as_str() == volume).ok_or_else(|| {
        let advice = "give a token for this volume as the password; `pawl token create VOL --read-only` makes one";
        Failure::new(StatusCode::UNAUTHORIZED, advice).with(header::WWW_AUTHENTICATE, "Basic realm=\"Pawl\"")
    })
}

/// Removes every file name from `status`. Problems and causes can name files, so problems are only counted and causes
/// are dropped.
fn without_names(mut status: NodeStatus) -> NodeStatus {
    let count = |paths: &mut Vec<String>| match paths.len() {
        0 => {}
        1 => *paths = vec!["1 path".to_owned()],
        len => *paths = vec![format!("{len} paths")],
    };
    if let count @ 1.. = status.problems.len() {
        let hint =
            format!("`pawl status` on this node names what is wrong with it ({count} in all)");
        status.problems = vec![hint];
    }
    status.mounts.clear();
    status.failures.iter_mut().for_each(|failure| failure.cause = None);
    for volume in &mut status.volumes {
        if let Some(switch) = &mut volume.last_switch {
            switch.cause = None;
        }
        volume.replicas.iter_mut().for_each(|replica| replica.cause = None);
        volume.lock_waits.iter_mut().for_each(|lock| lock.path = None);
        volume.replicas.iter_mut().filter_map(|it| it.only.as_mut()).for_each(count);
        if let Some(local) = &mut volume.local {
            count(&mut local.imprecise);
            count(&mut local.pinned);
        }
    }
    status
}

async fn conflicts(volume: &Arc<Volume>) -> Block {
    let found = match volume.conflicts(&Access::eventual(), Path::default()).await {
        Ok(found) => found,
        Err(error) => return Block::Alarm(format!("The conflicts cannot be listed: {error}")),
    };
    let rows = found.iter().map(|it| [it.path.to_string(), comma_separated(it.nodes())]);
    Block::table(["FIRST CONFLICTS", "WRITTEN ON"], rows)
}

fn transactions(volume: &Volume) -> Block {
    let rows = volume.transactions.statuses().into_iter().map(|it| {
        let changed = comma_separated(it.changed.iter().map(|input| &input.path));
        [it.id.to_string(), it.state.to_string(), it.writes.to_string(), changed]
    });
    Block::table(["TRANSACTION", "STATE", "WRITES", "CHANGED INPUTS"], rows)
}
