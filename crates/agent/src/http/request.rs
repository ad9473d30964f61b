//! What a handler takes from a request. Parts of the URL are bytes, as keys need not be UTF-8.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;

use super::failure::{Failure, Result};
use crate::settings::units;

/// The longest that a request may ask the agent to wait for other nodes.
const MAX_WAIT: Duration = Duration::from_secs(600);

/// As a handler's argument, the agent that took the request.
pub type AgentState = axum::extract::State<std::sync::Arc<crate::shared::Agent>>;

/// What follows `/v1/ROUTE/`.
pub fn path_tail(uri: &Uri) -> Vec<u8> {
    percent_decode_str(uri.path().splitn(4, '/').nth(3).unwrap_or_default()).collect()
}

pub fn utf8(bytes: Vec<u8>, what: &str) -> Result<String> {
    String::from_utf8(bytes).map_err(|_| Failure::bad_request(format!("{what} is not UTF-8")))
}

/// Refuses all parameters, so that a later release can add one without changing old requests.
pub struct NoQuery;

impl<S: Sync> FromRequestParts<S> for NoQuery {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self> {
        Query::parse(&request.uri, &[]).map(|_| Self)
    }
}

pub struct Query(BTreeMap<&'static str, Vec<u8>>);

impl Query {
    /// Refuses unknown parameters: a misspelled `confirm` must not pass in silence.
    pub fn parse(uri: &Uri, known: &[&'static str]) -> Result<Self> {
        let is_unknown = |name: &&str| !name.is_empty() && !known.contains(name);
        if let Some(name) = parameters(uri).map(|(name, _)| name).find(is_unknown) {
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            return Err(Failure::bad_request(format!(
                "unknown parameter `{name}`: this route takes {known}; \
                 in a key or a topic, write ? as %3F"
            )));
        }
        Ok(Self::lenient(uri, known))
    }

    /// Ignores unknown parameters, as the routes outside `/v1` do.
    pub fn lenient(uri: &Uri, known: &[&'static str]) -> Self {
        let decoded = parameters(uri).filter_map(|(name, value)| {
            let name = known.iter().find(|known| **known == name)?;
            Some((*name, percent_decode_str(&value.replace('+', " ")).collect()))
        });
        Self(decoded.collect())
    }

    pub fn bytes(&self, name: &str) -> &[u8] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn get<T>(&self, name: &str, parse: fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        let parsed = self.0.get(name).map(|value| parse(&String::from_utf8_lossy(value)));
        parsed.transpose().map_err(|advice| Failure::bad_request(format!("`{name}`: {advice}")))
    }

    /// An on/off parameter. `?watch`, with no value, means on.
    pub fn switch(&self, name: &str) -> Result<bool> {
        let parse = |text: &str| if text.is_empty() { Ok(true) } else { units::switch(text) };
        Ok(self.get(name, parse)?.unwrap_or(false))
    }

    pub fn wait(&self, name: &str) -> Result<Option<Duration>> {
        self.get(name, |text| match units::duration(text)? {
            wait if wait <= MAX_WAIT => Ok(wait),
            _ => Err("the longest wait is 10m".into()),
        })
    }
}

fn parameters(uri: &Uri) -> impl Iterator<Item = (&str, &str)> {
    let parts = uri.query().unwrap_or_default().split('&');
    parts.map(|part| part.split_once('=').unwrap_or((part, "")))
}
