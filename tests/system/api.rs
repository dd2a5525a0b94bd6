//! The admin API.

use std::net::TcpListener;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, Int64Array, NullArray, RecordBatch};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use serde_json::json;

use crate::support::*;

fn arrow_stream(n: ArrayRef) -> Vec<u8> {
    arrow_stream_with(n, IpcWriteOptions::default())
}

fn arrow_stream_with(n: ArrayRef, options: IpcWriteOptions) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter_with_nullable([("n", n, true)]).unwrap();
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn events_come_in_every_form() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.send("E", "{\n  \"n\": 1\n}");
    server.send("E", r#"[{"n":2}, {"n":3}]"#);
    let partly = server.send("E", "{\"n\":4}\n{\"n\":true}\n{\"n\":5}\n");
    let errors = json!([{"position": 2, "cause": "field `n`: expected an int, found true"}]);
    assert_eq!(partly, json!({"accepted": 2, "rejected": 1, "errors": errors}));
    let stream = arrow_stream(Arc::new(Int32Array::from(vec![6])));
    server.send("E", &stream);
    assert_eq!(server.send("E", arrow_stream(Arc::new(Int64Array::from(vec![7, 1 << 40]))))["rejected"], 1);
    for bad in [&b"{oops"[..], b"[{}", &stream[..stream.len() - 30]] {
        server.expect(400, "POST /v1/events/E", bad);
    }
    assert_contains(&server.expect(404, "POST /v1/events/Syslg", "{}").to_string(), "did you mean `Syslog`");
    let alerts = server.alerts("echo");
    assert_eq!(field(&alerts, "n"), json!([1, 2, 3, 4, 5, 6, 7]));
    server.terminate();
    assert_eq!(json_lines(&folder.read("stdout")), alerts);
}

#[test]
fn alerts_are_paged_and_subscribers_resume() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", &format!("{ECHO} @name('other') select n from E;"));
    server.send("E", r#"[{"n":1},{"n":2},{"n":3}]"#);
    let first = server.get("/v1/alerts?statement=ec*&limit=2");
    let next = first["next"].as_str().unwrap();
    let rest = server.get(&format!("/v1/alerts?statement=echo&after={next}"));
    assert_eq!([&first, &rest].map(|page| field(page["alerts"].as_array().unwrap(), "n")), [json!([1, 2]), json!([3])]);
    server.expect(400, "GET /v1/alerts?after=elsewhere-1", "");

    let fresh = server.subscribe("statement=echo", "");
    let resumed = server.subscribe("statement=echo", &format!("Last-Event-ID: {next}\r\n"));
    server.send("E", r#"{"n":4}"#);
    server.terminate();
    assert_eq!(field(&Vec::from_iter(fresh), "n"), json!([4]));
    assert_eq!(field(&Vec::from_iter(resumed), "n"), json!([3, 4]));
}

#[test]
fn readers_can_begin_with_the_last_alerts() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.send("E", r#"[{"n":1},{"n":2},{"n":3}]"#);
    let first = server.alerts("echo")[0]["id"].as_str().unwrap().to_owned();
    let page = |query: &str| field(server.get(&format!("/v1/alerts?{query}"))["alerts"].as_array().unwrap(), "n");
    assert_eq!(["last=0", "last=2", "last=9"].map(page), [json!([]), json!([2, 3]), json!([1, 2, 3])]);
    assert_eq!(page(&format!("last=1&after={first}")), json!([2, 3]));
    server.expect(400, "GET /v1/alerts?last=-1", "");

    let fresh = server.subscribe("last=1", "");
    let resumed = server.subscribe("last=1", &format!("Last-Event-ID: {first}\r\n"));
    server.send("E", r#"{"n":4}"#);
    server.terminate();
    assert_eq!(field(&Vec::from_iter(fresh), "n"), json!([3, 4]));
    assert_eq!(field(&Vec::from_iter(resumed), "n"), json!([2, 3, 4]));
}

#[test]
fn modules_are_listed_queried_and_removed() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    let problem = server.expect(400, "PUT /v1/queries/bad", "\nselect hots from Syslog");
    assert_eq!((&problem["line"], &problem["column"]), (&json!(2), &json!(8)));
    assert_contains(problem["diagnostic"].as_str().unwrap(), "did you mean `host`");
    server.deploy("e", ECHO);
    server.deploy("w", "create window W#length(2) as E; insert into W select * from E;");
    server.send("E", r#"[{"n":1},{"n":2},{"n":3}]"#);
    assert_eq!(server.expect(200, "POST /v1/execute", "select sum(n) as n from W"), json!({"rows": [{"n": 5}]}));
    let echo = &server.get("/v1/queries/e")["statements"][1];
    assert_eq!((&echo["rows_out"], &echo["output"]), (&json!(3), &json!([{"name": "n", "type": "int"}])));
    server.expect(409, "DELETE /v1/queries/e", "");
    server.expect(204, "DELETE /v1/queries/w", "");
    server.expect(404, "GET /v1/queries/w", "");
    assert_eq!(server.get("/v1/queries")["queries"][0]["text"], ECHO);
    assert_eq!([server.get("/healthz"), server.get("/readyz")], ["ok\n", "ready\n"]);
    server.expect(404, "GET /v2", "");
    server.expect(405, "POST /v1/queries", "");
    server.expect(400, "PUT /v1/queries/e?dryrun=true", ECHO);
}

#[test]
fn a_web_page_cannot_drive_the_server() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    let status = |header: &str| server.try_request("PUT /v1/queries/e", header, ECHO.as_bytes()).unwrap().status;
    assert_eq!(status("Host: rebound.example\r\n"), 403);
    assert_eq!(status("Origin: http://page.example\r\n"), 403);
    assert_eq!(status("Origin: null\r\n"), 403);
    assert_eq!(status(&format!("Origin: http://{}\r\n", server.address)), 201);
}

#[test]
fn paths_programs_and_other_hosts_come_only_from_the_file() {
    let folder = Folder::with(&[("espial.toml", "[sinks.archive]\ntype = 'file'\npath = '${NAME}.jsonl'")]);
    let server = Server::launch(&folder, "export NAME=kept").ready();
    assert_eq!(server.get("/v1/sinks/archive")["path"], "kept.jsonl");
    server.expect(409, "DELETE /v1/sinks/archive", "");
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = mute.local_addr().unwrap().port();
    let kafka = |host: &str, properties| json!({"type": "kafka", "brokers": format!("{host}:{port}"), "topic": "t", "properties": properties});
    for refused in [
        json!({"type": "file", "path": "other.jsonl"}),
        // Loopback too, but not in a spelling that is known for it.
        kafka("127.1", json!({})),
        kafka("127.0.0.1", json!({"plugin.library.paths": "absent.so"})),
        kafka("127.0.0.1", json!({"client.id": "${NAME}"})),
    ] {
        server.expect(403, "PUT /v1/sinks/s", refused.to_string());
    }
    server.expect(400, "PUT /v1/sinks/s", kafka("127.0.0.1", json!({"linger.ms": "soon"})).to_string());
    let shown =
        server.expect(201, "PUT /v1/sinks/s", kafka("127.0.0.1", json!({"sasl.password": "tiger"})).to_string());
    assert_eq!(shown["properties"], json!({"sasl.password": "(hidden)"}));
    server.await_health("sinks/s", "state", "down");
    assert!(!server.log().contains("tiger"));
    server.expect(204, "DELETE /v1/sinks/s", "");
    server.expect(404, "GET /v1/sinks/s", "");
}

#[test]
fn an_arrow_stream_that_is_damaged_or_would_expand_does_no_harm() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    let column = Arc::new(Int32Array::from(vec![1, 2]));
    let compressed = IpcWriteOptions::default().try_with_compression(Some(CompressionType::LZ4_FRAME)).unwrap();
    let refusal = |body| server.expect(400, "POST /v1/events/E", body).to_string();
    assert_contains(&refusal(arrow_stream_with(column.clone(), compressed)), "compressed");
    assert_contains(&refusal(arrow_stream(Arc::new(NullArray::new(2_000_000)))), "at most 1000000 events");
    let whole = arrow_stream(column);
    for at in (0..whole.len()).step_by(3) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x7f;
        let reply = server.try_request("POST /v1/events/E", "", &damaged).unwrap();
        assert!([200, 400].contains(&reply.status), "byte {at}: {}", reply.body);
    }
    assert_eq!(server.send("E", whole)["accepted"], 2);
}
