//! Addresses as users write them, and looking them up.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::{Error, Result};

pub(crate) const DEFAULT_PORT: u16 = 7460;
const MAX_HOST_BYTES: usize = 253;
const RESOLVE_TIME: Duration = Duration::from_secs(5);

/// Turns `HOST[:PORT]` into `HOST:PORT`. `what` names it in the error.
pub(crate) fn with_port(what: &str, text: &str, default_port: u16) -> Result<String> {
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
    if let Ok(ip) = bare.parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, default_port).to_string());
    }
    if text.parse::<SocketAddr>().is_ok_and(|addr| addr.port() != 0) {
        return Ok(text.to_owned());
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
        None => (text, Some(default_port)),
    };
    let is_host = (1..=MAX_HOST_BYTES).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    port.filter(|_| is_host).map(|port| format!("{host}:{port}")).ok_or_else(|| {
        Error::Settings(format!("{what} `{text}` is not HOST or HOST:PORT, with a port from 1 on"))
    })
}

pub(crate) async fn resolve(addr: &str) -> io::Result<impl Iterator<Item = SocketAddr>> {
    tokio::time::timeout(RESOLVE_TIME, tokio::net::lookup_host(addr.to_owned())).await?
}

#[cfg(test)]
mod tests {
    use super::with_port;

    #[test]
    fn a_missing_port_is_filled_in() {
        for (text, expected) in [
            ("seed.internal", "seed.internal:7"),
            ("seed:80", "seed:80"),
            ("127.0.0.1", "127.0.0.1:7"),
            ("::1", "[::1]:7"),
            ("[::1]", "[::1]:7"),
            ("[::1]:80", "[::1]:80"),
        ] {
            assert_eq!(with_port("it", text, 7).unwrap(), expected);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", ":80", "seed:", "seed:0", "seed:70000", "a b", "http://seed", "[::1]:0"] {
            assert!(with_port("it", text, 7).is_err(), "{text}");
        }
    }
}
