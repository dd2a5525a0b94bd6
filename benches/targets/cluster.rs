//! What a cluster's engines take from Kafka, and how long its partitions are without an owner.

use std::time::Duration;

use rdkafka::producer::{BaseRecord, Producer};
use serde_json::{Value, json};

use crate::support::{Broker, Cluster, Server, await_owners, pause, until};
use crate::{fastest, generated, report, timed, workload};

const EVENTS: u64 = 5_000_000;

fn fill(broker: &Broker, topic: &str, partitions: usize, events: &str) {
    broker.create_divided(topic, partitions);
    let producer = broker.keyed_producer();
    for line in events.lines() {
        let host = line.split('"').nth(5).unwrap();
        while producer.send(BaseRecord::to(topic).key(host).payload(line)).is_err() {
            pause(5);
        }
    }
    producer.flush(Duration::from_secs(120)).unwrap();
}

fn source(broker: &Broker, topic: &str) -> String {
    broker.source(topic, "Event", json!({"start": "earliest", "time_field": "ts", "keyed_by": "host", "idle": "1h"}))
}

/// A cluster of this name, with the usual session time-out.
fn cluster(broker: &Broker, name: &str, settings: &str) -> Cluster {
    let cluster = Cluster::new(broker, &workload("sliding"), settings);
    for folder in &cluster.folders {
        let config = folder.read("espial.toml").replace("'net'", &format!("'{name}'"));
        folder.write("espial.toml", config.replace("session_timeout", "# session_timeout"));
    }
    cluster
}

fn processor_seconds(node: &Server<'_>) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", node.process.0.id())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// The broker runs on the same cores.
pub fn two_engines_against_one() {
    let (broker, events, mut round) = (Broker::start(), generated(EVENTS), 0);
    for (topic, partitions) in [("one", 1), ("two", 2)] {
        fill(&broker, topic, partitions, &events);
        for interval in ["100ms", "2s"] {
            let (busy, seconds) = fastest(|| {
                round += 1;
                let cluster = cluster(&broker, &format!("round{round}"), &format!("commit_interval = '{interval}'"));
                let node = cluster.start(0);
                timed(|| {
                    node.expect(201, "PUT /v1/sources/events", source(&broker, topic));
                    node.await_health("sources/events", "received", EVENTS);
                    processor_seconds(&node)
                })
            });
            let (rate, cost) = (EVENTS as f64 / seconds / 1e6, busy / EVENTS as f64 * 1e6);
            report(
                &format!("A cluster of {topic}, `sliding`, committing every {interval}"),
                &format!("{rate:.2} M events/s, {cost:.2} µs of a core each"),
            );
        }
    }
}

pub fn failing_over() {
    let broker = Broker::start();
    fill(&broker, "six", 6, &generated(EVENTS / 5));
    let cluster = cluster(&broker, "failing", "");
    let [a, b, c] = [0, 1, 2].map(|node| cluster.start(node));
    a.expect(201, "PUT /v1/sources/events", source(&broker, "six"));
    await_owners(&a, "abc");
    let is_read = |partition: &Value| partition["lag"] == 0;
    until("the events", || await_owners(&a, "abc").iter().all(is_read).then_some(()));
    for (node, signal, left) in [(c, "KILL", "ab"), (b, "TERM", "a")] {
        let (_, seconds) = timed(|| {
            node.process.signal(signal);
            await_owners(&a, left)
        });
        report(&format!("Failing over after SIG{signal}"), &format!("{seconds:.1} s"));
    }
}
