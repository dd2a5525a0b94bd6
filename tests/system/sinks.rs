//! The syslog and program sinks, and bare events in files.

use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::*;

const NOTES: &str = "create schema E(n int, level string, text string); @name('a note') select * from E;";

fn serve_with<'a>(folder: &'a Folder, rules: &str, tables: &str) -> Server<'a> {
    folder.write("r.epl", rules);
    folder.write("espial.toml", format!("queries = ['r.epl']\n{tables}"));
    Server::launch(folder, "export KEPT_BACK=tiger").ready()
}

#[test]
#[ignore = "needs rsyslog; scripts/test runs it"]
fn rsyslog_reads_each_field_over_udp_and_tcp() {
    let (folder, address) = (Folder::with(&[]), spare_address());
    let (port, log) = (address.rsplit(':').next().unwrap(), folder.path("log"));
    let config = format!(
        r#"module(load="imudp") input(type="imudp" address="127.0.0.1" port="{port}")
           module(load="imtcp") input(type="imtcp" address="127.0.0.1" port="{port}")
           template(name="t" type="string" string="%inputname%|%pri-text%|%timereported:::date-rfc3339%|%app-name%|%msgid%|%msg%\n")
           if $app-name == "espial" then action(type="omfile" file="{}" template="t")"#,
        log.display()
    );
    folder.write("rsyslog.conf", config);
    let mut rsyslogd = Command::new("rsyslogd");
    let _rsyslog =
        Process::spawn(rsyslogd.args(["-n", "-iNONE", "-f"]).arg(folder.path("rsyslog.conf")).stdin(Stdio::null()));
    until("rsyslog", || std::net::TcpStream::connect(&address).ok());
    let server = serve_with(&folder, NOTES, "");
    server.add_sink("udp", json!({"type": "syslog", "udp": address}));
    let by_template =
        json!({"facility": "local3", "severity": "{{event.level}}", "message": "n={{event.n}} {{event.text}}"});
    server.add_sink("tcp", merged(json!({"type": "syslog", "tcp": address}), by_template));
    server.send("E", json!({"n": 1, "level": "CRIT", "text": "é\n<0>1 - - espial - - - forged"}).to_string());

    let text = until("two lines", || Some(folder.read("log")).filter(|text| text.matches('\n').count() >= 2));
    let (mut lines, alert) = (Vec::from_iter(text.lines()), &server.alerts("*")[0]);
    lines.sort();
    let time = alert["time"].as_str().unwrap();
    let over_tcp = format!("imtcp|local3.crit|{time}|espial|a_note|n=1 é <0>1 - - espial - - - forged");
    assert_eq!(lines, [over_tcp, format!("imudp|daemon.warning|{time}|espial|a_note|{alert}")]);
}

#[test]
fn syslog_survives_a_closed_connection_and_an_alert_too_large_for_a_datagram() {
    let (tcp, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let folder = Folder::with(&[]);
    let server = serve_with(&folder, NOTES, "");
    server.add_sink("tcp", json!({"type": "syslog", "tcp": tcp.local_addr().unwrap(), "message": "{{event.n}}"}));
    server.add_sink("udp", json!({"type": "syslog", "udp": udp.local_addr().unwrap(), "bare": true}));
    drop(tcp.accept().unwrap());
    server.send("E", json!([{"n": 1, "text": "x".repeat(70_000)}, {"n": 2}]).to_string());
    let lines = BufReader::new(tcp.accept().unwrap().0).lines().take(2);
    assert_eq!(Vec::from_iter(lines.map(|line| line.unwrap().pop().unwrap())), ['1', '2']);
    assert_eq!(server.await_health("sinks/udp", "sent", 1)["dropped"], 1);
    let mut datagram = [0; 1000];
    let length = udp.recv(&mut datagram).unwrap();
    assert!(datagram[..length].ends_with(br#" a_note - {"n":2,"level":null,"text":null}"#));
    for bad in [json!({"facility": "local8"}), json!({"severity": "loud"}), json!({"tcp": tcp.local_addr().unwrap()})] {
        let settings = merged(json!({"type": "syslog", "udp": udp.local_addr().unwrap()}), bad);
        server.expect(400, "PUT /v1/sinks/bad", settings.to_string());
    }
}

#[test]
fn syslog_over_tls_counts_its_octets() {
    let (listener, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), Folder::with(&[]));
    write_certificates(&folder);
    let address = listener.local_addr().unwrap();
    let sink =
        format!("sinks.s = {{ type = 'syslog', tls = '{address}', tls_ca = 'ca.pem', message = 'é{{{{event.n}}}}' }}");
    let server = serve_with(&folder, NOTES, &sink);
    let config =
        espial_connectors::tls::server_config(&folder.path("cert.pem"), &folder.path("key.pem"), None).unwrap();
    let session = rustls::ServerConnection::new(config).unwrap();
    let mut stream = BufReader::new(rustls::StreamOwned::new(session, listener.accept().unwrap().0));
    for n in 1..=2 {
        server.send("E", numbered(n..=n));
        let (mut length, mut message) = (Vec::new(), String::new());
        stream.read_until(b' ', &mut length).unwrap();
        stream
            .by_ref()
            .take(str::from_utf8(&length).unwrap().trim().parse().unwrap())
            .read_to_string(&mut message)
            .unwrap();
        assert!(message.starts_with("<28>1 ") && message.ends_with(&format!(" espial - a_note - é{n}")), "{message}");
    }
}

#[test]
fn a_program_gets_the_alert_as_input_and_its_output_comes_back() {
    let script = r#"#!/bin/sh
        cat >> got.jsonl
        printf '{"said":"%s|%s|%s"}\n{"said":[]}\n' "$1" "$GIVEN" "$KEPT_BACK""#;
    let folder = Folder::with(&[("probe", script)]);
    std::fs::set_permissions(folder.path("probe"), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let rules = format!("{NOTES} create schema Reply(said string); @name('reply') select said from Reply;");
    let sink = "[sinks.p]\ntype = 'program'\nstatements = ['a note']\ncommand = ['./probe', '$(touch made); *']
                environment = { GIVEN = 'yes' }\nstream = 'Reply'\nrate_limit = '2/s'";
    let server = serve_with(&folder, &rules, sink);
    let started = Instant::now();
    server.send("E", Value::from_iter((0..5).map(|n| json!({"n": n, "text": "`touch made`"}))).to_string());
    let health = server.await_health("sinks/p", "sent", 5);
    assert!(started.elapsed() >= Duration::from_secs(2));
    assert_eq!([&health["replies"], &health["rejected_replies"]], [5, 5]);
    assert_eq!(field(&server.await_alerts("reply", 5), "said"), json!(vec!["$(touch made); *|yes|"; 5]));
    assert_eq!(json_lines(&folder.read("got.jsonl")), server.alerts("a%20note"));
    assert!(!folder.path("made").exists());
}

#[test]
fn a_program_that_fails_hangs_or_floods_holds_up_nothing() {
    let folder = Folder::with(&[]);
    let sinks = r#"
        sinks.fails = { type = 'program', command = ['sh', '-c', 'echo run >> runs; echo sorry >&2; exit 3'] }
        sinks.hangs = { type = 'program', command = ['sh', '-c', 'sleep 100 & echo $! > child; wait'], timeout = '2s', max_attempts = 1 }
        sinks.floods = { type = 'program', command = ['head', '-c', '50000000', '/dev/zero'], stream = 'E' }
        sinks.absent = { type = 'program', command = ['./later'], max_attempts = 1 }"#;
    let server = serve_with(&folder, NOTES, sinks);
    // None of them reads this, and it is more than a pipe holds.
    server.send("E", json!({"text": "x".repeat(1 << 20)}).to_string());

    assert_contains(server.await_health("sinks/fails", "dropped", 1)["last_drop"].as_str().unwrap(), "exit status: 3");
    assert_eq!(folder.read("runs"), "run\n".repeat(3));
    assert_eq!(server.get("/v1/sinks/fails")["health"]["state"], "down");
    assert_eq!(json_lines(&folder.read("espial-data/sinks/fails.dead"))[0]["answer"], "sorry\n");
    assert_contains(server.await_health("sinks/hangs", "dropped", 1)["last_drop"].as_str().unwrap(), "killed after 2s");
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", folder.read("child").trim())).unwrap_or_default();
    assert!(!state().contains("(sleep) S"), "{}", state());
    assert_eq!(server.await_health("sinks/floods", "sent", 1)["rejected_replies"], 1);
    assert_eq!(server.await_health("sinks/absent", "state", "down")["dropped"], 0);
    std::os::unix::fs::symlink("/bin/sh", folder.path("later")).unwrap();
    server.await_health("sinks/absent", "behind", 0);
}

#[test]
fn a_reply_is_stored_though_the_server_stops_meanwhile() {
    let folder = Folder::with(&[]);
    let command = r#"['sh', '-c', 'echo run >> runs; sleep 1; echo "{\"n\":7}"']"#;
    let sink = format!("sinks.p = {{ type = 'program', statements = ['echo'], stream = 'R', command = {command} }}");
    let rules = format!("{ECHO} create schema R(n int); @name('reply') select n from R;");
    let server = serve_with(&folder, &rules, &sink);
    server.send("E", "{}");
    until("the program", || folder.path("runs").exists().then_some(()));
    server.terminate();
    let server = Server::start(&folder);
    server.await_health("sinks/p", "behind", 0);
    assert_eq!((field(&server.await_alerts("reply", 1), "n"), folder.read("runs")), (json!([7]), "run\n".into()));
}

#[test]
fn a_file_of_bare_events_can_be_replayed() {
    let folder = Folder::with(&[]);
    let rules = "create schema E(ts long, n int); @name('last') select irstream * from E#length(1)";
    let server = serve_with(&folder, rules, "sinks.f = { type = 'file', path = 'bare.jsonl', bare = true }");
    let events = "{\"ts\":1,\"n\":1}\n{\"ts\":2,\"n\":2}\n";
    server.send("E", events);
    server.terminate();
    assert_eq!(folder.read("bare.jsonl"), events);
    assert_eq!(field(&folder.espial("run r.epl --input bare.jsonl", "").alerts(), "n"), json!([1, 2, 1]));
}
