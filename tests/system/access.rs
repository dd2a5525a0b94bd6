//! Tokens, TLS, the allow-list, secrets and limits. Every server that is named here is the test's own.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::support::*;

const TOKENS: &str = "
    tokens.ops = { role = 'admin', secret = 'admin-0123456789' }
    tokens.feed = { role = 'ingest', secret = 'ingest-0123456789' }
    tokens.wall = { role = 'read', secret = 'read-01234567890' }";

fn bearer(secret: &str) -> String {
    format!("Authorization: Bearer {secret}\r\n")
}

fn status(server: &Server, request: &str, headers: &str, body: &str) -> u16 {
    server.try_request(request, headers, body.as_bytes()).unwrap().status
}

/// Sends the head of a request, and none of its body.
fn begin(server: &Server, request: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&server.address).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n\r\n").unwrap();
    stream
}

fn rest(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).map(|_| text).unwrap()
}

#[test]
fn each_role_may_do_only_its_own_and_every_route_needs_a_token() {
    let folder = Folder::with(&[("espial.toml", TOKENS)]);
    let server = Server::start(&folder);
    let tokens = ["admin-0123456789", "ingest-0123456789", "read-01234567890"].map(bearer);
    for (request, body, statuses) in [
        ("PUT /v1/queries/e", "create schema E(n int); create window W#length(1) as E", [201, 403, 403]),
        ("POST /v1/events/E", "{}", [200, 200, 403]),
        ("GET /v1/alerts", "", [200, 403, 200]),
        ("GET /metrics", "", [200, 403, 200]),
        ("POST /v1/execute", "select * from W", [200, 403, 200]),
        ("POST /v1/execute", "delete from W", [200, 403, 403]),
        ("PUT /v1/sinks/s", r#"{"type":"stdout"}"#, [201, 403, 403]),
        ("DELETE /v1/sinks/s", "", [204, 403, 403]),
    ] {
        assert_eq!(tokens.each_ref().map(|token| status(&server, request, token, body)), statuses, "{request}");
    }
    let wrong = ["", "admin-012345678", "admin-01234567890", "ADMIN-0123456789"].map(bearer);
    let mut open = Vec::new();
    for (path, operations) in server.get("/openapi.json")["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            if wrong.iter().map(String::as_str).chain([""]).any(|header| status(&server, &request, header, "") != 401) {
                open.push(request);
            }
        }
    }
    assert_eq!(open, ["GET /healthz", "GET /readyz"]);
    assert_contains(&server.try_request("GET /metrics", "", b"").unwrap().head, "www-authenticate: Bearer");

    // A reload takes a token away, even from a subscriber.
    let subscriber = server.subscribe("", &tokens[2]);
    folder.write("espial.toml", TOKENS.replace("read-0", "read-x"));
    server.process.signal("HUP");
    server.await_log("reloaded the files, with 0 errors");
    assert_eq!((subscriber.count(), status(&server, "GET /metrics", &tokens[2], "")), (0, 401));
}

#[test]
fn another_address_needs_a_token_and_a_token_must_be_long() {
    let folder = Folder::with(&[("weak.toml", "tokens.t = { role = 'admin', secret = 'tiger' }")]);
    folder.espial("serve --listen 0.0.0.0:0", "").assert_fails(1, "listens only on loopback");
    let weak = folder.espial("serve --config weak.toml --listen 127.0.0.1:0", "");
    weak.assert_fails(1, "tokens.t.secret: use at least 16");
    assert!(!weak.err.contains("tiger"));

    folder.write("open.toml", TOKENS);
    let log = std::fs::File::create(folder.path("stderr")).unwrap();
    let mut command = std::process::Command::new(ESPIAL);
    command.args(["serve", "--config", "open.toml", "--listen", "0.0.0.0:0"]).current_dir(folder.root()).stderr(log);
    let mut server = Server { folder: &folder, process: Process::spawn(&mut command), address: String::new() }.ready();
    server.address = server.address.replace("0.0.0.0", "127.0.0.1");
    folder.write("open.toml", "");
    server.process.signal("HUP");
    server.await_log("not reloaded: without `tokens`");
    server.expect(401, "GET /v1/queries", "");
}

#[test]
fn host_and_origin_are_checked_with_a_token_too() {
    let folder = Folder::with(&[("espial.toml", &format!("server_names = ['espial.example']\n{TOKENS}"))]);
    let server = Server::start(&folder);
    for (headers, expected) in [
        ("Host: Espial.example:7420", 200),
        ("Host: espial.example\r\nOrigin: https://espial.example", 200),
        ("Host: 192.0.2.1", 200),
        ("Host: rebound.example", 403),
        ("Host: localhost.rebound.example", 403),
        ("Host: espial.example\r\nOrigin: https://espial.example:8000", 403),
    ] {
        let headers = format!("{headers}\r\n{}", bearer("admin-0123456789"));
        assert_eq!(status(&server, "GET /v1/queries", &headers, ""), expected, "{headers}");
    }
}

#[test]
#[ignore = "needs curl; scripts/test runs it"]
fn tls_is_served_and_a_reload_renews_its_certificate() {
    let folder = Folder::with(&[("espial.toml", "tls_cert = 'cert.pem'\ntls_key = 'key.pem'")]);
    write_certificates(&folder);
    let server = Server::start(&folder);
    let get = |scheme: &str| {
        let url = format!("{scheme}://{}/readyz", server.address);
        Outcome::of(tool("curl").args(["-sS", "--cacert", "ca.pem", &url]).current_dir(folder.root()), b"").out
    };
    assert_eq!([get("https"), get("http")], ["ready\n", ""]);
    write_certificates(&folder);
    assert_eq!(get("https"), "");
    server.process.signal("HUP");
    server.await_log("reloaded the files, with 0 errors");
    assert_eq!(get("https"), "ready\n");
    folder.write("key.pem", "no key");
    server.process.signal("HUP");
    server.await_log("key.pem holds no unencrypted private key");
    assert_eq!(get("https"), "ready\n");
}

#[test]
fn the_api_reaches_only_listed_hosts_and_no_redirect_leads_further() {
    let unlisted = Mock::accepting();
    let elsewhere = format!("307\nLocation: {}", unlisted.url("/"));
    let listed =
        Mock::start(move |it, _| if it.line == "POST /moved" { answer(&elsewhere, "") } else { answer(200, "") });
    let folder = Folder::with(&[("espial.toml", &format!("allowed_hosts = ['{}']", listed.address))]);
    let server = Server::launch(&folder, &format!("export ALL_PROXY={} NO_PROXY= no_proxy=", unlisted.url(""))).ready();
    server.deploy("e", ECHO);
    let (good, bad, url) = (&listed.address, &unlisted.address, unlisted.url("/"));
    let source = json!({"type": "kafka", "brokers": good, "topics": ["t"], "stream": "E"});
    for (kind, refused) in [
        ("sinks", json!({"type": "webhook", "url": url})),
        ("sinks", json!({"type": "alertmanager", "url": url})),
        ("sinks", json!({"type": "syslog", "udp": bad})),
        ("sinks", json!({"type": "syslog", "tcp": bad})),
        ("sinks", json!({"type": "syslog", "tls": bad})),
        ("sinks", json!({"type": "kafka", "brokers": format!("{good},{bad}"), "topic": "t"})),
        ("sources", merged(source.clone(), json!({"brokers": bad}))),
        ("sources", merged(source.clone(), json!({"format": "avro", "registry": {"url": url}}))),
    ] {
        assert_contains(
            &server.expect(403, &format!("PUT /v1/{kind}/s"), refused.to_string()).to_string(),
            "allowed_hosts",
        );
    }
    server.expect(
        400,
        "PUT /v1/sinks/s",
        json!({"type": "webhook", "url": format!("http://{good}@{bad}/")}).to_string(),
    );
    server.expect(
        400,
        "PUT /v1/sinks/s",
        json!({"type": "kafka", "brokers": format!("SSL://{bad}"), "topic": "t"}).to_string(),
    );

    server.add_sink("direct", json!({"type": "webhook", "url": listed.url("/")}));
    server.add_sink("moved", json!({"type": "webhook", "url": listed.url("/moved")}));
    server.send("E", "{}");
    server.await_health("sinks/direct", "sent", 1);
    let health = server.await_health("sinks/moved", "state", "down");
    assert_contains(health["reason"].as_str().unwrap(), "redirects are not followed");
    assert_eq!(unlisted.heard().len(), 0);

    // A sink that was stored is held to the list as it is now.
    server.terminate();
    folder.write("espial.toml", "allowed_hosts = []");
    let health = Server::start(&folder).await_health("sinks/direct", "state", "down");
    assert_contains(health["reason"].as_str().unwrap(), "allowed_hosts");
}

#[test]
fn the_api_names_no_file_and_runs_nothing() {
    let (mock, folder) = (Mock::accepting(), Folder::with(&[]));
    let server = Server::start(&folder);
    let (hook, address) = (json!({"type": "webhook", "url": mock.url("/")}), &mock.address);
    let kafka = |key: &str| json!({"type": "kafka", "brokers": address, "topic": "t", "properties": {key: "made"}});
    let loaders =
        ["ssl.ca.location", "ssl.engine.location", "ssl.providers", "sasl.kerberos.kinit.cmd", "offset.store.path"];
    let registry = json!({"url": mock.url("/"), "tls_ca": "made"});
    let source = json!({"type": "kafka", "brokers": address, "topics": ["t"], "stream": "E", "format": "avro", "registry": registry});
    let sources = [
        source,
        json!({"type": "file", "path": "made", "stream": "E"}),
        json!({"type": "table", "path": "made", "table": "T"}),
        json!({"type": "syslog", "tls": "127.0.0.1:0", "tls_cert": "made", "tls_key": "made"}),
    ];
    let sinks = [
        json!({"type": "program", "command": ["touch", "made"]}),
        json!({"type": "stdout", "dead_letter": "made"}),
        json!({"type": "syslog", "tls": address, "tls_ca": "made"}),
        merged(hook.clone(), json!({"tls_ca": "made"})),
        merged(hook.clone(), json!({"headers": {"X-Key": "${HOME}"}})),
    ];
    for (kind, refused) in
        sinks.into_iter().chain(loaders.map(kafka)).map(|it| ("sinks", it)).chain(sources.map(|it| ("sources", it)))
    {
        let problem = server.expect(403, &format!("PUT /v1/{kind}/s"), refused.to_string());
        assert_contains(&problem.to_string(), "only in the configuration file");
    }
}

#[test]
fn secrets_appear_in_no_reply_and_no_log() {
    let echoing = Mock::start(|it, _| answer(if it.line.contains("refuse") { 400 } else { 404 }, &format!("{it:?}")));
    let (url, address) = (echoing.url(""), &echoing.address);
    let config = format!(
        r#"queries = ['e.epl']
           tokens.t = {{ role = 'admin', secret = '${{SECRET}}' }}
           sinks.a = {{ type = 'webhook', url = '{url}/tiger?k=tiger', headers = {{ X-Key = 'tiger' }}, body = '"tiger"' }}
           sinks.b = {{ type = 'alertmanager', url = '{url}/refuse/tiger', username = 'u', password = 'tiger' }}
           sinks.c = {{ type = 'program', command = ['sh', '-c', 'echo tiger >&2; false'], environment = {{ K = 'tiger' }} }}
           sinks.d = {{ type = 'kafka', brokers = '{address}', topic = 't', properties = {{ 'sasl.password' = 'tiger' }} }}"#
    );
    let folder = Folder::with(&[("espial.toml", &config), ("e.epl", ECHO)]);
    let server = Server::launch(&folder, "export SECRET=tiger-0123456789 ESPIAL_LOG=trace").ready();
    let ask = |request: &str, body: Value| {
        server.try_request(request, &bearer("tiger-0123456789"), body.to_string().as_bytes()).unwrap().body
    };
    ask("POST /v1/events/E", json!({}));
    let has_failed = |sink: &Value| sink["health"]["failed"].as_u64() > Some(0);
    let sinks = until("failures", || {
        Some(ask("GET /v1/sinks", json!({}))).filter(|it| it["sinks"].as_array().unwrap().iter().all(has_failed))
    });
    assert_eq!(sinks["sinks"][0]["url"], format!("{url}/(hidden)"));
    let registry = json!({"url": format!("{url}/tiger"), "username": "u", "password": "tiger"});
    let source = json!({"type": "kafka", "brokers": address, "topics": ["t"], "stream": "E", "format": "avro", "registry": registry});
    let mut said = vec![sinks, ask("PUT /v1/sources/s", source), ask("GET /metrics", json!({}))];
    assert_eq!(said[1]["registry"]["password"], "(hidden)");
    for mistake in [
        json!({"headers": "tiger"}),
        json!({"headers": {"X-Key": "tiger\n"}}),
        json!({"headers": {"X-Key: tiger": ""}}),
        json!({"url": format!("http://u:tiger@{address}")}),
        json!({"url": "tiger"}),
        json!({"body": "{{tiger}}"}),
    ] {
        said.push(ask("PUT /v1/sinks/s", merged(json!({"type": "webhook", "url": url}), mistake)));
        assert_eq!(said.last().unwrap()["status"], 400);
    }
    assert!(echoing.heard().iter().any(|it| it.headers.get("x-key").is_some_and(|key| key == "tiger")));
    for text in said.iter().map(Value::to_string).chain([server.log()]) {
        assert_eq!(text.lines().find(|line| line.contains("tiger") || line.contains("dTp0aWdlcg")), None);
    }
}

#[test]
fn what_is_over_a_stated_limit_is_refused_with_the_cause() {
    let folder = Folder::with(&[("espial.toml", "limits.body = '1MiB'")]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    let padded = |length: usize| format!("{{}}{}", " ".repeat(length - 2));
    server.send("E", padded(1 << 20));
    assert_contains(&server.expect(413, "POST /v1/events/E", padded(20 << 20)).to_string(), "at most 1.0 MiB");
    assert_contains(&rest(begin(&server, "POST /v1/events/E", "Content-Length: 1048577")), "HTTP/1.1 413");
    assert_contains(&rest(begin(&server, "PUT /v1/queries/q", "Content-Length: 4194305")), "at most 4.0 MiB");
    let mut chunked = begin(&server, "POST /v1/events/E", "Transfer-Encoding: chunked");
    (0..3).for_each(|_| write!(chunked, "80000\r\n{}\r\n", padded(0x80000)).unwrap());
    assert_contains(&rest(chunked), "HTTP/1.1 413");
    assert_contains(&rest(begin(&server, "GET /healthz", &format!("X-Long: {}", "x".repeat(200_000)))), "HTTP/1.1 431");

    let refusal = |condition: String| {
        server.expect(400, "PUT /v1/queries/q", format!("select * from Syslog where {condition}"))["detail"].to_string()
    };
    assert_contains(&refusal(format!("{}true{}", "(".repeat(100_000), ")".repeat(100_000))), "more than 100 levels");
    assert_contains(&refusal("message regexp '((a{1000}){1000}){1000}'".into()), "regular expression");
    assert_contains(&server.expect(400, "POST /v1/events/E", "[".repeat(500_000)).to_string(), "invalid JSON");
    assert_eq!(server.alerts("echo").len(), 1);
}

#[test]
fn overload_gives_429_until_there_is_room() {
    let folder = Folder::with(&[]);
    // The connections below are more than this, so the server must raise it.
    let server = Server::launch(&folder, "ulimit -S -n 100").ready();
    server.deploy("e", ECHO);
    // By the number of requests, and then by the size of their bodies.
    for (count, length) in [(256, 2), (8, 32 << 20)] {
        let hold = || {
            let mut stream =
                begin(&server, "POST /v1/events/E", &format!("Expect: 100-continue\r\nContent-Length: {length}"));
            let mut head = [0; 12];
            stream.read_exact(&mut head).unwrap();
            (&head == b"HTTP/1.1 100").then_some(stream)
        };
        let held = Vec::from_iter((0..count).map(|_| until("a place", hold)));
        let refused = server.try_request("POST /v1/events/E", "", b"{}").unwrap();
        assert_eq!((refused.status, refused.head.contains("retry-after: 1")), (429, true));
        server.get("/v1/queries");
        drop(held);
        until("room", || (status(&server, "POST /v1/events/E", "", "{}") == 200).then_some(()));
    }
    assert_eq!(server.alerts("echo").len(), 2);
}

#[test]
fn connections_are_counted_and_a_stalled_one_is_ended() {
    let folder = Folder::with(&[("espial.toml", "limits = { connections = 2, timeout = '2s' }")]);
    let server = Server::start(&folder);
    let subscribe = || {
        until("a connection", || {
            let (mut stream, mut head) = (begin(&server, "GET /v1/alerts/stream", "Accept: */*"), [0; 12]);
            stream.read_exact(&mut head).unwrap();
            (&head == b"HTTP/1.1 200").then_some(stream)
        })
    };
    let when_free =
        |request: &str, body: &str| until(request, || Some(status(&server, request, "", body)).filter(|it| *it != 503));
    let (unread, second) = (subscribe(), subscribe());
    assert_contains(&server.expect(503, "GET /healthz", "").to_string(), "all 2 connections are in use");
    drop(second);

    // A subscriber that takes nothing loses its place to another.
    assert_eq!(when_free("PUT /v1/queries/e", "@name('all') select message from Syslog"), 201);
    let events = format!("{}\n", json!({"message": "x".repeat(100_000)})).repeat(200);
    assert_eq!(when_free("POST /v1/events/Syslog", &events), 200);
    drop((subscribe(), subscribe(), unread));

    let late = until("a connection", || {
        Some(rest(begin(&server, "POST /v1/events/Syslog", "Content-Length: 2"))).filter(|it| !it.contains(" 503 "))
    });
    assert_contains(&late, "the body did not come within 2s");
    let mut headless = TcpStream::connect(&server.address).unwrap();
    headless.write_all(b"GET /healthz HT").unwrap();
    headless.set_read_timeout(Some(std::time::Duration::from_secs(25))).unwrap();
    assert_eq!(rest(headless), "");
}
