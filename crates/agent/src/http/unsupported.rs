//! Headers that change what a request means, and that the agent does not honour.
//!
//! To ignore one would do something other than the client asked for, so the request is refused.

use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::body;
use super::failure::{Failure, Result};

const UNCONDITIONAL: &str = "every change is unconditional, and the last writer wins";

/// The headers that no request for a change may have, each with the reason.
const ON_CHANGES: [(&str, &str); 4] = [
    ("If-Match", UNCONDITIONAL),
    ("If-None-Match", UNCONDITIONAL),
    ("If-Unmodified-Since", UNCONDITIONAL),
    ("Content-Range", "a body is always taken as the whole"),
];

pub async fn refuse(request: Request, next: Next) -> Result<Response> {
    let Err(failure) = check(&request) else { return Ok(next.run(request).await) };
    body::discard_unread(request).await;
    Err(failure)
}

/// Refuses an encoded body, for a route that looks inside it.
pub fn check_not_encoded(headers: &HeaderMap) -> Result<()> {
    if codings(headers, header::CONTENT_ENCODING).all(|it| it.eq_ignore_ascii_case(b"identity")) {
        return Ok(());
    }
    let reason = "Content-Encoding is not supported with lines=true: send the lines uncompressed";
    Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, reason))
}

fn check(request: &Request) -> Result<()> {
    let headers = request.headers();
    // hyper has checked that the last coding is `chunked`, and decodes only that one.
    if codings(headers, header::TRANSFER_ENCODING).count() > 1 {
        let reason = "the only Transfer-Encoding that is supported is chunked";
        return Err(Failure::new(StatusCode::NOT_IMPLEMENTED, reason));
    }
    match ON_CHANGES.iter().find(|(name, _)| headers.contains_key(*name)) {
        Some((name, reason)) if !request.method().is_safe() => {
            Err(Failure::bad_request(format!("{name} is not supported: {reason}")))
        }
        _ => Ok(()),
    }
}

fn codings(headers: &HeaderMap, name: header::HeaderName) -> impl Iterator<Item = &[u8]> {
    let lists = headers.get_all(name).into_iter();
    let items = lists.flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|coding| !coding.is_empty())
}
