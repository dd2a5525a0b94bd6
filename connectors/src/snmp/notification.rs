//! Reads a datagram as a notification. A version 1 trap gets the identifier that RFC 3584 gives it.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Map, Value, json};

use super::Names;
use super::ber::{self, INTEGER, IP_ADDRESS, OCTETS, OID, Reader, SEQUENCE, TIME_TICKS};

const RESPONSE: u8 = 0xa2;
const TRAP_V1: u8 = 0xa4;
const INFORM: u8 = 0xa6;
const TRAP_V2: u8 = 0xa7;

const UPTIME: &str = "1.3.6.1.2.1.1.3.0";
const TRAP_OID: &str = "1.3.6.1.6.3.1.1.4.1.0";
const STANDARD_TRAPS: &str = "1.3.6.1.6.3.1.1.5";
/// The agent for which a proxy speaks.
const TRAP_ADDRESS: &str = "1.3.6.1.6.3.18.1.3.0";
const TRAP_COMMUNITY: &str = "1.3.6.1.6.3.18.1.4.0";

pub struct Notification {
    pub(super) community: Vec<u8>,
    /// For an inform, the datagram that acknowledges it.
    pub(super) response: Option<Vec<u8>>,
    version: &'static str,
    agent: Option<String>,
    oid: String,
    /// In hundredths of a second.
    uptime: Option<u64>,
    variables: Map<String, Value>,
}

impl Notification {
    /// An error is the cause. It never holds the community.
    pub fn read(datagram: &[u8]) -> Result<Notification, &'static str> {
        const MALFORMED: &str = "the datagram is not a well-formed SNMP message";
        let mut message = Reader(Reader(datagram).expect(SEQUENCE).ok_or(MALFORMED)?);
        let version = match message.integer() {
            Some(0) => "1",
            Some(1) => "2c",
            Some(3) => return Err("SNMPv3 is not supported; send version 1 or 2c"),
            _ => return Err(MALFORMED),
        };
        let (community, (kind, body)) = message.expect(OCTETS).zip(message.any()).ok_or(MALFORMED)?;
        let (response, agent, oid, uptime, variables) = Default::default();
        let mut it = Notification { community: community.to_vec(), response, version, agent, oid, uptime, variables };
        match kind {
            TRAP_V1 => it.read_version_1(Reader(body)),
            TRAP_V2 | INFORM => it.read_version_2(Reader(body), kind == INFORM),
            _ => return Err("the message is neither a trap nor an inform"),
        }
        .ok_or(MALFORMED)?;
        if it.oid.is_empty() { Err("the notification has no snmpTrapOID") } else { Ok(it) }
    }

    fn read_version_1(&mut self, mut body: Reader<'_>) -> Option<()> {
        let enterprise = ber::oid(body.expect(OID)?)?;
        self.agent = address(body.any()?.1).filter(|agent| !agent.is_unspecified()).map(|agent| agent.to_string());
        self.oid = match (body.integer()?, body.integer()?) {
            (generic @ 0..=5, _) => format!("{STANDARD_TRAPS}.{}", generic + 1),
            (_, specific) => format!("{enterprise}.0.{}", specific as u32),
        };
        self.uptime = ber::unsigned(body.any()?.1);
        self.read_variables(body.expect(SEQUENCE)?)
    }

    fn read_version_2(&mut self, mut body: Reader<'_>, is_inform: bool) -> Option<()> {
        let (request, _status, _index) = (body.expect(INTEGER)?, body.integer()?, body.integer()?);
        let variables = body.expect(SEQUENCE)?;
        self.read_variables(variables)?;
        self.uptime = self.variables.shift_remove(UPTIME).and_then(|ticks| ticks.as_u64());
        self.oid =
            self.variables.shift_remove(TRAP_OID).as_ref().and_then(Value::as_str).unwrap_or_default().to_owned();
        self.agent = self.variables.get(TRAP_ADDRESS).and_then(Value::as_str).map(str::to_owned);
        self.response = is_inform.then(|| {
            let (request, zero) = (ber::encode(INTEGER, request), ber::encode(INTEGER, &[0]));
            let body = ber::encode(RESPONSE, &[request, zero.clone(), zero, ber::encode(SEQUENCE, variables)].concat());
            ber::encode(SEQUENCE, &[ber::encode(INTEGER, &[1]), ber::encode(OCTETS, &self.community), body].concat())
        });
        Some(())
    }

    fn read_variables(&mut self, list: &[u8]) -> Option<()> {
        let mut list = Reader(list);
        while !list.0.is_empty() {
            let mut variable = Reader(list.expect(SEQUENCE)?);
            let (oid, (tag, content)) = (ber::oid(variable.expect(OID)?)?, variable.any()?);
            if oid != TRAP_COMMUNITY {
                self.variables.insert(oid, value(tag, content).unwrap_or_else(|| hexadecimal(content).into()));
            }
        }
        Some(())
    }

    /// As an event of the built-in type `SnmpTrap`.
    pub fn to_json(&self, names: &Names, peer: IpAddr, received: i64) -> String {
        let (mut named, mut instance) = (Map::new(), None);
        for (oid, value) in &self.variables {
            if let Some((name, rest)) = names.of_variable(oid) {
                named.entry(name).or_insert_with(|| value.clone());
                instance = instance.or(Some(rest).filter(|rest| !matches!(*rest, "" | "0")));
            }
        }
        let peer = peer.to_canonical().to_string();
        let uptime = self.uptime.and_then(|ticks| i64::try_from(ticks).ok()?.checked_mul(10));
        json!({
            "received": received, "host": self.agent.as_ref().unwrap_or(&peer), "peer": peer, "version": self.version,
            "inform": self.response.is_some(), "oid": self.oid, "name": names.of_trap(&self.oid), "uptime": uptime,
            "instance": instance, "named": named, "variables": self.variables,
        })
        .to_string()
    }
}

fn address(content: &[u8]) -> Option<Ipv4Addr> {
    <[u8; 4]>::try_from(content).ok().map(Ipv4Addr::from)
}

fn hexadecimal(content: &[u8]) -> String {
    Vec::from_iter(content.iter().map(|byte| format!("{byte:02x}"))).join(":")
}

/// `None` for what can be shown only as bytes.
fn value(tag: u8, content: &[u8]) -> Option<Value> {
    match tag {
        INTEGER => ber::signed(content).map(Value::from),
        // Counters, gauges and ticks.
        0x41 | 0x42 | TIME_TICKS | 0x46 | 0x47 => ber::unsigned(content).map(Value::from),
        OID => ber::oid(content).map(Value::from),
        IP_ADDRESS => address(content).map(|address| address.to_string().into()),
        OCTETS => {
            // Some agents send the end of a C string too.
            let text =
                str::from_utf8(content.strip_suffix(&[0]).filter(|text| text.len() > 1).unwrap_or(content)).ok()?;
            text.chars().all(|c| !c.is_control() || matches!(c, '\t' | '\r' | '\n')).then(|| text.into())
        }
        // Null, and the three kinds of absence.
        0x05 | 0x80..=0x82 => Some(Value::Null),
        _ => None,
    }
}
