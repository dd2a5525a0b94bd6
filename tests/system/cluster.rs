//! What the nodes of a cluster share, and what they refuse.

use std::process::{Command, Stdio};

use rdkafka::producer::BaseRecord;
use serde_json::{Value, json};

use crate::support::*;

const LOGINS: &str = "create schema Login(ts long, host string, user string);";
const BY_HOST: &str = "@name('by_host') select host, count(*) as n from Login group by host;";

fn source(more: &str) -> String {
    format!(
        "[sources.logins]
         type = 'kafka'
         brokers = '$BROKERS'
         topics = ['logins']
         stream = 'Login'
         keyed_by = 'host'
         {more}"
    )
}

/// One for each of twelve hosts, a second apart.
fn logins(from: i64) -> Vec<Value> {
    (0..12).map(|n| json!({"ts": from + 1000 * n, "host": format!("h{n}"), "user": format!("u{}", n % 2)})).collect()
}

fn sorted(values: Value) -> Vec<String> {
    let mut texts = Vec::from_iter(values.as_array().unwrap().iter().map(Value::to_string));
    texts.sort();
    texts
}

#[test]
#[ignore = "needs Kafka"]
fn what_is_registered_on_one_node_reaches_all_and_a_subscriber_resumes_on_another() {
    let broker = Broker::start();
    broker.create("logins");
    let (cluster, hook) = (Cluster::new(&broker, LOGINS, ""), Mock::accepting());
    let (a, b) = (cluster.start(0), cluster.start(1));
    assert_eq!(a.get("/v1/cluster"), json!({"name": "net", "node": "a", "partitions": []}));

    let unkeyed = a.expect(400, "PUT /v1/sources/logins", broker.source("logins", "Login", json!({})));
    assert_contains(unkeyed["detail"].as_str().unwrap(), "needs `keyed_by`");
    let keyed = |topic| broker.source(topic, "Login", json!({"keyed_by": "host"}));
    assert_contains(&a.expect(400, "PUT /v1/sources/logins", keyed("none")).to_string(), "does not exist");
    a.expect(201, "PUT /v1/sources/logins", keyed("logins"));
    a.deploy("table", "create table T(n int)");
    let table = json!({"type": "kafka", "brokers": broker.address, "topics": ["none"], "table": "T"});
    assert_contains(&a.expect(400, "PUT /v1/sources/table", table.to_string()).to_string(), "does not exist");
    broker.create_divided("two", 2);
    assert_contains(&b.expect(400, "PUT /v1/sources/more", keyed("two")).to_string(), "has 2 partitions");
    std::thread::scope(|scope| {
        scope.spawn(|| a.deploy("one", "create schema One(n int)"));
        b.deploy("counts", BY_HOST);
    });
    b.add_sink("hook", json!({"type": "webhook", "url": hook.url("/")}));
    let refused = a.expect(400, "PUT /v1/queries/users", "select user, count(*) from Login group by user");
    assert_contains(refused["diagnostic"].as_str().unwrap(), "@Rekey(user)");
    for node in [&a, &b] {
        until("all modules", || (node.get("/v1/queries")["queries"].as_array().unwrap().len() == 4).then_some(()));
    }
    assert!(await_owners(&b, "ab").iter().all(|partition| partition["lag"] == 0));

    let mut subscriber = a.subscribe("", "");
    broker.produce_keyed("logins", "host", &logins(0));
    let first = Vec::from_iter(subscriber.by_ref().take(12));
    assert_eq!(sorted(field(&first, "host")), sorted(logins(0).iter().map(|it| it["host"].clone()).collect()));
    hook.await_requests(12);
    a.terminate();
    broker.produce_keyed("logins", "host", &logins(0));
    let resumed = b.subscribe("", &format!("Last-Event-ID: {}\r\n", first[9]["id"].as_str().unwrap()));
    let rest = Vec::from_iter(resumed.take(14));
    assert_eq!(rest[..2], first[10..]);
    assert_eq!(field(&rest[2..], "n"), json!(vec![2; 12]));
    let heard: Value = hook.await_requests(24).iter().map(Heard::json).collect();
    assert_eq!(heard, json!([&first[..], &rest[2..]].concat()));

    await_owners(&b, "b");
    assert_eq!(b.get("/v1/queries/counts")["statements"][0]["rows_out"], 24);
    assert_contains(b.get("/metrics").as_str().unwrap(), "espial_partition_owned{partition=\"2\"} 1");
    b.expect(204, "DELETE /v1/queries/counts", "");
    b.terminate();
    let unread = broker.kcat("-G espial-net -e -q -X auto.offset.reset=earliest logins", "");
    assert_eq!((unread.status, unread.out.as_str()), (0, ""), "the offsets are the group's: {}", unread.err);
}

#[test]
#[ignore = "needs Kafka"]
fn syslog_and_posted_events_are_forwarded_by_key_and_every_engine_has_the_tables() {
    let broker = Broker::start();
    ["logins", "syslog"].iter().for_each(|topic| broker.create(topic));
    broker.create_with("sites", &[("cleanup.policy", "compact")]);
    let site = |host: &str, site: Option<&str>| {
        let (record, text) = (BaseRecord::to("sites").key(host.as_bytes()), json!({"site": site}).to_string());
        broker.send(if site.is_some() { record.payload(text.as_bytes()) } else { record });
    };
    (0..12).for_each(|n| site(&format!("h{n}"), Some("old")));
    let rules = format!(
        "{LOGINS} create schema Other(n int); create table Sites(host string primary key, site string);
         create window Last#unique(host) as Login; insert into Last select * from Login;
         @name('placed') select host, Sites[host].site as site from Login;
         @name('lines') select host, count(*) as n from Syslog group by host;"
    );
    let settings = source(
        "forward = true
         [sources.syslog]
         type = 'kafka'
         brokers = '$BROKERS'
         topics = ['syslog']
         stream = 'Syslog'
         keyed_by = 'host'
         forward = true
         [sources.sites]
         type = 'kafka'
         brokers = '$BROKERS'
         topics = ['sites']
         table = 'Sites'
         metadata = { key = 'host' }
         [sources.lines]
         type = 'syslog'
         tcp = '127.0.0.1:0'",
    );
    let cluster = Cluster::new(&broker, &rules, &settings);
    let (a, b) = (cluster.start(0), cluster.start(1));
    let lines = String::from_iter((0..12).map(|n| format!("<13>1 - h{n} - - - - hello\n")));
    [&a, &b].iter().for_each(|node| node.send_syslog("lines", &lines));
    assert_eq!(sorted(field(&b.await_alerts("lines", 24), "n")), [["1"; 12], ["2"; 12]].concat());

    a.send("Login", json!(logins(0)).to_string());
    assert_eq!(field(&b.await_alerts("placed", 12), "site"), json!(vec!["old"; 12]));
    site("h0", None);
    (1..12).for_each(|n| site(&format!("h{n}"), Some("new")));
    for node in [&a, &b] {
        let sites = || node.expect(200, "POST /v1/execute", "select distinct site from Sites");
        until("the new rows", || (sites()["rows"] == json!([{"site": "new"}])).then_some(()));
    }
    broker.produce_keyed("logins", "host", &logins(0));
    let sites = sorted(field(&a.await_alerts("placed", 24)[12..], "site"));
    assert_eq!(sites, [&["\"new\""; 11][..], &["null"]].concat());
    await_owners(&a, "ab");

    assert_contains(&a.expect(409, "POST /v1/events/Other", "{}").to_string(), "forward = true");
    assert_contains(&a.expect(400, "POST /v1/execute", "select * from Last").to_string(), "is divided");
    a.expect(400, "POST /v1/execute", "delete from Sites");
    a.expect(409, "POST /v1/backtest", BY_HOST);

    // What a node receives while its file is behind the others' waits for it.
    broker.create("moved");
    let move_topic = |node: &Server<'_>| {
        node.folder.write("espial.toml", node.folder.read("espial.toml").replace("['syslog']", "['moved']"));
        node.process.signal("HUP");
        node.await_log("reloaded the files, with 0 errors");
    };
    move_topic(&a);
    b.await_health("sources/syslog", "state", "down");
    b.send_syslog("lines", "<13>1 - between - - - - hello\n");
    b.await_health("sources/lines", "received", 13);
    move_topic(&b);
    assert_eq!(a.await_alerts("lines", 25)[24]["event"]["host"], "between");

    // One server takes the same sources.
    let config = cluster.folders[2].read("espial.toml");
    cluster.folders[2]
        .write("espial.toml", format!("queries = ['rules.epl']\n{}", &config[config.find("[sources").unwrap()..]));
    let alone = cluster.start(2);
    alone.send("Login", r#"{"host":"h3"}"#);
    assert_eq!(field(&alone.await_alerts("placed", 1), "site"), json!(["new"]));
    assert_eq!(alone.get("/v1/cluster")["name"], Value::Null);
}

#[test]
#[ignore = "needs Kafka"]
fn an_absence_fires_in_a_partition_that_has_fallen_silent_and_a_wrong_key_is_noticed() {
    let broker = Broker::start();
    broker.create("logins");
    let rules = format!(
        "{LOGINS} @name('gone') select a.host as host
         from pattern [every a=Login -> (timer:interval(5 min) and not Login(host = a.host))];
         @Global insert into All select * from Login;
         @name('none') select a.host as host from pattern [every a=All -> (timer:interval(241 sec) and not All)];"
    );
    let cluster = Cluster::new(&broker, &rules, &source("time_field = 'ts'\nstart = 'earliest'"));
    let login = |host, minute: i64| format!("{}\n", json!({"ts": 1_700_000_000_000 + 60_000 * minute, "host": host}));
    broker.produce("logins", 0, &login("quiet", 0));
    broker.produce("logins", 1, &String::from_iter([0, 4, 8].map(|minute| login("busy", minute))));
    let a = cluster.start(0);
    let alerts = a.await_alerts("*", 1);
    assert_eq!((field(&alerts, "host"), millis(&alerts[0])), (json!(["quiet"]), 1_700_000_300_000));
    // With all silent, the clocks go on at the wall's pace.
    let clocks =
        || a.get("/v1/cluster")["partitions"].as_array().unwrap().iter().map(|it| it["clock"].to_string()).min();
    until("time to pass", || {
        (clocks().unwrap().as_str() > "\"2023-11-14T22:21:21" && clocks().unwrap() != "null").then_some(())
    });
    assert_eq!(a.alerts("*").len(), 1);

    broker.produce("logins", 2, &login("busy", 14));
    assert_eq!(millis(&a.await_alerts("none", 1)[0]), 1_700_000_000_000 + 8 * 60_000 + 241_000);
    a.await_log("source `logins` is not partitioned by `host`");
    assert_contains(&a.get("/v1/cluster")["partitions"][0]["fault"].to_string(), "partitions 1 and 2");

    broker.add_partitions("logins", 4);
    let health = a.await_health("sources/logins", "state", "down");
    assert_contains(&health["reason"].to_string(), "has 4 partitions, and the cluster's state is divided into 3");
}

#[test]
#[ignore = "needs Kafka"]
fn a_node_undoes_nothing_by_joining_and_never_starts_afresh_without_the_state() {
    let broker = Broker::start();
    broker.create("logins");
    let cluster = Cluster::new(&broker, &format!("{LOGINS} {BY_HOST}"), &source(""));
    let own = &cluster.folders[0];
    own.write("old.epl", "create schema Old(n int)");
    own.write("espial.toml", own.read("espial.toml").replace("'rules.epl'", "'rules.epl', 'old.epl'"));
    let a = cluster.start(0);
    broker.produce_keyed("logins", "host", &logins(0));
    a.await_alerts("by_host", 12);
    let replaced = format!("{LOGINS} {BY_HOST} @name('more') select host from Login;");
    a.expect(200, "PUT /v1/queries/rules", &replaced);
    let b = cluster.start(1);
    assert_eq!(b.get("/v1/queries/rules")["text"], replaced);
    let edited = format!("{LOGINS} {BY_HOST} // edited");
    cluster.folders[1].write("rules.epl", &edited);
    b.process.signal("HUP");
    b.await_log("reloaded the files, with 0 errors");
    b.expect(204, "DELETE /v1/queries/old", "");
    a.terminate();
    let a = cluster.start(0);
    assert_eq!(a.get("/v1/queries/rules")["text"], edited);
    a.expect(404, "GET /v1/queries/old", "");
    [a, b].into_iter().for_each(Server::terminate);

    let (c, config) = (&cluster.folders[2], cluster.folders[2].read("espial.toml"));
    let refused = |message| {
        let mut node = Server::launch(c, "");
        node.await_log(message);
        assert_eq!(node.exit_status(), Some(1));
    };
    c.write("rules.epl", format!("{LOGINS}\nselect count(*) from Login;"));
    refused("rules.epl:2:");
    c.write("rules.epl", &edited);
    c.write(
        "espial.toml",
        config.replace(&cluster.snapshots.root().display().to_string(), &c.path("own").display().to_string()),
    );
    refused("`snapshots` is not the place that the other nodes use");
    c.write("espial.toml", config);

    let state = cluster.snapshots.files("net").remove(0).join("0");
    std::fs::rename(&state, c.path("moved")).unwrap();
    let node = cluster.start(2);
    until("the fault", || node.get("/v1/cluster")["partitions"][0]["fault"].to_string().find("cannot read its state"));
    std::fs::rename(c.path("moved"), &state).unwrap();
    broker.produce_keyed("logins", "host", &logins(0));
    assert_eq!(field(&node.await_alerts("by_host", 24)[12..], "n"), json!(vec![2; 12]));
}

#[test]
#[ignore = "needs Kafka"]
fn history_sets_the_time_of_global_timers_and_of_events_that_have_none() {
    let broker = Broker::start();
    ["logins", "notes"].iter().for_each(|topic| broker.create(topic));
    let rules = format!(
        "{LOGINS} create schema Note(host string); @name('note') select host from Note;
         @name('status') select source, state from SourceStatus;
         @Global insert into Rare select * from Login(user = 'rare');
         @name('tick') select count(*) as n from pattern [every timer:interval(1 min) or every Rare];"
    );
    let notes = source("").replace("logins", "notes").replace("Login", "Note");
    let cluster = Cluster::new(&broker, &rules, &source(&format!("time_field = 'ts'\nstart = 'earliest'\n{notes}")));
    let login = |user, second: i64| {
        format!("{}\n", json!({"ts": 1_700_000_000_000 + 1000 * second, "host": "h", "user": user}))
    };
    broker.produce("logins", 0, &login("u", 0).repeat(6));
    let a = cluster.start(0);
    until("the clocks", || await_owners(&a, "a").iter().all(|partition| partition["clock"].is_string()).then_some(()));
    broker.produce("logins", 0, &login("u", 300));
    let before = a.await_alerts("tick", 4).len();
    broker.produce("logins", 0, &login("rare", 600));
    let ticks = a.await_alerts("tick", before + 5);
    assert_eq!(field(&ticks, "n"), json!(Vec::from_iter(1..=ticks.len())));
    broker.produce("notes", 1, "{\"host\":\"h\"}\n");
    assert!((1_700_000_300_000..1_700_001_000_000).contains(&millis(&a.await_alerts("note", 1)[0])));
    assert_eq!(field(&a.alerts("status"), "state"), json!(["up", "up"]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_backlog_keeps_its_records_times_and_a_woken_node_repeats_no_alert() {
    let (broker, hook) = (Broker::start(), Mock::accepting());
    broker.create_divided("logins", 2);
    let stamps = [60_000, 30_000].map(|age| chrono::Utc::now().timestamp_millis() - age);
    for stamp in stamps {
        broker.send(BaseRecord::to("logins").partition(0).timestamp(stamp).payload(br#"{"host":"old"}"#));
    }
    let sink = format!("start = 'earliest'\n[sinks.hook]\ntype = 'webhook'\nurl = '{}'", hook.url("/"));
    let cluster = Cluster::new(&broker, &format!("{LOGINS} {BY_HOST}"), &source(&sink));
    let nodes = [cluster.start(0), cluster.start(1)];
    assert_eq!(Vec::from_iter(nodes[0].await_alerts("*", 2).iter().map(millis)), stamps);
    let frozen = usize::from(await_owners(&nodes[0], "ab")[0]["owner"] == "b");
    let (frozen, other) = (&nodes[frozen], &nodes[1 - frozen]);
    hook.await_requests(2);
    frozen.await_health("sinks/hook", "state", "up");
    frozen.process.signal("STOP");
    broker.produce_keyed("logins", "host", &logins(0));
    let await_heard = |count| {
        let alerts = other.await_alerts("*", count).split_off(2);
        // The delivery that was in progress at the freeze may be repeated.
        let heard = || Vec::from_iter(hook.heard().iter().map(Heard::json).filter(|it| it["event"]["host"] != "old"));
        assert_eq!(until("the requests", || Some(heard()).filter(|heard| heard.last() == alerts.last())), alerts);
    };
    await_heard(14);
    frozen.process.signal("CONT");
    await_owners(frozen, "ab");
    broker.produce_keyed("logins", "host", &logins(0));
    await_heard(26);
}

#[test]
#[ignore = "needs Kafka and an S3 server"]
fn state_moves_between_nodes_through_s3() {
    let (broker, address) = (Broker::start(), spare_address());
    broker.create("logins");
    let mut s3 = Command::new(repository("target/python/bin/moto_server"));
    s3.args(["-H", "127.0.0.1", "-p", address.rsplit_once(':').unwrap().1]).stdout(Stdio::null()).stderr(Stdio::null());
    let _s3 = Process::spawn(&mut s3);
    let curl = |method| {
        let bucket = format!("http://{address}/bucket");
        Outcome::of(Command::new("curl").args(["--fail", "--noproxy", "*", "-X", method, &bucket]), b"")
    };
    until("the bucket", || (curl("PUT").status == 0).then_some(()));
    let cluster = Cluster::new(&broker, &format!("{LOGINS} {BY_HOST}"), &source(""));
    let environment = format!(
        "export AWS_ENDPOINT=http://{address} AWS_ALLOW_HTTP=true AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b NO_PROXY='*' no_proxy='*'"
    );
    let mut running = None;
    for (folder, count) in cluster.folders[..2].iter().zip(1..) {
        drop(running.take());
        let local = format!("file://{}", cluster.snapshots.root().display());
        folder.write("espial.toml", folder.read("espial.toml").replace(&local, "s3://bucket/espial"));
        let node = running.insert(Server::launch(folder, &environment).ready());
        broker.produce_keyed("logins", "host", &logins(0));
        assert_eq!(field(&node.await_alerts("by_host", 12 * count)[12 * (count - 1)..], "n"), json!(vec![count; 12]));
    }
    until("the first node's objects to go", || {
        let listing = curl("GET").out;
        let names = listing.split("<Key>espial/net/").filter_map(|key| key.split_once("</Key>")?.0.split_once('-'));
        (std::collections::BTreeSet::from_iter(names.map(|(_, writer)| writer)).len() == 3).then_some(())
    });
}
