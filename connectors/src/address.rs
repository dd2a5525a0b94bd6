//! Hosts and ports as settings spell them.

use std::net::Ipv6Addr;

/// Reads `HOST`, `HOST:PORT`, `[IPV6]` or `[IPV6]:PORT`. It is strict, so that no library can read another host there.
pub fn split(address: &str) -> Result<(&str, Option<u16>), String> {
    let invalid = || format!("{address:?} is not of the form HOST:PORT");
    let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => {
            (host, Some(port.parse().map_err(|_| invalid())?))
        }
        _ => (address, None),
    };
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => Ok((ip, port)),
        None if !host.is_empty() && host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it)) => {
            Ok((host, port))
        }
        _ => Err(invalid()),
    }
}
