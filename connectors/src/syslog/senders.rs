//! The zones of senders whose clocks are not in their listener's.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use chrono_tz::Tz;
use ipnet::IpNet;

#[derive(Default)]
pub struct SenderZones {
    /// In lower case.
    hosts: HashMap<String, Tz>,
    /// The narrowest first.
    networks: Vec<(IpNet, Tz)>,
}

impl SenderZones {
    /// Each sender is a host's name, an address, or a network such as `10.1.0.0/16`.
    pub fn new<'a>(senders: impl IntoIterator<Item = (&'a str, Tz)>) -> Result<SenderZones, String> {
        let mut zones = SenderZones::default();
        for (sender, zone) in senders {
            match sender.parse().or_else(|_| sender.parse::<IpAddr>().map(IpNet::from)) {
                Ok(network) => zones.networks.push((network, zone)),
                Err(_) if super::parse::is_host(sender) => drop(zones.hosts.insert(sender.to_lowercase(), zone)),
                Err(_) => return Err(format!("`{sender}` is not a host, an address or a network such as 10.1.0.0/16")),
            }
        }
        zones.networks.sort_by_key(|(network, _)| Reverse(network.prefix_len()));
        Ok(zones)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.networks.is_empty()
    }

    /// The host that a line names comes before the peer, which may be a relay.
    pub(super) fn of(&self, host: Option<&str>, peer: Option<&str>) -> Option<Tz> {
        let by_address = |address: &str| {
            let address: IpAddr = address.parse().ok()?;
            self.networks.iter().find(|(network, _)| network.contains(&address)).map(|(_, zone)| *zone)
        };
        let by_name = host.and_then(|host| self.hosts.get(&host.to_lowercase())).copied();
        by_name.or_else(|| [host, peer].into_iter().flatten().find_map(by_address))
    }
}
