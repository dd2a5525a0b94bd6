//! The settings of the sources that listen: syslog and SNMP.

use std::collections::BTreeMap;
use std::path::PathBuf;

use espial_connectors::syslog::{self, Addresses, SenderZones};
use espial_connectors::{snmp, tls};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::access::{file_only, permit_host};
use super::sources::{LateEvents, Zone};
use super::{Address, Span};

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SyslogSource {
    udp: Option<Address>,
    tcp: Option<Address>,
    tls: Option<Address>,
    #[schema(value_type = Option<String>)]
    tls_cert: Option<PathBuf>,
    #[schema(value_type = Option<String>)]
    tls_key: Option<PathBuf>,
    #[schema(value_type = Option<String>)]
    tls_client_ca: Option<PathBuf>,
    pub(super) timezone: Option<Zone>,
    pub(super) sender_timezones: Option<BTreeMap<String, Zone>>,
    pub(super) time_field: Option<String>,
    pub(super) lateness: Option<Span>,
    pub(super) late: Option<LateEvents>,
    pub(super) idle: Option<Span>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SnmpSource {
    udp: Address,
    communities: Option<Vec<String>>,
    names: Option<BTreeMap<String, String>>,
}

pub(super) fn sender_zones(senders: &Option<BTreeMap<String, Zone>>) -> Result<SenderZones, String> {
    let zones = SenderZones::new(senders.iter().flatten().map(|(sender, zone)| (sender.as_str(), zone.0)));
    zones.map_err(|cause| format!("sender_timezones: {cause}"))
}

impl SyslogSource {
    pub(super) fn check(&self) -> Result<(), String> {
        let is_secure = self.tls.is_some();
        if !is_secure && self.udp.is_none() && self.tcp.is_none() {
            return Err("give one or more of `udp`, `tcp` and `tls`".into());
        }
        if self.tls_cert.is_some() != is_secure || self.tls_key.is_some() != is_secure {
            return Err("`tls`, `tls_cert` and `tls_key` go together".into());
        }
        if self.tls_client_ca.is_some() && !is_secure {
            return Err("`tls_client_ca` needs `tls`".into());
        }
        sender_zones(&self.sender_timezones).map(drop)
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.tls_cert, &mut self.tls_key, &mut self.tls_client_ca].into_iter().flatten()
    }

    pub(super) fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        file_only("a listener for TLS, which names files,", self.tls.is_some())?;
        self.udp.iter().chain(&self.tcp).try_for_each(|address| permit_host(&address.to_string(), allowed_hosts))
    }

    pub async fn bind(&self) -> Result<syslog::Listener, String> {
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        let identity = files.map(|(cert, key)| tls::server_config(cert, key, self.tls_client_ca.as_deref()));
        let [udp, tcp, tls] = [self.udp, self.tcp, self.tls].map(|address| address.map(|it| it.0));
        syslog::Listener::bind(Addresses { udp, tcp, tls }, identity.transpose()?).await
    }
}

impl SnmpSource {
    fn names(&self) -> Result<snmp::Names, String> {
        let names = snmp::Names::new(self.names.iter().flatten().map(|(name, oid)| (name.as_str(), oid.as_str())));
        names.map_err(|cause| format!("names: {cause}"))
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match &self.communities {
            Some(none) if none.is_empty() => Err("`communities` is empty; leave it out to take all".into()),
            _ => self.names().map(drop),
        }
    }

    pub(super) fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        permit_host(&self.udp.to_string(), allowed_hosts)
    }

    pub async fn bind(&self) -> Result<snmp::Listener, String> {
        snmp::Listener::bind(self.udp.0, self.communities.clone(), self.names()?).await
    }
}
