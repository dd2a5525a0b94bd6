//! Three nodes and six partitions give the alerts of one `espial run`, whatever befalls them while events flow.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use serde_json::{Value, json};

use crate::support::*;

const WORKLOADS: [&str; 4] = ["absence", "sequence", "sliding", "join"];
const HOSTS: u64 = 60;

const LATER_STAGES: &str = "
    @Rekey(iface) insert into ByIface select iface, host, kind from Event(kind in ('link_down', 'link_up'));
    @name('rekeyed') select iface, count(*) as n from ByIface(kind = 'link_down')#time(3 sec)
    group by iface having count(*) > 8;
    @Global insert into Quiet select a.iface as iface from pattern [
      every a=ByIface(kind = 'link_down') -> (timer:interval(1005 msec) and not ByIface(iface = a.iface))];
    @name('global') select count(*) as n from Quiet#length(100000);";

const SETTINGS: &str = "
    [sources.events]
    type = 'kafka'
    brokers = '$BROKERS'
    topics = ['events']
    stream = 'Event'
    keyed_by = 'host'
    time_field = 'ts'
    # A producer that a busy machine has stalled must not pass for silence.
    idle = '1h'
    [sinks.bus]
    type = 'kafka'
    brokers = '$BROKERS'
    topic = 'alerts'";

fn rules() -> String {
    let texts =
        WORKLOADS.map(|name| std::fs::read_to_string(repository(&format!("benches/workloads/{name}.epl"))).unwrap());
    let statements = WORKLOADS
        .iter()
        .zip(&texts)
        .map(|(name, text)| text.split_once('\n').unwrap().1.replace("@name('out')", &format!("@name('{name}')")));
    texts[0].lines().take(1).map(str::to_owned).chain(statements).collect::<String>() + LATER_STAGES
}

/// Sends the benchmark's mix of events until it is told to stop, and returns them.
fn produce(producer: &ThreadedProducer<DefaultProducerContext>, mut random: Random, stop: &AtomicBool) -> String {
    let (mut lines, mut ts) = (String::new(), 1_700_000_000_000_u64);
    let mut send = |event: Value| {
        let text = event.to_string();
        producer.send(BaseRecord::to("events").key(event["host"].as_str().unwrap()).payload(&text)).unwrap();
        lines += &(text + "\n");
    };
    while !stop.load(Ordering::Relaxed) {
        for _ in 0..10 {
            ts += 10 + 10 * random.below(2);
            let kind = match random.below(100) {
                0..70 => "metric",
                70..78 => "auth_fail",
                78..82 => "auth_ok",
                82..90 => "link_down",
                _ => "link_up",
            };
            let (host, iface) = (format!("edge-{}", random.below(HOSTS)), format!("ge-{}", random.below(4)));
            let (severity, latency) = (random.below(4), random.below(4800) as f64 / 4.0);
            send(
                json!({"ts": ts, "host": host, "iface": iface, "kind": kind, "severity": severity, "latency": latency}),
            );
        }
        pause(20);
    }
    // Every partition's clock then stops where that of `run` does.
    (0..HOSTS).for_each(|host| send(json!({"ts": ts + 100_000, "host": format!("edge-{host}"), "kind": "end"})));
    producer.flush(Duration::from_secs(120)).unwrap();
    lines
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_cluster_gives_the_alerts_of_one_run_through_joins_kills_freezes_restarts_and_replacements() {
    let setting = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let (rounds, seed) = (setting("ESPIAL_CLUSTER_ROUNDS", 1), setting("ESPIAL_SEED", 1));
    let (mut broker, rules, mut random) = (Broker::start(), rules(), Random(seed));
    broker.create_divided("events", 6);
    broker.create("alerts");
    let cluster = Cluster::new(&broker, &rules, SETTINGS);
    let mut nodes = Vec::from([0, 1].map(|node| Server::launch(&cluster.folders[node], "")).map(Server::ready));
    let (producer, stop) = (broker.keyed_producer(), AtomicBool::new(false));
    let events = std::thread::scope(|scope| {
        let (producing, stopper) = (scope.spawn(|| produce(&producer, Random(seed), &stop)), StopOnDrop(&stop));
        await_owners(&nodes[0], "ab");
        nodes.push(cluster.start(2));
        await_owners(&nodes[0], "abc");
        for round in 0..rounds {
            let mut victim = || {
                pause(500 + random.below(1500));
                let victim = random.below(3) as usize;
                (victim, (victim + 1) % 3, "abc".replace(&"abc"[victim..=victim], ""))
            };
            let ((killed, witness, others), began) = (victim(), Instant::now());
            nodes[killed].process.signal("KILL");
            await_owners(&nodes[witness], &others);
            eprintln!("round {round}: failed over in {:?}", began.elapsed());
            nodes[killed] = cluster.start(killed);
            await_owners(&nodes[witness], "abc");

            let (frozen, witness, others) = victim();
            nodes[frozen].process.signal("STOP");
            await_owners(&nodes[witness], &others);
            nodes[frozen].process.signal("CONT");
            await_owners(&nodes[witness], "abc");

            let (asked, ..) = victim();
            broker.restart();
            let more = format!("{rules} @name('added') select {round} as round from Event(kind = 'auth_ok');");
            let replace = || nodes[asked].try_request("PUT /v1/queries/rules", "", more.as_bytes()).unwrap();
            let reply = until("the brokers", || Some(replace()).filter(|reply| reply.status != 503));
            assert_eq!(reply.status, 200, "{}", reply.body);
            until("the new statement", || {
                nodes[witness].alerts("added").last().filter(|alert| alert["event"]["round"] == round).map(drop)
            });
        }
        drop(stopper);
        producing.join().unwrap()
    });

    let expected = cluster.folders[0].espial("run rules.epl --input Event=-", &events).alerts();
    let names = [&WORKLOADS[..], &["rekeyed", "global"]].concat();
    for name in &names {
        let count = expected.iter().filter(|alert| alert["statement"] == *name).count();
        eprintln!("{count} alerts of {name} from {} events", events.lines().count());
        assert!(count >= 5, "too few alerts of {name} to show anything");
    }
    nodes[0].await_alerts(&names.join(","), expected.len());
    nodes[0].await_health("sources/events", "received", events.lines().count());
    let seen = nodes[0].alerts("*");
    let mut sent = broker.await_alerts("alerts", seen.len());
    assert_eq!(sent, seen);
    nodes.iter().for_each(|node| assert_eq!(node.await_alerts("*", seen.len()), seen));
    sent.retain(|alert| alert["statement"] != "added");
    assert_same_alerts(&sent, &expected);
}

#[test]
#[ignore = "needs Kafka"]
fn writers_that_a_crowd_has_paused_go_on_after_a_kill() {
    let broker = Broker::start();
    ["events", "alerts"].iter().for_each(|topic| broker.create(topic));
    let rules = "create schema Event(ts long, host string, pad string);
        @Global insert into All select * from Event;
        @name('last') select count(*) as n from All having host = 'last';";
    let cluster = Cluster::new(&broker, rules, &SETTINGS.replace("'1h'", "'1h'\nstart = 'earliest'"));
    let event =
        |host, millis: u64, pad| format!("{}\n", json!({"ts": 1_700_000_000_000 + millis, "host": host, "pad": pad}));
    // Until the two quiet partitions are idle, 80 MB wait for them in the global engine.
    broker.produce("events", 1, &event("one", 0, String::new()));
    broker.produce("events", 2, &event("two", 1000, String::new()));
    broker.produce("events", 0, &String::from_iter((0..400).map(|n| event("busy", 200_000 + n, "x".repeat(200_000)))));
    let node = cluster.start(0);
    until("a crowd", || broker.kcat("-C -e -q -t espial-net-partitions -p 0", "").out.find(r#""is_crowded":true"#));
    drop(node);
    let next = &cluster.folders[1];
    next.write("espial.toml", next.read("espial.toml").replace("'1h'", "'1s'"));
    broker.produce("events", 0, &event("last", 300_000, String::new()));
    assert_eq!(field(&cluster.start(1).await_alerts("last", 1), "n"), json!([403]));
}
