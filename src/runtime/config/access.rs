//! What the API may be given, and what it may show.

use std::net::IpAddr;

use espial_connectors::address;
use espial_connectors::http::Url;
use espial_connectors::kafka::is_plain_property;
use ipnet::IpNet;
use serde::Serialize;
use serde_json::{Map, Value};

pub(super) const LOOPBACK_HOSTS: [&str; 3] = ["localhost", "127.0.0.0/8", "::1"];
const HIDDEN: &str = "(hidden)";

/// An entry of `allowed_hosts`.
pub(super) struct Allowed<'a> {
    hosts: Hosts<'a>,
    port: Option<u16>,
}

enum Hosts<'a> {
    Network(IpNet),
    Name(&'a str),
    Under(&'a str),
}

impl<'a> Allowed<'a> {
    pub fn parse(entry: &'a str) -> Result<Allowed<'a>, String> {
        if let Some(network) = entry.parse().ok().or_else(|| entry.parse::<IpAddr>().ok().map(IpNet::from)) {
            return Ok(Allowed { hosts: Hosts::Network(network), port: None });
        }
        let domain = entry.strip_prefix("*.");
        let (host, port) = address::split(domain.unwrap_or(entry)).map_err(|_| {
            format!("allowed_hosts: {entry:?} is not HOST, HOST:PORT, *.DOMAIN or a network such as 10.0.0.0/8")
        })?;
        let hosts = match host.parse::<IpAddr>() {
            _ if domain.is_some() => Hosts::Under(host),
            Ok(ip) => Hosts::Network(ip.into()),
            Err(_) => Hosts::Name(host),
        };
        Ok(Allowed { hosts, port })
    }

    /// Names are compared as names, and never looked up.
    fn covers(&self, host: &str, port: u16) -> bool {
        let covers_host = match self.hosts {
            Hosts::Network(network) => host.parse::<IpAddr>().is_ok_and(|ip| network.contains(&ip)),
            Hosts::Name(name) => name.eq_ignore_ascii_case(host),
            Hosts::Under(domain) => host.match_indices('.').any(|(at, _)| host[at + 1..].eq_ignore_ascii_case(domain)),
        };
        covers_host && self.port.is_none_or(|only| only == port)
    }
}

pub(super) fn file_only(what: &str, is_given: bool) -> Result<(), String> {
    if is_given { Err(format!("{what} can be given only in the configuration file")) } else { Ok(()) }
}

pub(super) fn refuse_environment(settings: &impl Serialize) -> Result<(), String> {
    file_only("`${NAME}`", serde_json::to_string(settings).is_ok_and(|json| json.contains("${")))
}

/// Whether the API may have the server connect there.
pub(super) fn permit_outbound(host: &str, port: u16, allowed_hosts: &[String]) -> Result<(), String> {
    if allowed_hosts.iter().any(|entry| Allowed::parse(entry).is_ok_and(|allowed| allowed.covers(host, port))) {
        return Ok(());
    }
    Err(format!("port {port} of `{host}` is not in `allowed_hosts` in the configuration file"))
}

/// Whether the API may have the server listen there.
pub(super) fn permit_host(address: &str, allowed_hosts: &[String]) -> Result<(), String> {
    let (host, port) = address::split(address)?;
    if is_loopback(host) { Ok(()) } else { permit_outbound(host, port.unwrap_or(0), allowed_hosts) }
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Settings as the API shows them: without the keys that are not set, and without what may be secret.
pub(crate) fn public_form(settings: &impl Serialize) -> Map<String, Value> {
    let Ok(Value::Object(mut table)) = serde_json::to_value(settings) else { return Map::new() };
    conceal(&mut table);
    table
}

fn conceal(table: &mut Map<String, Value>) {
    let hide = |value: &mut Value| *value = HIDDEN.into();
    table.retain(|_, value| !value.is_null());
    for (key, value) in table {
        match (key.as_str(), value) {
            ("properties", Value::Object(properties)) => {
                properties.iter_mut().filter(|(key, _)| !is_plain_property(key)).for_each(|(_, value)| hide(value));
            }
            ("headers" | "environment", Value::Object(members)) => members.values_mut().for_each(hide),
            ("command", Value::Array(words)) => words.iter_mut().skip(1).for_each(hide),
            ("communities", Value::Array(words)) => words.iter_mut().for_each(hide),
            ("password" | "body" | "community", value) => hide(value),
            ("url", Value::String(text)) => match Url::parse(text) {
                Ok(url) if url.is_only_origin() => *text = url.origin(),
                url => *text = format!("{}/{HIDDEN}", url.map(|url| url.origin()).unwrap_or_default()),
            },
            ("registry" | "metadata", Value::Object(inner)) => conceal(inner),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_covers_only_what_it_names() {
        let list = ["*.example.com", "Hooks.example:443", "192.0.2.0/28", "[2001:db8::1]:80", "::1"].map(String::from);
        let permits = |(host, port)| permit_outbound(host, port, &list).is_ok();
        for place in
            [("a.b.Example.com", 1), ("hooks.example", 443), ("192.0.2.15", 1), ("2001:db8::1", 80), ("::1", 1)]
        {
            assert!(permits(place), "{place:?}");
        }
        for host in ["example.com", "badexample.com", "a.example.com.test", "hooks.example", "192.0.2.16", "localhost"]
        {
            assert!(!permits((host, 80)), "{host}");
        }
        assert!(["*", "http://a.example", "a.example:x", ""].iter().all(|entry| Allowed::parse(entry).is_err()));
    }
}
