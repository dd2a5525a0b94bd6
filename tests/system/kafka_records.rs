//! What Kafka's records and connections can be: Avro, envelopes, codecs, sizes, TLS and SASL. On a real broker.

use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::BaseRecord;
use serde_json::{Value, json};

use crate::support::*;

/// The routes of Confluent's registry that registering and reading use. Reads fail while `is_down`.
fn registry(is_down: Arc<AtomicBool>) -> Mock {
    let schemas = Mutex::new(Vec::<Value>::new());
    Mock::start(move |request, _| {
        let reply = |status, body: &Value| {
            answer(format!("{status}\nContent-Type: application/vnd.schemaregistry.v1+json"), &body.to_string())
        };
        let error = |code: u32| reply(code / 100, &json!({"error_code": code, "message": "no"}));
        let found = |schema: Option<&Value>, code| schema.map_or_else(|| error(code), |schema| reply(200, schema));
        let subject = |name: &str| json!(name.replace("%2F", "/").replace("%2D", "-"));
        let mut schemas = schemas.lock().unwrap();
        match Vec::from_iter(request.line.split('?').next().unwrap().split('/'))[..] {
            _ if request.headers.get("authorization").is_none_or(|given| given != "Basic bWU6cHc=") => error(40101),
            _ if is_down.load(Ordering::Relaxed) => error(50001),
            ["POST ", "subjects", name, "versions"] => {
                let version = 1 + schemas.iter().filter(|it| it["subject"] == subject(name)).count();
                let mut schema = merged(
                    request.json(),
                    json!({"id": schemas.len() + 1, "subject": subject(name), "version": version}),
                );
                schema.as_object_mut().unwrap().retain(|key, value| key != "schemaType" || value != "AVRO");
                schemas.push(schema);
                reply(200, &json!({"id": schemas.len()}))
            }
            ["GET ", "schemas", "ids", id] => {
                found(schemas.iter().find(|it| it["id"].as_u64() == id.parse().ok()), 40403)
            }
            ["GET ", "subjects", name, "versions", version] => {
                let is_it =
                    |it: &&Value| it["subject"] == subject(name) && it["version"].as_u64() == version.parse().ok();
                found(schemas.iter().find(is_it), 40402)
            }
            _ => answer(404, r#"{"error_code":404,"message":"HTTP 404 Not Found"}"#),
        }
    })
}

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
}

#[test]
#[ignore = "needs Kafka and Confluent's Python client; scripts/test runs it"]
fn avro_from_confluents_client_is_read_and_an_outage_of_the_registry_loses_nothing() {
    let is_down = Arc::new(AtomicBool::new(false));
    let registry = registry(is_down.clone());
    let written =
        Outcome::of(tool("python3").arg(repository("tests/system/confluent_avro.py")).arg(registry.url("")), b"");
    assert_eq!(written.status, 0, "{}", written.err);
    let records = Vec::from_iter(written.out.lines().map(|line| Vec::from_iter(line.split(' ').map(unhex))));
    let (key, first, rich) = (&records[0][0][..], &records[0][1][..], &records[1][1][..]);

    let (broker, folder) = (Broker::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    let rules = "create schema Port(name string, state string);
        create schema Metric(host string, n int, `at` long, `day` int, price double, id string, load double, raw string,
                             tags map, ports Port[], state string);
        @name('echo') select * from Metric; @name('status') select state from SourceStatus;";
    server.deploy("m", rules);
    let login = json!({"url": registry.url(""), "username": "me", "password": "pw"});
    let avro = json!({"format": "avro", "registry": login, "key_format": "avro", "metadata": {"key": "host"}});
    broker.create("metrics");
    server.expect(201, "PUT /v1/sources/m", broker.source("metrics", "Metric", avro.clone()));
    let produce = |value: &[u8]| broker.send(BaseRecord::to("metrics").partition(0).key(key).payload(value));
    let by_confluent = registry.heard().len();
    for value in [first, b"{\"n\":9}", &[0, 0, 0, 9, 9, 2], &first[..first.len() - 1], first] {
        produce(value);
    }
    let health = server.await_health("sources/m", "failed", 3);
    assert_contains(health["last_reject"].as_str().unwrap(), "metrics/0 at offset 3: Avro of schema");
    assert_eq!(field(&server.await_alerts("echo", 2), "n"), json!([1, 1]));
    assert_eq!(registry.heard().len() - by_confluent, 3, "one request for each id");

    is_down.store(true, Ordering::Relaxed);
    [rich, first].into_iter().for_each(produce);
    assert_contains(server.await_health("sources/m", "state", "down")["reason"].as_str().unwrap(), "answered 500");
    registry.await_requests(registry.heard().len() + 3);
    is_down.store(false, Ordering::Relaxed);
    let alerts = server.await_alerts("echo", 4);
    let expected = json!({"host": "r1", "n": 2, "at": 1_741_083_301_250_i64, "day": 10, "price": -12.5,
        "id": "00000000-0000-0000-0000-000000000001", "load": 0.5, "raw": "/wA=", "tags": {"site": "Zürich"},
        "ports": [{"name": "Gi0/1", "state": "DOWN"}], "state": "UP"});
    assert_eq!((&alerts[2]["event"], field(&alerts, "n")), (&expected, json!([1, 1, 2, 1])));
    assert_eq!(field(&server.alerts("status"), "state"), json!(["up", "down", "up"]));

    // A wrong URL is not taken for an unknown schema.
    let astray =
        merged(avro, json!({"start": "earliest", "registry": merged(login, json!({"url": registry.url("/v2")}))}));
    server.expect(201, "PUT /v1/sources/astray", broker.source("metrics", "Metric", astray));
    assert_eq!(server.await_health("sources/astray", "state", "down")["failed"], 0);
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn the_envelope_fills_fields_and_new_partitions_are_read() {
    let (broker, folder) = (Broker::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy(
        "e",
        "create schema E(n int, k string, h map, t string, p int, o long, ts long); @name('echo') select * from E",
    );
    broker.create("in");
    for (metadata, cause) in
        [(json!({"key": "kee"}), "E has no field `kee`"), (json!({"timestamp": "p"}), "`p` should be a long")]
    {
        let refusal = server.expect(400, "PUT /v1/sources/in", broker.source("in", "E", json!({"metadata": metadata})));
        assert_contains(&refusal.to_string(), cause);
    }
    let metadata =
        json!({"key": "k", "headers": "h", "topic": "t", "partition": "p", "offset": "o", "timestamp": "ts"});
    server.expect(201, "PUT /v1/sources/in", broker.source("in", "E", json!({"metadata": metadata})));
    let header = |key, value: Option<&'static [u8]>| Header { key, value };
    let headers = OwnedHeaders::new()
        .insert(header("a\"", Some(b"b")))
        .insert(header("bin", Some(b"\xff")))
        .insert(header("no", None));
    let record = |partition, value: &'static str| {
        BaseRecord::to("in").partition(partition).timestamp(1234).payload(value.as_bytes())
    };
    broker.send(record(1, r#"{"n":1,"k":"overridden"} "#).key(&b"\",\"n\":9"[..]).headers(headers));
    let mut kcat = std::process::Command::new("kcat");
    kcat.args(["-b", &broker.address, "-P", "-t", "in", "-p", "1", "-H"]).arg(std::ffi::OsStr::from_bytes(b"\xff=x"));
    assert_eq!(Outcome::of(&mut kcat, b"{}").status, 0);
    broker.send(record(1, "{ }"));
    let events = Vec::from_iter(server.await_alerts("echo", 2).iter().map(|alert| alert["event"].clone()));
    let headers = json!({"a\"": "b", "bin": "/w==", "no": null});
    assert_eq!(events[0], json!({"n": 1, "k": "\",\"n\":9", "h": headers, "t": "in", "p": 1, "o": 0, "ts": 1234}));
    assert_eq!(events[1], json!({"n": null, "k": null, "h": {}, "t": "in", "p": 1, "o": 2, "ts": 1234}));
    assert_contains(
        server.await_health("sources/in", "failed", 1)["last_reject"].as_str().unwrap(),
        "name is not UTF-8",
    );

    // The record is in the new partition before the source can have noticed either.
    server.process.signal("STOP");
    broker.add_partitions("in", 5);
    broker.send(record(4, r#"{"n":4}"#));
    server.process.signal("CONT");
    server.await_alerts("echo", 3);
    broker.send(record(1, r#"{"n":5}"#));
    assert_eq!(field(&server.await_alerts("echo", 4), "p"), json!([1, 1, 4, 1]));
    server.await_health("sources/in", "behind", 0);
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn bare_events_go_through_each_codec_under_a_chosen_key() {
    let (broker, near, far) = (Broker::start(), Folder::with(&[]), Folder::with(&[]));
    let (edge, centre) = (Server::start(&near), Server::start(&far));
    edge.deploy("e", "create schema E(n int, pad string); @name('echo') select * from E");
    centre.deploy("e", "create schema E(n int, k string, t string); @name('echo') select * from E");
    let codecs = ["gzip", "snappy", "lz4", "zstd"];
    codecs.iter().for_each(|codec| broker.create_with(codec, &[]));
    let settings = json!({"topics": codecs, "metadata": {"key": "k", "topic": "t"}});
    centre.expect(201, "PUT /v1/sources/in", broker.source("", "E", settings));
    for (codec, number) in codecs.into_iter().zip(1..) {
        let more = json!({"bare": true, "key": "n{{event.n}}", "properties": {"compression.type": codec}});
        edge.add_sink(codec, broker.sink(codec, more));
        edge.send("E", json!({"n": number, "pad": "x".repeat(5000)}).to_string());
        edge.await_health(&format!("sinks/{codec}"), "sent", 1);
        edge.expect(204, &format!("DELETE /v1/sinks/{codec}"), "");
        assert_eq!(broker.codec_of_first_batch(codec), number);
        let event = &centre.await_alerts("echo", number.into())[usize::from(number) - 1]["event"];
        assert_eq!(*event, json!({"n": number, "k": format!("n{number}"), "t": codec}));
    }
    // A transaction's marker takes an offset, and is not a record that waits.
    centre.await_health("sources/in", "behind", 0);
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn an_alert_too_large_for_the_topic_or_the_client_is_given_up_alone() {
    let (broker, folder) = (Broker::start(), Folder::with(&[]));
    let server = Server::start(&folder);
    server.deploy("e", "create schema E(n int, pad string); @name('echo') select * from E");
    broker.create_with("out", &[("max.message.bytes", "4000")]);
    server.add_sink("out", broker.sink("out", json!({})));
    // The small ones, too, are more than the topic takes in one batch.
    let size = |n| [(3, 5000), (9, 2_000_000)].into_iter().find(|it| it.0 == n).map_or(1000, |it| it.1);
    server.send("E", Value::from_iter((1..=12).map(|n| json!({"n": n, "pad": "x".repeat(size(n))}))).to_string());
    let health = server.await_health("sinks/out", "sent", 10);
    assert_eq!((&health["dropped"], &health["behind"]), (&json!(2), &json!(0)));
    assert_eq!(field(&broker.await_alerts("out", 10), "n"), json!([1, 2, 4, 5, 6, 7, 8, 10, 11, 12]));
    let dead = json_lines(&folder.read("espial-data/sinks/out.dead"));
    assert_eq!(field(&dead, "n"), json!([3, 9]));
    dead.iter().for_each(|letter| assert_contains(letter["cause"].as_str().unwrap(), "too large"));
}

#[test]
#[ignore = "needs Kafka and kcat; scripts/test runs it"]
fn sources_and_sinks_connect_with_tls_and_sasl() {
    let folder = Folder::with(&[("e.epl", ECHO)]);
    write_certificates(&folder);
    let (broker, [mutual, sasl]) = Broker::secured(&folder);
    let by_files = "'security.protocol' = 'ssl', 'ssl.ca.location' = 'ca.pem', 'ssl.certificate.location' = 'cert.pem', 'ssl.key.location' = 'key.pem'";
    let reach = format!("type = 'kafka', brokers = '{mutual}', properties = {{ {by_files} }}");
    let tables =
        format!("sources.ssl = {{ {reach}, topics = ['in'], stream = 'E' }}\nsinks.ssl = {{ {reach}, topic = 'ssl' }}");
    folder.write("espial.toml", format!("queries = ['e.epl']\n{tables}"));
    broker.create("in");
    let server = Server::start(&folder);
    let login = |mechanism: &str, password: &str| {
        json!({"security.protocol": "sasl_ssl", "ssl.ca.pem": folder.read("ca.pem"),
               "sasl.mechanism": mechanism, "sasl.username": "me", "sasl.password": password})
    };
    let add_source = |name: &str, properties: Value| {
        let settings = broker.source("in", "E", json!({"brokers": sasl, "properties": properties}));
        server.expect(201, &format!("PUT /v1/sources/{name}"), settings)["health"].take()
    };
    for mechanism in ["PLAIN", "SCRAM-SHA-512"] {
        assert_eq!(add_source(mechanism, login(mechanism, "tiger"))["state"], "up");
        server.add_sink(
            mechanism,
            broker.sink(mechanism, json!({"brokers": sasl, "properties": login(mechanism, "tiger")})),
        );
    }
    assert_contains(&add_source("wrong", login("SCRAM-SHA-512", "tigers"))["reason"].to_string(), "uthentication");
    let stranger = Folder::with(&[]);
    write_certificates(&stranger);
    let distrusting = merged(login("PLAIN", "tiger"), json!({"ssl.ca.pem": stranger.read("ca.pem")}));
    assert_contains(&add_source("distrusting", distrusting)["reason"].to_string(), "certificate");
    // A source that is down would hold the clock.
    ["wrong", "distrusting"]
        .iter()
        .for_each(|name| drop(server.expect(204, &format!("DELETE /v1/sources/{name}"), "")));

    broker.produce("in", 0, r#"{"n":1}"#);
    for topic in ["ssl", "PLAIN", "SCRAM-SHA-512"] {
        assert_eq!(field(&broker.await_alerts(topic, 3), "n"), json!([1, 1, 1]));
    }
    assert!(!format!("{}{}", server.log(), server.get("/v1/sources")).contains("tiger"));
}
