//! Names for object identifiers, in place of MIB files.

use std::collections::HashMap;

const STANDARD: [(&str, &str); 19] = [
    ("coldStart", "1.3.6.1.6.3.1.1.5.1"),
    ("warmStart", "1.3.6.1.6.3.1.1.5.2"),
    ("linkDown", "1.3.6.1.6.3.1.1.5.3"),
    ("linkUp", "1.3.6.1.6.3.1.1.5.4"),
    ("authenticationFailure", "1.3.6.1.6.3.1.1.5.5"),
    ("egpNeighborLoss", "1.3.6.1.6.3.1.1.5.6"),
    ("bgpEstablishedNotification", "1.3.6.1.2.1.15.0.1"),
    ("bgpBackwardTransNotification", "1.3.6.1.2.1.15.0.2"),
    ("sysName", "1.3.6.1.2.1.1.5"),
    ("ifIndex", "1.3.6.1.2.1.2.2.1.1"),
    ("ifDescr", "1.3.6.1.2.1.2.2.1.2"),
    ("ifType", "1.3.6.1.2.1.2.2.1.3"),
    ("ifAdminStatus", "1.3.6.1.2.1.2.2.1.7"),
    ("ifOperStatus", "1.3.6.1.2.1.2.2.1.8"),
    ("ifName", "1.3.6.1.2.1.31.1.1.1.1"),
    ("ifAlias", "1.3.6.1.2.1.31.1.1.1.18"),
    ("bgpPeerState", "1.3.6.1.2.1.15.3.1.2"),
    ("bgpPeerRemoteAddr", "1.3.6.1.2.1.15.3.1.7"),
    ("bgpPeerLastError", "1.3.6.1.2.1.15.3.1.14"),
];

/// By identifier.
pub struct Names(HashMap<String, String>);

impl Names {
    /// The standard names, and these pairs of a name and an identifier.
    pub fn new<'a>(more: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Names, String> {
        let pairs = STANDARD.into_iter().chain(more).map(|(name, oid)| {
            let numbers: Result<Vec<u32>, _> =
                oid.strip_prefix('.').unwrap_or(oid).split('.').map(str::parse).collect();
            let numbers =
                numbers.map_err(|_| format!("`{name}` is `{oid}`, not an identifier such as 1.3.6.1.2.1.1.5"))?;
            Ok((Vec::from_iter(numbers.iter().map(u32::to_string)).join("."), name.to_owned()))
        });
        pairs.collect::<Result<_, String>>().map(Names)
    }

    pub(super) fn of_trap(&self, oid: &str) -> Option<&str> {
        self.0.get(oid).map(String::as_str)
    }

    /// The name of the longest identifier with which `oid` begins, and the instance that follows it.
    pub(super) fn of_variable<'o>(&self, oid: &'o str) -> Option<(&str, &'o str)> {
        // SNMP allows 128 numbers.
        let ends = Vec::from_iter(oid.match_indices('.').map(|(end, _)| end).take(128).chain([oid.len()]));
        ends.iter().rev().find_map(|end| Some((self.of_trap(&oid[..*end])?, oid[*end..].trim_start_matches('.'))))
    }
}
