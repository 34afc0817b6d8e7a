//! `GET`, `HEAD`, `PUT` and `DELETE` of a path.

use std::{path::Path as LocalPath, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use headers::{AcceptRanges, ContentLength, ContentRange, HeaderMapExt, IfMatch, IfNoneMatch};
use pawl_protocol::{
    consistency::Consistency,
    plan::{Condition, FileError},
    session::Guarantees,
};
use pawl_runtime::{Access, AccessError, Failures, Volume};
use pawl_storage::{
    model::{Attributes, Content, Kind, Name, Path},
    replica::Listing,
};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Serialize;

use super::{
    budget::Budget,
    conditions::{etag, range, write_condition},
    download,
    failure::{Failure, Handled},
    request_body::RequestBody,
    upload,
};
use crate::description::{Description, kind_of};

/// An authorised request, with its path and query parsed.
pub struct Call<'a> {
    pub volume: &'a Arc<Volume>,
    pub budget: &'a Budget,
    pub failures: &'a Arc<Failures>,
    pub access: Access,
    pub path: Path,
    /// Whether the path ends with a slash, and so is a directory's.
    pub slash: bool,
    pub headers: &'a HeaderMap,
    /// A listing starts after this name.
    pub after: Option<Name>,
    pub recursive: bool,
}

#[derive(Serialize)]
struct Page {
    entries: Vec<Description>,
    /// The value of `after` for the next page, ready to be put into a query.
    next: Option<String>,
}

pub fn escape(name: &Name) -> String {
    const UNRESERVED: percent_encoding::AsciiSet =
        NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    percent_encode(name.as_bytes(), &UNRESERVED).to_string()
}

pub async fn get(call: Call<'_>, only_head: bool) -> Handled {
    if call.slash || call.path.names().is_empty() {
        return list(call).await;
    }
    let (item, download) = match call.volume.open(&call.access, call.path.clone()).await {
        Err(AccessError::File(FileError::IsADirectory(_))) => return list(call).await,
        Err(AccessError::File(error @ FileError::NotADirectory(_))) => {
            return Err(Failure::new(StatusCode::NOT_FOUND, error));
        }
        opened => opened?,
    };
    let (Kind::File, Some(content)) = (item.kind(), &item.content) else {
        let message = format!("{} is a {}", call.path, kind_of(&item).1);
        return Err(Failure::new(StatusCode::CONFLICT, message));
    };
    let tag = etag(content);
    if call.headers.typed_get::<IfMatch>().is_some_and(|it| !it.precondition_passes(&tag)) {
        let message = format!("{} has other bytes", call.path);
        return Err(Failure::new(StatusCode::PRECONDITION_FAILED, message));
    }
    let mut headers = HeaderMap::new();
    headers.typed_insert(tag.clone());
    if call.headers.typed_get::<IfNoneMatch>().is_some_and(|it| !it.precondition_passes(&tag)) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    let range = if only_head { None } else { range(call.headers, content)? };
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let part = range.clone().unwrap_or(0..content.size());
    headers.typed_insert(AcceptRanges::bytes());
    headers.typed_insert(ContentLength(part.end - part.start));
    if let Some(range) = range {
        let sent = ContentRange::bytes(range, content.size()).map_err(Failure::internal)?;
        headers.typed_insert(sent);
    }
    let disposition = format!("attachment; filename*=UTF-8''{}", escape(&item.name));
    let attachment = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, &disposition),
    ];
    let body = match content {
        _ if only_head => Body::empty(),
        Content::Inline(bytes) => bytes.slice(part.start as usize..part.end as usize).into(),
        Content::Chunked(_) | Content::Joined(_) => {
            let failures = call.failures.clone();
            let volume = call.volume.name().clone();
            let record = move |failure: &Failure| failure.record(&failures, Some(&volume));
            download::body(download, part, call.budget, record).await?
        }
    };
    Ok((status, headers, attachment, body).into_response())
}

async fn list(Call { volume, budget, access, path, after, .. }: Call<'_>) -> Handled {
    let (mut items, next) =
        volume.list(&access, path.clone(), after.map_or(Listing::First, Listing::After)).await?;
    items.sort_by(|a, b| a.name.cmp(&b.name));
    let entries = items.iter().map(|item| Ok(Description::of(&path.join(&item.name)?, item)));
    let next = if let Some(Listing::After(name)) = next { Some(escape(&name)) } else { None };
    let page = Page { entries: entries.collect::<Result<_, AccessError>>()?, next };
    let json = serde_json::to_string(&page).map_err(Failure::internal)? + "\n";
    Ok(([(header::CONTENT_TYPE, "application/json")], budget.listing(json)?).into_response())
}

/// Writes a file, or creates a directory. Whatever can be refused without the body is refused before reading it.
pub async fn put(call: Call<'_>, body: &mut RequestBody, spool_directory: &LocalPath) -> Handled {
    let Call { volume, budget, access, path, slash, headers, .. } = call;
    if headers.contains_key(header::CONTENT_RANGE) {
        let message = "a PUT brings a whole file, and cannot have a Content-Range";
        return Err(Failure::bad_request(message));
    }
    let condition = write_condition(headers);
    let is_conditional = condition.asks_anything();
    if slash {
        if is_conditional || !body.next_piece().await?.is_empty() {
            return Err(Failure::bad_request(
                "a path that ends with a slash is a directory, and takes no bytes or conditions",
            ));
        }
        volume.mkdir_all(&access, path, Attributes::default()).await?;
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    if is_conditional && !body.is_small() {
        check_early(volume, &access, &path, &condition).await?;
    }
    let (content, lease) = upload::receive(volume, body, budget, spool_directory).await?;
    let mut reply = HeaderMap::new();
    reply.typed_insert(etag(&content));
    let target = ((path, Kind::File), condition);
    let replaced = volume.put_if(&access, target, (content, lease), Attributes::default()).await?;
    Ok((if replaced { StatusCode::NO_CONTENT } else { StatusCode::CREATED }, reply).into_response())
}

/// Fails if `condition` is not met now (RFC 9110, section 13.2.1). The write checks it again.
async fn check_early(
    volume: &Volume,
    access: &Access,
    path: &Path,
    condition: &Condition,
) -> Handled<()> {
    // This read needs a replica that is as new as the one that the write would need.
    let consistency = match access.consistency {
        Consistency::Session(asked) => Consistency::Session(Guarantees {
            read_your_writes: asked.monotonic_writes,
            monotonic_reads: asked.writes_follow_reads,
            ..asked
        }),
        other => other,
    };
    let found = match volume.stat(&Access { consistency, ..access.clone() }, path.clone()).await {
        Err(AccessError::File(FileError::NotFound(_))) => None,
        found => Some(found?),
    };
    if !condition.is_met_by(found.as_ref()) {
        return Err(AccessError::File(FileError::Unmet(path.clone())).into());
    }
    Ok(())
}

pub async fn delete(call: Call<'_>) -> Handled {
    let Call { volume, access, path, slash, headers, recursive, .. } = call;
    if slash && volume.stat(&access, path.clone()).await?.kind() != Kind::Directory {
        return Err(AccessError::from(FileError::NotADirectory(path)).into());
    }
    match volume.remove_if(&access, path.clone(), write_condition(headers)).await {
        Err(AccessError::File(FileError::NotEmpty(_))) if recursive => {
            volume.remove_all(&access, path).await?
        }
        removed => removed?,
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}
