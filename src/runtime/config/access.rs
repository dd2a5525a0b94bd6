//! What the API may be given, and what it may show.

use std::net::IpAddr;

use espial_connectors::kafka::is_plain_property;
use serde::Serialize;
use serde_json::{Map, Value};

pub(super) fn refuse_environment(settings: &impl Serialize) -> Result<(), String> {
    if serde_json::to_string(settings).is_ok_and(|json| json.contains("${")) {
        return Err("`${NAME}` can be used only in the configuration file".into());
    }
    Ok(())
}

pub(super) fn permit_host(address: &str, allowed_hosts: &[String]) -> Result<(), String> {
    let host = host_of(address);
    if is_loopback(host) || allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host)) {
        return Ok(());
    }
    Err(format!("`{host}` is not in `allowed_hosts` in the configuration file"))
}

/// `HOST` from `HOST:PORT`, `[HOST]:PORT` or `HOST`.
pub(crate) fn host_of(address: &str) -> &str {
    let split = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = split.map_or(address, |(host, _)| host);
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Settings as the API shows them: without the keys that are not set, and without what may be secret.
pub(crate) fn public_form(settings: &impl Serialize) -> Map<String, Value> {
    let Ok(Value::Object(mut table)) = serde_json::to_value(settings) else { return Map::new() };
    table.retain(|_, value| !value.is_null());
    if let Some(Value::Object(properties)) = table.get_mut("properties") {
        properties
            .iter_mut()
            .filter(|(key, _)| !is_plain_property(key))
            .for_each(|(_, value)| *value = "(hidden)".into());
    }
    table
}
