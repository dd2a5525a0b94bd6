//! `kill -9` at seeded moments. `ESPIAL_KILLS` and `ESPIAL_SEED` change how often and when.

use serde_json::json;

use crate::support::*;

const RULES: &str = "
    create schema E(ts long, host string, kind string, n int);
    create table Totals(host string primary key, total sum(int));
    into table Totals select sum(n) as total from E group by host;
    @name('absence') select a.host as host, a.n as n from pattern [
      every a=E(kind = 'down') -> (timer:interval(3 sec) and not E(kind = 'up', host = a.host))];
    @name('sequence') select a.n as a, b.n as b from pattern [
      every a=E(kind = 'up') -> b=E(kind = 'load', host = a.host) where timer:within(1 sec)];
    @name('sliding') select irstream host, sum(n) as n from E(kind = 'load')#time(5 sec) group by host having count(*) > 3;
    @name('tumbling') select count(*) as n from E#time_batch(2 sec);
    @name('joined') select d.n as d, u.n as u from E(kind = 'down')#time(1 sec) d, E(kind = 'up')#time(1 sec) u
      where d.host = u.host;
    @name('totals') select host, Totals[host].total as total from E(kind = 'load', n < 200);";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[track_caller]
fn assert_same(place: &str, found: &[String], expected: &[String]) {
    let differing = found.iter().zip(expected).position(|(found, expected)| found != expected);
    if let Some(at) = differing {
        panic!("alert {at} in {place} is {}, not {}", found[at], expected[at]);
    }
    assert_eq!(found.len(), expected.len(), "the number of alerts in {place}");
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn kills_lose_and_repeat_no_alert() {
    let (kills, mut random) = (setting("ESPIAL_KILLS", 16), Random(setting("ESPIAL_SEED", 1)));
    let mut broker = Broker::start();
    broker.create("in");
    // The test's pauses are not silence in the events, so the clock is told to wait for them.
    let config = format!(
        "queries = ['r.epl']\noutage_hold = '1h'\ncheckpoint_interval = '100ms'
         retention = {{ journal_size = '200KB' }}
         sources.in = {{ type = 'kafka', brokers = '{0}', topics = ['in'], stream = 'E', start = 'earliest', time_field = 'ts', lateness = '1s', idle = '1h' }}
         sinks.topic = {{ type = 'kafka', brokers = '{0}', topic = 'out' }}
         sinks.file = {{ type = 'file', path = 'alerts.jsonl' }}",
        broker.address
    );
    let folder = Folder::with(&[("espial.toml", &config), ("r.epl", RULES)]);
    let (mut ts, mut all) = (1_600_000_000_000, String::new());
    for round in 0..kills {
        let mut events = Vec::from_iter((0..300).map(|_| {
            ts += 1 + random.below(60);
            let (host, kind) = (random.below(20), ["down", "up", "load"][random.below(3) as usize]);
            let event = json!({"ts": ts, "host": host.to_string(), "kind": kind, "n": random.below(1000)});
            (ts + random.below(1000), host as usize % 3, format!("{event}\n"))
        }));
        all.extend(events.iter().map(|event| &*event.2));
        events.sort();
        let produce = |broker: &Broker| {
            for partition in 0..3 {
                let lines = events.iter().filter(|event| event.1 == partition).map(|event| &*event.2);
                broker.produce("in", partition, &String::from_iter(lines));
            }
        };
        if random.below(3) == 0 {
            // During recovery, or while a backlog is read.
            produce(&broker);
            let _server = Server::launch(&folder, "");
            pause(random.below(400));
        } else {
            // While events flow and transactions are open.
            let server = Server::start(&folder);
            server.await_health("sinks/topic", "state", "up");
            produce(&broker);
            pause(random.below(60));
            drop(server);
        }
        if round % 40 == 8 {
            let server = Server::start(&folder);
            broker.restart();
            server.await_health("sources/in", "state", "up");
        }
    }
    // The clock reaches the first of these once every partition has one a second later.
    let end = |ts: u64| format!("{}\n", json!({"ts": ts, "kind": "end"}));
    (0..3).for_each(|partition| broker.produce("in", partition, &end(ts + 61_000)));
    let expected = without_ids(&folder.espial("run r.epl --drain 60s", all).alerts());
    for statement in ["absence", "sequence", "sliding", "tumbling", "joined", "totals"] {
        assert!(expected.iter().any(|alert| alert.contains(statement)), "the events raise no {statement}");
    }

    let server = Server::start(&folder);
    let logged = server.await_alerts("*", expected.len());
    server.await_health("sinks/topic", "behind", 0);
    assert_eq!(server.get("/v1/sources/in")["health"]["received"], 300 * kills + 3);
    server.terminate();
    assert_same("the alert log", &without_ids(&logged), &expected);
    let whole = |alerts: &[serde_json::Value]| Vec::from_iter(alerts.iter().map(ToString::to_string));
    assert_same("the file", &whole(&json_lines(&folder.read("alerts.jsonl"))), &whole(&logged));
    assert_same("the topic", &whole(&broker.await_alerts("out", expected.len())), &whole(&logged));
    println!("{kills} kills, {} alerts, none lost or repeated", expected.len());
}

#[test]
fn kills_lose_no_acknowledged_event() {
    let mut random = Random(setting("ESPIAL_SEED", 1));
    let config =
        "queries = ['r.epl']\ncheckpoint_interval = '20ms'\n[sinks.file]\ntype = 'file'\npath = 'alerts.jsonl'";
    let rules = "create schema E(n int); @name('all') select n, count(*) as seen from E;";
    let folder = Folder::with(&[("espial.toml", config), ("r.epl", rules)]);
    let (mut n, mut acknowledged) = (0, Vec::new());
    for _ in 0..setting("ESPIAL_KILLS", 16) {
        let (server, delay) = (Server::start(&folder), random.below(150));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                pause(delay);
                server.process.signal("KILL");
            });
            loop {
                n += 1;
                match server.try_request("POST /v1/events/E", "", json!({ "n": n }).to_string().as_bytes()) {
                    Ok(reply) if reply.status == 200 => acknowledged.push(n),
                    _ => break,
                }
            }
        });
    }
    Server::start(&folder).terminate();
    let alerts = json_lines(&folder.read("alerts.jsonl"));
    let found = Vec::from_iter(alerts.iter().map(|alert| alert["event"]["n"].as_i64().unwrap()));
    assert!(found.is_sorted_by(|a, b| a < b), "an alert was repeated");
    assert!(!acknowledged.is_empty() && acknowledged.iter().all(|n| found.binary_search(n).is_ok()));
    assert_eq!(field(&alerts, "seen"), json!(Vec::from_iter(1..=alerts.len())));
}
