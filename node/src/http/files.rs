//! `GET`, `HEAD`, `PUT` and `DELETE` of a path.

use std::{sync::Arc, time::Duration};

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
use futures_util::{StreamExt, TryStreamExt, stream};
use pawl_actors::{
    protocol::plan::FileError,
    runtime::{Access, AccessError, Download, Volume, blocking},
};
use pawl_storage::{
    body::Lease,
    model::{Attributes, Content, Kind, Name, Path},
    replica::Listing,
};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Serialize;
use tokio::time::timeout;

use super::{
    conditions::{condition, etag, range},
    failure::{Failure, Handled},
};
use crate::description::{Description, kind_of};

/// An upload must bring each piece within the time, unless it ends first.
const PIECE: (usize, Duration) = (64 << 10, Duration::from_secs(30));

/// A request that is allowed.
pub struct Call<'a> {
    pub volume: &'a Arc<Volume>,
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
    let (item, mut download) = match opened {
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
    part.into_iter().for_each(|part| download.narrow(part));
    let body = if only_head { Body::empty() } else { stream(download).await? };
    Ok((status, headers, AppendHeaders(which), body).into_response())
}

/// The first piece is read before the status is sent. A later failure can only cut the reply short.
async fn stream(mut download: Download) -> Handled<Body> {
    let first = download.next().await?;
    let rest = stream::try_unfold(download, |mut download| async {
        download.next().await.map(|pieces| (!pieces.is_empty()).then_some((pieces, download)))
    });
    let pieces = stream::once(async { Ok::<_, AccessError>(first) }).chain(rest);
    Ok(Body::from_stream(
        pieces.map_ok(|pieces| stream::iter(pieces).map(Ok::<_, AccessError>)).try_flatten(),
    ))
}

async fn list(Call { volume, access, path, after, .. }: Call<'_>) -> Handled {
    let (mut items, next) =
        volume.list(&access, path.clone(), after.map_or(Listing::First, Listing::After)).await?;
    items.sort_by(|a, b| a.name.cmp(&b.name));
    let entries = items.iter().map(|item| Ok(Description::of(&path.join(&item.name)?, item)));
    let next = if let Some(Listing::After(name)) = next { Some(escape(&name)) } else { None };
    let page = Page { entries: entries.collect::<Result<_, AccessError>>()?, next };
    let json = serde_json::to_string(&page)
        .map_err(|cause| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
    Ok(([(CONTENT_TYPE, "application/json")], json + "\n").into_response())
}

pub async fn put(
    Call { volume, access, path, slash, headers, .. }: Call<'_>,
    body: Body,
) -> Handled {
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Failure::bad_request(
            "a PUT brings a whole file, and cannot have a Content-Range",
        ));
    }
    let (content, lease) = receive(volume, body).await?;
    let condition = condition(headers);
    if slash && (content.size() > 0 || condition.any_of.is_some() || condition.none_of.is_some()) {
        return Err(Failure::bad_request(
            "a path that ends with a slash is a directory, and takes no bytes or conditions",
        ));
    } else if slash {
        volume.mkdir_all(&access, path, Attributes::default()).await?;
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let (tag, target) = ([(ETAG, etag(&content))], ((path, Kind::File), condition));
    let replaced = volume.put_if(&access, target, (content, lease), Attributes::default()).await?;
    Ok((if replaced { StatusCode::NO_CONTENT } else { StatusCode::CREATED }, tag).into_response())
}

/// Nothing refers to the body until it is whole, so one that is not is swept away.
async fn receive(volume: &Volume, body: Body) -> Handled<(Content, Lease)> {
    let (mut frames, mut builder) = (body.into_data_stream(), volume.upload());
    loop {
        let piece = async {
            let (mut piece, mut len) = (Vec::new(), 0);
            while len < PIECE.0
                && let Some(frame) = frames.try_next().await?
            {
                len += frame.len();
                piece.push(frame);
            }
            Ok::<_, axum::Error>((piece, len < PIECE.0))
        };
        let slow = |_| {
            Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                "the upload has stalled, and nothing was written",
            )
        };
        let broken = |cause| {
            Failure::bad_request(format_args!(
                "the upload broke off, and nothing was written: {cause}"
            ))
        };
        let (piece, is_last) = timeout(PIECE.1, piece).await.map_err(slow)?.map_err(broken)?;
        let write =
            move || piece.iter().try_for_each(|frame| builder.write(frame)).map(|()| builder);
        if is_last {
            return Ok(blocking(|| write()?.finish()).await.map_err(AccessError::from)?);
        }
        builder = blocking(write).await.map_err(AccessError::from)?;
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
