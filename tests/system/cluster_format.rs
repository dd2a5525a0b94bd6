//! The topics and objects of a cluster in format 1, which every release must take over.

use std::path::Path;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::*;

const FIXTURE: &str = "tests/system/format-1-cluster";
const TOPICS: [(&str, i32); 4] =
    [("espial-net-registry", 1), ("espial-net-alerts", 1), ("espial-net-partitions", 2), ("espial-net-rekeyed", 2)];
const RULES: &str = "
    create schema Login(ts long, host string, user string);
    @name('by_host') select host, count(*) as n from Login#time(1 min) group by host;
    @Rekey(user) insert into ByUser select * from Login;
    @name('by_user') select user, count(*) as n from ByUser group by user;
    @Global insert into All select * from ByUser;
    @name('all') select count(*) as n from All#length(15);";
const SOURCE: &str = "
    [sources.logins]
    type = 'kafka'
    brokers = '$BROKERS'
    topics = ['logins']
    stream = 'Login'
    keyed_by = 'host'
    time_field = 'ts'
    start = 'earliest'
    idle = '10y'";

/// What a partition held at each offset. A gap is a mark, or what was aborted.
#[derive(Serialize, Deserialize)]
struct Held(Vec<Option<(Vec<u8>, Vec<u8>)>>);

/// Event `n` is in partition `n % 2`, and so is its host.
fn logins(numbers: std::ops::Range<usize>) -> Vec<String> {
    let login =
        |n| json!({"ts": 1_700_000_000_000 + 3001 * n, "host": format!("h{}", n % 4), "user": format!("u{}", n % 5)});
    numbers.map(|n| format!("{}\n", login(n))).collect()
}

fn send(broker: &Broker, lines: &[String]) {
    for partition in 0..2 {
        broker.produce("logins", partition, &String::from_iter(lines.iter().skip(partition).step_by(2).cloned()));
    }
}

fn copy(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

fn read(broker: &Broker, topic: &str, partition: i32) -> Held {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &broker.address).set("group.id", "copy").set("enable.partition.eof", "true");
    let (consumer, mut list): (BaseConsumer, _) = (config.create().unwrap(), TopicPartitionList::new());
    list.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
    consumer.assign(&list).unwrap();
    let mut held = vec![None; consumer.fetch_watermarks(topic, partition, None).unwrap().1 as usize];
    for record in consumer.iter().take_while(|record| !matches!(record, Err(KafkaError::PartitionEOF(_)))) {
        let record = record.unwrap();
        let [key, value] = [record.key(), record.payload()].map(|bytes| bytes.unwrap_or_default().to_vec());
        held[record.offset() as usize] = Some((key, value));
    }
    Held(held)
}

/// A node is killed with entries after its snapshots, and with events that wait in each stage.
fn make(fixture: &Path) {
    let broker = Broker::start();
    broker.create_divided("logins", 2);
    let cluster = Cluster::new(&broker, RULES, SOURCE);
    let node = cluster.start(0);
    for (numbers, received) in [(0..10, 10), (10..20, 20)] {
        send(&broker, &logins(numbers));
        node.await_health("sources/logins", "received", received);
    }
    node.await_alerts("all", 19);
    drop(node);
    let partitions = TOPICS.iter().flat_map(|(topic, count)| (0..*count).map(move |partition| (topic, partition)));
    let held = Vec::from_iter(partitions.map(|(topic, partition)| read(&broker, topic, partition)));
    std::fs::create_dir(fixture).unwrap();
    std::fs::write(fixture.join("topics"), postcard::to_stdvec(&held).unwrap()).unwrap();
    copy(&cluster.snapshots.path("net"), fixture);
}

#[test]
#[ignore = "needs Kafka"]
fn a_cluster_in_format_1_is_taken_over_whole() {
    let fixture = repository(FIXTURE);
    let fixture = Path::new(&fixture);
    if std::env::var_os("ESPIAL_MAKE_FIXTURE").is_some() {
        make(fixture);
    }
    let broker = Broker::start();
    let held: Vec<Held> = postcard::from_bytes(&std::fs::read(fixture.join("topics")).unwrap()).unwrap();
    let (mut held, producer) = (held.into_iter(), broker.keyed_producer());
    for (topic, count) in TOPICS {
        broker.create_divided(topic, count as usize);
        for partition in 0..count {
            for (key, value) in held.next().unwrap().0.into_iter().map(Option::unwrap_or_default) {
                producer.send(BaseRecord::to(topic).partition(partition).key(&key).payload(&value)).unwrap();
            }
        }
    }
    producer.flush(std::time::Duration::from_secs(120)).unwrap();
    let cluster = Cluster::new(&broker, RULES, SOURCE);
    copy(&fixture.join("net"), cluster.snapshots.root());

    // What was read before is now other text, so only the stored state can give the right answers.
    broker.create_divided("logins", 2);
    send(&broker, &vec!["unreadable\n".to_owned(); 20]);
    let mut lines = logins(0..40);
    lines.extend(
        ["a", "b"].map(|host| format!("{}\n", json!({"ts": 1_700_000_200_000_u64, "host": host, "user": host}))),
    );
    send(&broker, &lines[20..]);
    let expected = cluster.folders[0].espial("run rules.epl --input Login=-", lines.concat()).alerts();
    assert_same_alerts(&cluster.start(0).await_alerts("*", expected.len()), &expected);
}
