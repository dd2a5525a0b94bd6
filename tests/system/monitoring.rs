//! The counters that all sources and sinks share, `/metrics`, and the API's description.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::support::*;

/// The metrics, which `promtool` has passed.
fn metrics(server: &Server) -> String {
    let text = server.get("/metrics").as_str().unwrap().to_owned();
    let checked = Outcome::of(tool("promtool").args(["check", "metrics"]), text.as_bytes());
    assert_eq!((checked.status, checked.out + &checked.err), (0, String::new()), "{text}");
    text
}

#[track_caller]
fn sample(metrics: &str, series: &str) -> f64 {
    let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("espial_{series} ")));
    value.unwrap_or_else(|| panic!("no {series} in:\n{metrics}")).parse().unwrap()
}

/// Each source and sink is named after its type, and the API's description says which types there are.
#[test]
#[ignore = "needs Kafka, kcat, snmptrap and promtool; scripts/test runs it"]
fn every_kind_of_source_and_sink_reports_the_same_counters() {
    let (broker, mock, udp) = (Broker::start(), Mock::accepting(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (brokers, url, udp) = (&broker.address, mock.url(""), udp.local_addr().unwrap());
    let config = format!(
        "queries = ['e.epl']
         sources.syslog = {{ type = 'syslog', tcp = '127.0.0.1:0' }}
         sources.kafka = {{ type = 'kafka', brokers = '{brokers}', topics = ['in'], stream = 'E' }}
         sources.snmp = {{ type = 'snmp', udp = '127.0.0.1:0' }}
         sources.file = {{ type = 'file', path = 'e.jsonl', stream = 'Other', start = 'earliest' }}
         sources.table = {{ type = 'table', path = 'e.jsonl', table = 'Numbers' }}
         sinks.stdout = {{ type = 'stdout' }}
         sinks.file = {{ type = 'file', path = 'alerts.jsonl' }}
         sinks.kafka = {{ type = 'kafka', brokers = '{brokers}', topic = 'out' }}
         sinks.webhook = {{ type = 'webhook', url = '{url}' }}
         sinks.alertmanager = {{ type = 'alertmanager', url = '{url}' }}
         sinks.syslog = {{ type = 'syslog', udp = '{udp}' }}
         sinks.program = {{ type = 'program', command = ['true'] }}"
    );
    let rules = format!("{ECHO} create schema Other(n int); create table Numbers(n int primary key);");
    let folder = Folder::with(&[("espial.toml", &config), ("e.epl", &rules), ("e.jsonl", &numbered(1..=2))]);
    let server = Server::start(&folder);
    server.send_syslog("syslog", "one\ntwo\n");
    for _ in 0..2 {
        let trap = format!("-v 2c -c public {} 500 1.3.6.1.6.3.1.1.5.3", server.syslog_address("snmp", "udp"));
        assert_eq!(Outcome::of(&mut crate::snmp::snmptrap(&folder, &trap), b"").status, 0);
    }
    broker.produce("in", 0, &numbered(1..=2));

    let description = server.get("/openapi.json");
    for (what, settings) in [("source", "SourceSettings"), ("sink", "SinkSettings")] {
        let kinds = description["components"]["schemas"][settings]["oneOf"].as_array().unwrap().iter();
        let kinds = kinds.map(|kind| description.pointer(&kind["$ref"].as_str().unwrap()[1..]).unwrap());
        let kinds = BTreeSet::from_iter(kinds.map(|kind| kind["properties"]["type"]["enum"][0].as_str().unwrap()));
        assert!(kinds.contains("kafka"));
        for kind in kinds {
            let health = server.await_health(&format!("{what}s/{kind}"), "sent", 2);
            let metrics = metrics(&server);
            for (key, count) in [("received", 2), ("sent", 2), ("failed", 0), ("dropped", 0)] {
                let exported = sample(&metrics, &format!("{what}_{key}_total{{{what}=\"{kind}\"}}"));
                // Kafka's first transaction can fail while the broker makes its own topics.
                let count = if (what, kind, key) == ("sink", "kafka", "failed") { exported as u32 } else { count };
                assert_eq!((&health[key], exported), (&json!(count), count.into()), "{key} of the {what} {kind}");
            }
            assert_eq!(
                (&health["state"], sample(&metrics, &format!("{what}_up{{{what}=\"{kind}\"}}"))),
                (&json!("up"), 1.0)
            );
        }
    }
}

#[test]
#[ignore = "needs promtool; scripts/test runs it"]
fn metrics_show_lag_state_and_trouble() {
    let (mock, folder) = (Mock::start(|_, _| answer(503, "")), Folder::with(&[]));
    let server = Server::start(&folder);
    assert!(sample(&metrics(&server), "clock_lag_seconds") < 60.0);
    server.deploy(
        "m",
        r#"@name('a"\\b') select host from Syslog#keepall group by host having count(*) > 0; select 1 from Syslog"#,
    );
    server.add_sink("dead", json!({"type": "webhook", "url": mock.url("/")}));
    let dated = json!({"type": "syslog", "tcp": "127.0.0.1:0", "time_field": "ts", "late": "drop", "idle": "1h"});
    server.expect(201, "PUT /v1/sources/s", dated.to_string());
    let line = |second: u32| format!("<13>1 2020-01-01T00:00:{second:02}Z r{second} - - - - x\n");
    server.send_syslog("s", &String::from_iter((10..20).chain([5]).map(line)));
    server.await_alerts("*", 10);
    server.await_health("sinks/dead", "state", "down");

    let (metrics, years) = (metrics(&server), 365.0 * 86_400.0);
    let named = r#"{module="m",statement="a\"\\b"}"#;
    for (series, expected) in [
        (format!("statement_events_total{named}"), 10.0..=10.0),
        (format!("statement_rows_total{named}"), 10.0..=10.0),
        (format!("statement_state_bytes{named}"), 1.0..=1e6),
        (r##"statement_suspended{module="m",statement="#2"}"##.into(), 0.0..=0.0),
        ("clock_lag_seconds".into(), years..=100.0 * years),
        (r#"source_lag_seconds{source="s"}"#.into(), years..=100.0 * years),
        (r#"source_sent_total{source="s"}"#.into(), 10.0..=10.0),
        (r#"source_dropped_total{source="s"}"#.into(), 1.0..=1.0),
        (r#"sink_up{sink="dead"}"#.into(), 0.0..=0.0),
        (r#"sink_behind{sink="dead"}"#.into(), 10.0..=10.0),
        (r#"sink_lag_seconds{sink="dead"}"#.into(), years..=100.0 * years),
        (r#"sink_state_bytes{sink="dead"}"#.into(), 50.0..=5000.0),
    ] {
        assert!(expected.contains(&sample(&metrics, &series)), "{series} in:\n{metrics}");
    }
}

#[test]
#[ignore = "needs Kafka and promtool; scripts/test runs it"]
fn a_sink_on_standby_is_not_reported_as_down() {
    let broker = Broker::start();
    broker.create("in");
    let settings = "[sinks.out]
        type = 'stdout'
        [sources]
        in = { type = 'kafka', brokers = '$BROKERS', topics = ['in'], stream = 'E', keyed_by = 'n' }";
    let cluster = Cluster::new(&broker, ECHO, settings);
    let nodes = [cluster.start(0), cluster.start(1)];
    let partitions = await_owners(&nodes[0], "ab");
    let first = usize::from(partitions[0]["owner"] == "b");
    let (running, standing_by) = (&nodes[first], &nodes[1 - first]);
    running.await_health("sinks/out", "state", "up");
    standing_by.await_health("sinks/out", "state", "standby");
    assert_eq!(sample(&metrics(running), "sink_up{sink=\"out\"}"), 1.0);
    assert!(!metrics(standing_by).contains("espial_sink_up"));
}

#[test]
#[ignore = "needs schemathesis; scripts/test runs it"]
fn the_api_does_what_its_description_says() {
    // With no host allowed, no settings that are made up can lead anywhere.
    let config =
        "allowed_hosts = []\nqueries = ['links.epl']\ntokens.t = { role = 'admin', secret = 'admin-0123456789' }";
    let rules = format!("{LINKS} create window Alarms#length(5) as Link; @name('line') select * from Syslog;");
    let folder = Folder::with(&[("espial.toml", config), ("links.epl", &rules)]);
    let server = Server::start(&folder);
    let mut schemathesis = tool("schemathesis");
    schemathesis.args(["--config-file", &repository("tests/system/schemathesis.toml"), "run"]);
    schemathesis.args([
        &format!("http://{}/openapi.json", server.address),
        "-H",
        "Authorization: Bearer admin-0123456789",
    ]);
    let outcome = Outcome::of(schemathesis.current_dir(folder.root()), b"");
    println!("{}", outcome.out);
    assert_eq!(outcome.status, 0, "{}", outcome.err);
    let operations = server.get("/openapi.json")["paths"]
        .as_object()
        .unwrap()
        .values()
        .map(|it: &Value| it.as_object().unwrap().len())
        .sum::<usize>();
    assert_contains(&outcome.out, &format!("Tested: {}", operations - 1));
}
