//! Traps and informs from net-snmp's `snmptrap`.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use serde_json::json;

use crate::support::*;

const CONFIG: &str = "queries = ['r.epl']
    [sources.s]
    type = 'snmp'
    udp = '127.0.0.1:0'
    communities = ['s3cret']
    names = { fanFailed = '1.3.6.1.4.1.99999.0.17', fanName = '.1.3.6.1.4.1.99999.1' }";
const RULES: &str = "
    @name('all') select * from SnmpTrap;
    @name('down') select cast(named('ifName'), string) as iface from SnmpTrap(name = 'linkDown');
    @name('rejected') select reason from Rejected;";
const LINK_DOWN: &str = "500 1.3.6.1.6.3.1.1.5.3 1.3.6.1.2.1.2.2.1.1.7 i 7 1.3.6.1.2.1.31.1.1.1.1.7 s ge-0/0/7";

pub fn snmptrap(folder: &Folder, arguments: &str) -> Command {
    let mut command = Command::new("snmptrap");
    command.args(["-m", ""]).args(arguments.split(' '));
    command.env("SNMP_PERSISTENT_DIR", folder.path("snmp")).env("SNMPCONFPATH", folder.path("snmp"));
    command
}

fn send(server: &Server<'_>, options: &str, trap: &str) -> i32 {
    let arguments = format!("{options} {} {trap}", server.syslog_address("s", "udp"));
    Outcome::of(&mut snmptrap(server.folder, &arguments), b"").status
}

#[test]
#[ignore = "needs snmptrap; scripts/test runs it"]
fn traps_of_both_versions_become_events() {
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES)]);
    let server = Server::start(&folder);
    let values = "1.3.1 i -5 1.3.2 c 4000000000 1.3.3 a 192.0.2.9 1.3.4 x 00AABB 1.3.5 o 1.3.6.1.200 1.3.6 t 12 1.3.7 u 9 1.3.8 n 0";
    for (version, trap) in [
        ("2c", LINK_DOWN.to_owned()),
        ("1", "1.3.6.1.4.1.99999 192.0.2.1 2 0 500 1.3.6.1.2.1.31.1.1.1.1.8 s ge-0/0/8".to_owned()),
        ("1", "1.3.6.1.4.1.99999 192.0.2.1 6 17 500 1.3.6.1.4.1.99999.1.2.3 s rear".to_owned()),
        ("2c", format!("500 1.3.6.1.4.1.99999.0.18 {values}")),
    ] {
        assert_eq!(send(&server, &format!("-v {version} -c s3cret"), &trap), 0);
    }
    let alerts = server.await_alerts("all", 4);
    let mut first = alerts[0]["event"].clone();
    assert!(first["received"].take().is_i64());
    let expected = json!({"received": null, "host": "127.0.0.1", "peer": "127.0.0.1", "version": "2c", "inform": false,
        "oid": "1.3.6.1.6.3.1.1.5.3", "name": "linkDown", "uptime": 5000, "instance": "7",
        "named": {"ifIndex": 7, "ifName": "ge-0/0/7"},
        "variables": {"1.3.6.1.2.1.2.2.1.1.7": 7, "1.3.6.1.2.1.31.1.1.1.1.7": "ge-0/0/7"}});
    assert_eq!(first, expected);
    assert_eq!(field(&server.alerts("down"), "iface"), json!(["ge-0/0/7", "ge-0/0/8"]));
    assert_eq!(field(&alerts, "name"), json!(["linkDown", "linkDown", "fanFailed", null]));
    let fan = &alerts[2]["event"];
    assert_eq!(
        json!([fan["host"], fan["version"], fan["uptime"], fan["instance"], fan["named"]]),
        json!(["192.0.2.1", "1", 5000, "2.3", {"fanName": "rear"}])
    );
    let values = json!({"1.3.1": -5, "1.3.2": 4_000_000_000_u32, "1.3.3": "192.0.2.9", "1.3.4": "00:aa:bb",
        "1.3.5": "1.3.6.1.200", "1.3.6": 12, "1.3.7": 9, "1.3.8": null});
    assert_eq!(alerts[3]["event"]["variables"], values);
}

#[test]
#[ignore = "needs snmptrap; scripts/test runs it"]
fn what_is_not_taken_is_rejected_with_its_reason_and_without_the_community() {
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES)]);
    let server = Server::start(&folder);
    assert_eq!(send(&server, "-Ci -r 0 -t 0.3 -v 2c -c s3cre7", LINK_DOWN), 1);
    assert_eq!(send(&server, "-v 3 -u user -l noAuthNoPriv -e 0x8000000001020304", LINK_DOWN), 0);
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"hello", server.syslog_address("s", "udp")).unwrap();
    let rejected = server.await_alerts("rejected", 3);
    for (alert, reason) in
        rejected.iter().zip(["from 127.0.0.1: the community is not known", "SNMPv3", "not a well-formed"])
    {
        assert_contains(alert["event"]["reason"].as_str().unwrap(), reason);
    }
    assert!(server.alerts("all").is_empty());
    assert!(!format!("{}{}", server.get("/v1/sources"), server.log()).contains("s3cre"));
}

#[test]
#[ignore = "needs snmptrap; scripts/test runs it"]
fn an_inform_is_acknowledged_once_it_is_stored_and_a_repeat_makes_no_second_event() {
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES)]);
    let server = Server::start(&folder);
    assert_eq!(send(&server, "-Ci -r 0 -t 60 -v 2c -c s3cret", LINK_DOWN), 0);
    drop(server);
    let server = Server::start(&folder);
    assert_eq!(field(&server.await_alerts("all", 1), "inform"), json!([true]));

    let (relay, mut inform) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 1000]);
    relay.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    Outcome::of(
        &mut snmptrap(&folder, &format!("-Ci -r 0 -t 0.1 -v 2c -c s3cret {} {LINK_DOWN}", relay.local_addr().unwrap())),
        b"",
    );
    let length = relay.recv(&mut inform).unwrap();
    for _ in 0..2 {
        relay.send_to(&inform[..length], server.syslog_address("s", "udp")).unwrap();
        assert_eq!(relay.recv(&mut [0; 1000]).unwrap(), length);
    }
    assert_eq!(server.get("/v1/sources/s")["health"]["received"], 2);
}
