//! `GET`, `HEAD`, `PUT` and `DELETE` of a path.

use std::{path::Path as LocalPath, sync::Arc};

use axum::{
    body::Body,
    http::{
        HeaderMap, StatusCode,
        header::{
            ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG,
        },
    },
    response::{AppendHeaders, IntoResponse},
};
use pawl_actors::{
    protocol::{
        consistency::Consistency,
        plan::{Condition, FileError},
        session::Guarantees,
    },
    runtime::{Access, AccessError, Failures, Volume},
};
use pawl_storage::{
    model::{Attributes, Content, Kind, Name, Path},
    replica::Listing,
};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Serialize;

use super::{
    budget::Budget,
    conditions::{condition, etag, range},
    download,
    failure::{Failure, Handled},
    request_body::RequestBody,
    upload,
};
use crate::description::{Description, kind_of};

/// A request that is allowed.
pub struct Call<'a> {
    pub volume: &'a Arc<Volume>,
    pub budget: &'a Budget,
    pub failures: &'a Arc<Failures>,
    pub access: Access,
    pub path: Path,
    /// Whether the path ends with a slash, and so is a directory's.
    pub slash: bool,
    pub headers: &'a HeaderMap,
    /// The name that a page of a listing follows.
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
    let opened = match call.slash || call.path.names().is_empty() {
        true => return list(call).await,
        false => call.volume.open(&call.access, call.path.clone()).await,
    };
    let (item, download) = match opened {
        Err(AccessError::File(FileError::IsADirectory(_))) => return list(call).await,
        Err(AccessError::File(error @ FileError::NotADirectory(_))) => {
            return Err(Failure::new(StatusCode::NOT_FOUND, error));
        }
        opened => opened?,
    };
    let (Kind::File, Some(content)) = (item.kind(), &item.content) else {
        return Err(Failure::new(
            StatusCode::CONFLICT,
            format_args!("{} is a {}", call.path, kind_of(&item).1),
        ));
    };
    let (condition, tag, size) = (condition(call.headers), (ETAG, etag(content)), content.size());
    if condition.any_of.is_some_and(|tags| !tags.include(Some(&item))) {
        return Err(Failure::new(
            StatusCode::PRECONDITION_FAILED,
            format_args!("{} has other bytes", call.path),
        ));
    }
    if condition.none_of.is_some_and(|tags| tags.include(Some(&item))) {
        return Ok((StatusCode::NOT_MODIFIED, [tag]).into_response());
    }
    let part = if only_head { None } else { range(call.headers, content)? };
    let headers = [
        tag,
        (ACCEPT_RANGES, "bytes".to_owned()),
        (CONTENT_TYPE, "application/octet-stream".to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{}", escape(&item.name))),
        (CONTENT_LENGTH, part.as_ref().map_or(size, |part| part.end - part.start).to_string()),
    ];
    let status = if part.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let which = part
        .as_ref()
        .map(|part| (CONTENT_RANGE, format!("bytes {}-{}/{size}", part.start, part.end - 1)));
    let part = part.unwrap_or(0..size);
    let body = match content {
        _ if only_head => Body::empty(),
        Content::Inline(bytes) => bytes.slice(part.start as usize..part.end as usize).into(),
        Content::Chunked(_) => {
            let (failures, volume) = (call.failures.clone(), call.volume.name().clone());
            let record = move |failure: &Failure| failure.record(&failures, Some(&volume));
            download::body(download, part, call.budget, record).await?
        }
    };
    Ok((status, headers, AppendHeaders(which), body).into_response())
}

async fn list(Call { volume, budget, access, path, after, .. }: Call<'_>) -> Handled {
    let (mut items, next) =
        volume.list(&access, path.clone(), after.map_or(Listing::First, Listing::After)).await?;
    items.sort_by(|a, b| a.name.cmp(&b.name));
    let entries = items.iter().map(|item| Ok(Description::of(&path.join(&item.name)?, item)));
    let next = if let Some(Listing::After(name)) = next { Some(escape(&name)) } else { None };
    let page = Page { entries: entries.collect::<Result<_, AccessError>>()?, next };
    let json = serde_json::to_string(&page)
        .map_err(|cause| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
    Ok(([(CONTENT_TYPE, "application/json")], budget.listing(json + "\n")?).into_response())
}

/// Makes every refusal that it can before it reads the body.
pub async fn put(
    Call { volume, budget, access, path, slash, headers, .. }: Call<'_>,
    body: &mut RequestBody,
    spool_directory: &LocalPath,
) -> Handled {
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Failure::bad_request(
            "a PUT brings a whole file, and cannot have a Content-Range",
        ));
    }
    let condition = condition(headers);
    let is_conditional = condition.any_of.is_some() || condition.none_of.is_some();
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
    let (tag, target) = ([(ETAG, etag(&content))], ((path, Kind::File), condition));
    let replaced = volume.put_if(&access, target, (content, lease), Attributes::default()).await?;
    Ok((if replaced { StatusCode::NO_CONTENT } else { StatusCode::CREATED }, tag).into_response())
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
    if condition.is_met_by(found.as_ref()) {
        Ok(())
    } else {
        Err(AccessError::File(FileError::Unmet(path.clone())).into())
    }
}

pub async fn delete(
    Call { volume, access, path, slash, headers, recursive, .. }: Call<'_>,
) -> Handled {
    if slash && volume.stat(&access, path.clone()).await?.kind() != Kind::Directory {
        return Err(AccessError::from(FileError::NotADirectory(path)).into());
    }
    match volume.remove_if(&access, path.clone(), condition(headers)).await {
        Err(AccessError::File(FileError::NotEmpty(_))) if recursive => {
            volume.remove_all(&access, path).await?
        }
        removed => removed?,
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}
