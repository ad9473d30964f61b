//! Parses the sizes, durations, switches and addresses in flags, variables, files and URLs.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

/// The longest duration that is accepted. Adding it to a clock reading cannot overflow.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

const MAX_WAIT: Duration = Duration::from_secs(600);

/// Bytes, as in `64MiB`.
pub fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>().map(|size| size.as_u64());
    size.ok().filter(|&size| size <= 1 << 50).ok_or_else(|| "write a size such as 64MiB".into())
}

/// A duration, as in `500ms`.
pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("the longest duration is 100 years".into()),
        Err(_) => Err("write a duration with its unit, such as 500ms, 10m or 30d".into()),
    }
}

/// A [`duration`] above zero.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("it must be more than zero".into()),
        duration => Ok(duration),
    }
}

/// How long an agent is to wait for other nodes.
pub fn wait(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        wait if wait <= MAX_WAIT => Ok(wait),
        _ => Err("the longest wait is 10m".into()),
    }
}

/// `KEY=VALUE`.
pub fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.into(), value.into())),
        _ => Err("write it as KEY=VALUE".into()),
    }
}

/// `on` or `off`, and their usual synonyms.
pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err("write on or off".into()),
    }
}

/// An address to listen on: `HOST:PORT`, a bare IP address, or a bare port on loopback.
pub fn listen_address<const DEFAULT_PORT: u16>(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse() {
        return Ok(SocketAddr::from(([127, 0, 0, 1], port)));
    }
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, DEFAULT_PORT));
    }
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| format!("write an address of this host, such as 127.0.0.1:{DEFAULT_PORT}"))
}

/// A [`listen_address`] for peers. An IPv6 zone is refused, since peers could not use it.
pub fn peer_address(text: &str) -> Result<SocketAddr, String> {
    if text.contains('%') {
        return Err(
            "a zone, such as %eth0, means nothing on another host. Use a global or unique \
                    local (fd00::/8) address"
                .into(),
        );
    }
    listen_address::<7460>(text)
}

/// Where a client port listens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Port {
    /// Nowhere.
    Off,
    /// On this address alone.
    At(SocketAddr),
    /// On this loopback address, and also on that of the other IP version if it can.
    Loopbacks(SocketAddr),
}

/// A [`listen_address`], or `off`. A bare port and `localhost:PORT` mean both loopbacks, since
/// clients resolve `localhost` to either.
pub fn port<const DEFAULT_PORT: u16>(text: &str) -> Result<Port, String> {
    if matches!(text, "off" | "false") {
        return Ok(Port::Off);
    }
    let address = listen_address::<DEFAULT_PORT>(text)?;
    let host = text.rsplit_once(':').map(|(host, _)| host);
    let is_localhost = host.is_some_and(|host| host.eq_ignore_ascii_case("localhost"));
    let is_both = text.parse::<u16>().is_ok() || (is_localhost && address.ip().is_loopback());
    Ok(if is_both { Port::Loopbacks(address) } else { Port::At(address) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_leave_out_its_host_or_its_port() {
        let parse = |text| listen_address::<7460>(text).unwrap().to_string();
        assert_eq!(parse("0"), "127.0.0.1:0");
        assert_eq!(parse("0.0.0.0"), "0.0.0.0:7460");
        assert_eq!(parse("[::1]"), "[::1]:7460");
        assert_eq!(parse("[::1]:9"), "[::1]:9");
    }

    #[test]
    fn a_client_port_is_on_both_loopbacks_unless_an_address_is_named() {
        for text in ["6379", "localhost:6379", "LocalHost:6379"] {
            assert!(matches!(port::<7461>(text), Ok(Port::Loopbacks(at)) if at.port() == 6379));
        }
        for text in ["127.0.0.1:6379", "127.0.0.1", "[::1]:6379", "::1", "0.0.0.0"] {
            assert!(matches!(port::<7461>(text), Ok(Port::At(_))), "{text}");
        }
    }

    #[test]
    fn sizes_and_durations_are_bounded() {
        assert_eq!(size("64MiB"), Ok(64 << 20));
        assert_eq!(size("1000"), Ok(1000));
        assert!(size("99999999PiB").is_err());
        assert_eq!(duration("10m"), Ok(Duration::from_secs(600)));
        assert!(duration("10").is_err());
        assert!(duration("9999y").is_err());
    }
}
