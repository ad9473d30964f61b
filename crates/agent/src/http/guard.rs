//! Who may ask: the password, and the defences against other sites' web pages.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::header::{self, AsHeaderName};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::dashboard;
use super::failure::{Failure, Result};
use super::request::AgentState;
use crate::shared::Agent;

/// Added to every answer, as values and payloads are untrusted bytes. They tell a browser not to
/// run an answer, cache it, or let another site load it.
const SAFETY_HEADERS: [(&str, &str); 4] = [
    ("cache-control", "no-store"),
    ("content-security-policy", "default-src 'none'; frame-ancestors 'none'"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
];

pub async fn check(agent: AgentState, request: Request, next: Next) -> Response {
    let mut response = match admit(&agent, &request) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED)
        .then_some(("www-authenticate", "Bearer realm=\"rumorwire\""));
    for (name, value) in SAFETY_HEADERS.into_iter().chain(challenge) {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn admit(agent: &Agent, request: &Request) -> Result<()> {
    let path = request.uri().path();
    let is_file = dashboard::has_file(path);
    let host = value(request, header::HOST);

    // A link from another site may lead to the dashboard; nothing else from there is served.
    let site = value(request, "sec-fetch-site");
    let foreign_site = site.is_some_and(|site| site != b"same-origin" && site != b"none");
    let foreign_origin = value(request, header::ORIGIN).is_some_and(|origin| {
        let address = origin.strip_prefix(b"http://").or(origin.strip_prefix(b"https://"));
        !address.zip(host).is_some_and(|(address, host)| address.eq_ignore_ascii_case(host))
    });
    if foreign_origin || (foreign_site && !is_file) {
        return Err(Failure::new(StatusCode::FORBIDDEN, "pages of other origins are refused"));
    }

    if agent.access.is_open() {
        return host.is_none_or(cannot_be_rebound).then_some(()).ok_or_else(|| {
            let reason = "without a password, the agent answers only to localhost or an IP address";
            Failure::new(StatusCode::FORBIDDEN, reason)
        });
    }
    let token = value(request, header::AUTHORIZATION)
        .and_then(|value| value.split_at_checked("Bearer ".len()))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let reason = match token {
        _ if is_file || path == "/healthz" || path == "/readyz" => return Ok(()),
        Some((_, token)) if agent.access.accepts(token.trim_ascii()) => return Ok(()),
        Some(_) => "wrong password",
        None => "this agent needs its password, as a bearer token",
    };
    Err(Failure::new(StatusCode::UNAUTHORIZED, reason))
}

/// Whether `Host` is `localhost` or an IP address. In DNS rebinding, a site points its own name at
/// loopback so that browsers let its pages call the agent; `Host` then holds that name.
fn cannot_be_rebound(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

fn value(request: &Request, name: impl AsHeaderName) -> Option<&[u8]> {
    request.headers().get(name).map(HeaderValue::as_bytes)
}
