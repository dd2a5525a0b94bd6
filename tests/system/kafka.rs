//! Kafka sources and sinks, and the clock that follows them, on a real broker.

use serde_json::json;

use crate::support::*;

fn link(ts: i64, host: &str, state: &str) -> String {
    format!("{}\n", json!({"ts": ts, "host": host, "state": state}))
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn json_from_kcat_gives_alerts_that_kcat_reads() {
    let (broker, folder) = (Broker::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy("e", &format!("{ECHO} @name('line') select host from Syslog;"));
    broker.produce("in", 0, r#"{"n":0}"#);
    server.expect(400, "PUT /v1/sources/in", broker.source("in", "Unknown", json!({})));
    server.expect(201, "PUT /v1/sources/in", broker.source("in", "E", json!({})));
    server.await_health("sources/in", "state", "up");
    let sink = json!({"type": "kafka", "brokers": broker.address, "topic": "out", "statements": ["ec*"]});
    server.expect(201, "PUT /v1/sinks/out", sink.to_string());
    broker.produce("in", 0, "{\"n\":1}\n{\"n\":\"two\"}\n{\"n\":3}\n");
    let alerts = broker.await_alerts("out", 2);
    assert_eq!((field(&alerts, "n"), &alerts), (json!([1, 3]), &server.alerts("echo")));
    let health = server.await_health("sources/in", "failed", 1);
    assert_contains(health["last_reject"].as_str().unwrap(), "in/0 at offset 2: field `n`");

    // A topic that is made after its source is read from its beginning.
    server.expect(201, "PUT /v1/sources/log", broker.source("log", "Syslog", json!({"format": "syslog"})));
    server.await_health("sources/log", "state", "up");
    broker.produce("log", 2, "<13>Mar  4 10:00:00 r1 app: hello\n");
    assert_eq!(field(&server.await_alerts("line", 1), "host"), json!(["r1"]));

    // What comes while the server is away is read, even from a partition that had given nothing.
    drop(server);
    broker.produce("in", 1, r#"{"n":4}"#);
    let _server = Server::start(&folder);
    assert_eq!(field(&broker.await_alerts("out", 3), "n"), json!([1, 3, 4]));
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn partitions_are_merged_by_time_and_an_idle_one_does_not_stall_the_clock() {
    let (broker, folder) = (Broker::start(), Folder::with(&[("l.epl", LINKS)]));
    // Each host goes down in one partition and up in another, so both must be read in step.
    let hosts = || (0..3000).map(|n| (1_600_000_000_000 + n * 5000, n.to_string(), n % 100 == 0));
    let downs = String::from_iter(hosts().map(|(ts, host, _)| link(ts, &host, "down")));
    let ups = String::from_iter(hosts().filter(|it| !it.2).map(|(ts, host, _)| link(ts + 14_000, &host, "up")));
    let last = link(1_600_015_000_000, "last", "down");
    broker.produce("links", 0, &(downs.clone() + &last));
    broker.produce("links", 1, &ups);
    broker.produce("links", 2, &link(4_102_444_800_000, "wrong date", "up"));
    let server = Server::start(&folder);
    server.deploy("l", LINKS);
    let dated = json!({"time_field": "ts", "start": "earliest", "lateness": "1s"});
    server.expect(201, "PUT /v1/sources/links", broker.source("links", "Link", dated));
    let live = server.await_alerts("down", 31);
    folder.write("ups", ups);
    let replayed = folder.espial("run l.epl --input - --input ups --drain 15s", downs + &last).alerts();
    assert_eq!(without_ids(&live), without_ids(&replayed));
    let health = server.get("/v1/sources/links")["health"].take();
    assert_eq!([&health["late"], &health["ahead"]], [0, 1]);
    drop(server);
    a_partition_far_ahead_waits_in_the_broker(&broker);
}

fn a_partition_far_ahead_waits_in_the_broker(broker: &Broker) {
    let event = |ts: i64, pad: &str| format!("{{\"ts\":{ts},\"pad\":\"{pad}\"}}\n");
    let pad = "x".repeat(100_000);
    broker.produce("wide", 0, &String::from_iter((1..=2500).map(|ts| event(ts, &pad))));
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", "create schema E(ts long, pad string); @name('echo') select ts from E;");
    let dated = json!({"time_field": "ts", "start": "earliest", "idle": "1h"});
    server.expect(201, "PUT /v1/sources/wide", broker.source("wide", "E", dated));
    let received = || server.get("/v1/sources/wide")["health"]["received"].as_u64().unwrap();
    let stalled = until("the reading to pause", || {
        let before = received();
        pause(2000);
        (before > 100 && received() == before).then_some(before)
    });
    assert!(stalled < 2500);
    server.await_health("sources/wide", "behind", 2500 - stalled);
    (1..3).for_each(|partition| broker.produce("wide", partition, &event(5000, "")));
    assert_eq!(field(&server.await_alerts("echo", 2500), "ts"), json!(Vec::from_iter(1..=2500)));
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn a_backlog_and_an_outage_hold_the_clock_but_not_for_ever() {
    let mut broker = Broker::start();
    broker.create("links");
    let config = |hold: &str| {
        let source = format!("type = 'kafka'\nbrokers = '{}'\ntopics = ['links']\nstream = 'Link'", broker.address);
        format!("queries = ['l.epl']\noutage_hold = '{hold}'\n[sources.links]\n{source}")
    };
    let (patient, impatient) = (config("10m"), config("1s"));
    let rules = format!("{} @name('status') select state from SourceStatus;", LINKS.replace("15 sec", "10 sec"));
    let folder = Folder::with(&[("espial.toml", &patient), ("l.epl", &rules)]);
    let down = |server: &Server, host| server.send("Link", link(0, host, "down"));

    // Deadlines pass while the server is away, and the backlog answers one of them.
    let server = Server::start(&folder);
    server.await_health("sources/links", "state", "up");
    down(&server, "answered");
    down(&server, "unanswered");
    drop(server);
    broker.produce("links", 1, &link(0, "answered", "up"));
    pause(10_500);
    let server = Server::start(&folder);
    assert_eq!(field(&server.await_alerts("down", 1), "host"), json!(["unanswered"]));

    // A deadline passes while the broker is frozen.
    down(&server, "held");
    broker.signal("STOP");
    server.await_health("sources/links", "state", "down");
    let status = |server: &Server| server.alerts("status").pop().unwrap()["event"]["state"].take();
    assert_eq!(status(&server), "down");
    pause(10_500);
    assert_eq!(server.alerts("down").len(), 1);
    broker.signal("CONT");
    assert_eq!(field(&server.await_alerts("down", 2), "host"), json!(["unanswered", "held"]));
    assert_eq!(status(&server), "up");
    server.terminate();

    folder.write("espial.toml", impatient);
    let server = Server::start(&folder);
    broker.kill();
    server.await_health("sources/links", "state", "down");
    down(&server, "released");
    assert_eq!(server.await_alerts("down", 3)[2]["event"]["host"], "released");
}
