//! Syslog from the network.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

const LISTENER: &str = r#"{"type":"syslog","udp":"127.0.0.1:0","tcp":"127.0.0.1:0","timezone":"Europe/Zurich"}"#;

#[test]
fn udp_and_both_tcp_framings_fill_the_syslog_type() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("all", "@name('all') select * from Syslog");
    server.expect(201, "PUT /v1/sources/s", LISTENER);
    let line = r#"<165>1 2025-03-04T10:15:01Z h app 7 ID [x@1 k="v"] one"#;
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(line.as_bytes(), server.syslog_address("s", "udp")).unwrap();
    let mut event = server.await_alerts("all", 1)[0]["event"].clone();
    assert!(event["received"].take().as_i64() > event["ts"].as_i64());
    let expected = json!({"ts": 1_741_083_301_000_i64, "received": null, "host": "h", "app": "app", "pid": "7", "msgid": "ID",
        "facility": 20, "severity": 5, "mnemonic": null, "message": "one", "data": {"x@1": {"k": "v"}},
        "peer": "127.0.0.1", "raw": line, "unparsed": false, "truncated": false, "not_utf8": false});
    assert_eq!(event, expected);

    server.send_syslog("s", "<187>5: Mar  4 2025 11:15:01: %LINK-3-UPDOWN: two\r\nthree");
    server.await_alerts("all", 3);
    server.send_syslog("s", "9 <13>fo\nur8 <13>five");
    let alerts = server.await_alerts("all", 5);
    assert_eq!(field(&alerts, "message"), json!(["one", "two", "three", "fo\nur", "five"]));
    assert_eq!((&alerts[1]["event"]["ts"], &alerts[1]["event"]["host"]), (&event["ts"], &json!("127.0.0.1")));
}

#[test]
fn a_source_that_cannot_start_leaves_the_old_one_running() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.expect(201, "PUT /v1/sources/s", LISTENER);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    server.expect(409, "PUT /v1/sources/s", json!({"type": "syslog", "tcp": taken.local_addr().unwrap()}).to_string());
    server.send_syslog("s", "still here\n");
    server.await_health("sources/s", "received", 1);
    server.expect(204, "DELETE /v1/sources/s", "");
    assert_eq!(server.get("/v1/sources"), json!({"sources": []}));
}

#[test]
#[ignore = "needs rsyslog, logger and curl; scripts/test runs it"]
fn rsyslog_forwards_loggers_lines_and_curl_hears_the_absence() {
    let folder = Folder::with(&[("espial.toml", "[sources.s]\ntype = 'syslog'\ntcp = '127.0.0.1:0'")]);
    let server = Server::start(&folder);
    let url = |path: &str| format!("http://{}/v1/{path}", server.address);
    let rules = std::fs::read_to_string(repository("queries/links.epl")).unwrap().replace("15 sec", "5 sec");
    let put = ["-sS", "--fail", "--noproxy", "*", "-X", "PUT", "--data-binary", "@-", &url("queries/links")];
    assert_eq!(Outcome::of(Command::new("curl").args(put), rules.as_bytes()).status, 0);
    let listen = ["-sN", "--noproxy", "*", &url("alerts/stream")];
    let mut curl = Process::spawn(Command::new("curl").args(listen).stdout(Stdio::piped()));
    let mut subscriber = Subscriber::of(curl.0.stdout.take().unwrap());
    subscriber.await_greeting();

    let rsyslog = Rsyslog::forward(&folder, "", &server.syslog_address("s", "tcp"), "");
    let lines = [("Gi0/1", "down"), ("Gi0/1", "up"), ("Gi0/2", "down")]
        .map(|(iface, state)| format!("%LINK-3-UPDOWN: Interface {iface}, changed state to {state}\n"));
    rsyslog.log("ios", &lines.concat());

    let alert = subscriber.next().unwrap();
    assert_eq!((&alert["statement"], &alert["event"]["iface"]), (&json!("link_down"), &json!("Gi0/2")));
}

/// A real rsyslog, which forwards over TCP what is logged to its socket.
struct Rsyslog {
    socket: PathBuf,
    _process: Process,
}

impl Rsyslog {
    fn forward(folder: &Folder, global: &str, address: &str, options: &str) -> Rsyslog {
        let (socket, port) = (folder.path("log.sock"), address.rsplit(':').next().unwrap());
        let config = format!(
            r#"{global}
               module(load="imuxsock" SysSock.Use="off")
               input(type="imuxsock" Socket="{}")
               action(type="omfwd" target="127.0.0.1" port="{port}" protocol="tcp" {options})"#,
            socket.display()
        );
        folder.write("rsyslog.conf", config);
        let mut rsyslogd = Command::new("rsyslogd");
        let _process =
            Process::spawn(rsyslogd.args(["-n", "-iNONE", "-f"]).arg(folder.path("rsyslog.conf")).stdin(Stdio::null()));
        until("rsyslog's socket", || socket.exists().then_some(()));
        Rsyslog { socket, _process }
    }

    fn log(&self, tag: &str, lines: &str) {
        let logged = Outcome::of(Command::new("logger").args(["-t", tag, "-u"]).arg(&self.socket), lines.as_bytes());
        assert_eq!(logged.status, 0, "{}", logged.err);
    }
}

#[test]
#[ignore = "needs rsyslog with GnuTLS, and logger; scripts/test runs it"]
fn rsyslog_sends_over_tls_and_only_a_sender_with_a_certificate_is_heard() {
    let config = "sources.s = { type = 'syslog', tls = '127.0.0.1:0', tls_cert = 'cert.pem', tls_key = 'key.pem', tls_client_ca = 'ca.pem' }";
    let folder = Folder::with(&[("espial.toml", config)]);
    write_certificates(&folder);
    let server = Server::start(&folder);
    server.deploy("all", "@name('all') select message from Syslog(app = 'test')");
    let (address, root) = (server.syslog_address("s", "tls"), folder.root().display());
    let trust = format!(r#"DefaultNetstreamDriverCAFile="{root}/ca.pem""#);
    let options = r#"StreamDriver="gtls" StreamDriverMode="1" StreamDriverAuthMode="x509/certvalid"
        TCP_Framing="octet-counted" template="RSYSLOG_SyslogProtocol23Format""#;

    TcpStream::connect(&address).unwrap().write_all(b"<13>test: in the clear\n").unwrap();
    server.await_health("sources/s", "refused_connections", 1);
    server.await_log("the TLS handshake failed");
    let elsewhere = Folder::with(&[]);
    let stranger = Rsyslog::forward(&elsewhere, &format!("global({trust})"), &address, options);
    stranger.log("test", "from a stranger\n");
    until("a refusal", || (server.get("/v1/sources/s")["health"]["refused_connections"] != 1).then_some(()));
    drop(stranger);

    let identity =
        format!(r#"DefaultNetstreamDriverCertFile="{root}/cert.pem" DefaultNetstreamDriverKeyFile="{root}/key.pem""#);
    let rsyslog = Rsyslog::forward(&folder, &format!("global({trust} {identity})"), &address, options);
    let lines = Vec::from_iter((0..500).map(|n| format!("line {n} é")));
    rsyslog.log("test", &lines.join("\n"));
    assert_eq!(field(&server.await_alerts("all", 500), "message"), json!(lines));
    let through_api = json!({"type": "syslog", "tls": "127.0.0.1:0", "tls_cert": "cert.pem", "tls_key": "key.pem"});
    server.expect(403, "PUT /v1/sources/other", through_api.to_string());
}

#[test]
fn a_sender_may_have_its_own_zone() {
    let folder = Folder::with(&[("all.epl", "@name('all') select ts from Syslog")]);
    let lines = ["tokyo1", "10.1.2.3", "other"].map(|host| format!("Mar  4 2025 12:00:00 {host} app: x\n")).concat();
    let hours =
        |alerts: &[Value]| Vec::from_iter(alerts.iter().map(|it| it["event"]["ts"].as_i64().unwrap() / 3_600_000 % 24));
    let flags =
        "--timezone Europe/Zurich --sender-timezone Tokyo1=Asia/Tokyo --sender-timezone 10.1.0.0/16=Europe/Athens";
    assert_eq!(hours(&folder.espial(&format!("run all.epl {flags}"), &lines).alerts()), [3, 10, 11]);

    let server = Server::start(&folder);
    server.deploy("all", &folder.read("all.epl"));
    let zones = json!({"Tokyo1": "Asia/Tokyo", "10.1.0.0/16": "Europe/Athens", "127.0.0.1": "America/New_York"});
    let source =
        json!({"type": "syslog", "tcp": "127.0.0.1:0", "timezone": "Europe/Zurich", "sender_timezones": zones});
    server.expect(201, "PUT /v1/sources/s", source.to_string());
    server.send_syslog("s", &lines);
    assert_eq!(hours(&server.await_alerts("all", 3)), [3, 10, 17]);
}

const FLAGS: &str = "@name('all') select raw.length() as length, message.substring(0, 4) as head, unparsed, truncated, not_utf8 from Syslog";

fn odd_lines(longest: usize) -> Vec<u8> {
    let header = "<13>Mar  4 10:15:01 h a: ";
    let long = format!("{header}{}\n", "é".repeat(longest));
    [format!("{header}fine\nwhat is this\n{long}{header}caf").as_bytes(), b"\xe9\n"].concat()
}

#[track_caller]
fn assert_flagged(alerts: &[Value]) {
    assert_eq!(field(alerts, "head"), json!(["fine", "what", "éééé", "café"]));
    assert_eq!(field(alerts, "length"), json!([29, 12, 25 + (65_536 - 25) / 2, 29]));
    for (flag, row) in [("unparsed", 1), ("truncated", 2), ("not_utf8", 3)] {
        assert_eq!(field(alerts, flag), json!([0, 1, 2, 3].map(|other| other == row)), "{flag}");
    }
}

#[test]
fn an_unparsable_oversized_or_non_utf8_line_arrives_with_a_flag() {
    let folder = Folder::with(&[("all.epl", FLAGS)]);
    let replayed = folder.espial("run all.epl", odd_lines(9 << 20));
    assert_flagged(&replayed.alerts());
    assert_contains(&replayed.err, "1 syslog line flagged `truncated`");

    let server = Server::start(&folder);
    server.deploy("all", FLAGS);
    server.expect(201, "PUT /v1/sources/s", LISTENER);
    TcpStream::connect(server.syslog_address("s", "tcp")).unwrap().write_all(&odd_lines(70_000)).unwrap();
    assert_flagged(&server.await_alerts("all", 4));
    ["unparsed", "truncated", "not_utf8"].iter().for_each(|flag| drop(server.await_health("sources/s", flag, 1)));
}

#[test]
#[cfg(target_os = "linux")]
fn each_datagram_is_received_or_counted_as_dropped() {
    const SENT: u64 = 3000;
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.expect(201, "PUT /v1/sources/s", LISTENER);
    let (socket, address) = (UdpSocket::bind("127.0.0.1:0").unwrap(), server.syslog_address("s", "udp"));
    server.process.signal("STOP");
    (0..SENT).for_each(|_| _ = socket.send_to(&[b'x'; 8000], &address).unwrap());
    server.process.signal("CONT");
    let dropped = until("all to be counted", || {
        let health = server.get("/v1/sources/s")["health"].take();
        health["kernel_drops"].as_u64().filter(|drops| health["received"] == SENT - drops)
    });
    assert!(dropped > 0);
    assert_contains(server.get("/metrics").as_str().unwrap(), &format!("kernel_drops_total{{source=\"s\"}} {dropped}"));
}

#[test]
fn colour_codes_and_odd_spaces_change_no_match() {
    let rule = "@name('all') select raw from Syslog(app = 'sshd', message = 'Failed for zoé')";
    let lines = [
        "Mar  4 10:15:01 h sshd[1]: Failed for zoé  ",
        "Mar  4 10:15:01\u{a0}h sshd[1]: Failed\u{a0}for zoe\u{301}",
        "\x1b[0;1;31mMar  4 10:15:01 h sshd[1]: Failed\x1b[m\x1b[K for zoé\x1b[0m",
        "Mar  4 10:15:01 h sshd[1]: #033[31mFailed#033[0m\0 for zoé",
    ];
    let alerts = Folder::with(&[("r.epl", rule)]).espial("run r.epl", lines.join("\n")).alerts();
    assert_eq!(field(&alerts, "raw"), json!(lines));
}

/// The lines are not in the repository: see docs/syslog.md.
#[test]
#[ignore = "needs ESPIAL_DEVICE_LINES to name a folder of real devices' lines"]
fn real_devices_lines_give_their_host_priority_time_and_mnemonic() {
    let samples = std::env::var("ESPIAL_DEVICE_LINES").unwrap();
    let labels = json_lines(&std::fs::read_to_string(format!("{samples}/devices.jsonl")).unwrap());
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("all", "@name('all') select * from Syslog");
    server.expect(201, "PUT /v1/sources/s", r#"{"type":"syslog","tcp":"127.0.0.1:0"}"#);
    server.send_syslog("s", &std::fs::read_to_string(format!("{samples}/devices.log")).unwrap());
    let alerts = server.await_alerts("all", labels.len());
    for (label, event) in labels.iter().zip(alerts.iter().map(|alert| &alert["event"])) {
        let line = label["line"].as_str().unwrap();
        ["host", "facility", "severity"].iter().for_each(|key| assert_eq!(event[key], label[key], "{key} of {line}"));
        assert_eq!(event["mnemonic"].as_str(), written_mnemonic(line), "{line}");
        assert_time_is_written(event["ts"].as_i64().unwrap(), event["received"].as_i64().unwrap(), line);
    }
    eprintln!("{} lines are right", labels.len());
}

#[test]
#[ignore = "needs ESPIAL_DEVICE_LINES to name a folder of real devices' lines"]
fn real_devices_lines_reach_the_stream_of_their_kind() {
    let streams = [
        ("^(LACP_)?INTERFACE_(UP|DOWN)$", "LinkChange"),
        ("^BGP_NEIGHBOR_STATE", "BgpChange"),
        ("^BGP_", "BgpProblem"),
        ("^OSPF_", "OspfChange"),
        ("CONFIG", "ConfigEvent"),
        ("^USER_LOGIN$", "LoginSuccess"),
    ];
    let samples = std::env::var("ESPIAL_DEVICE_LINES").unwrap();
    let labels = json_lines(&std::fs::read_to_string(format!("{samples}/devices.jsonl")).unwrap());
    let shown = streams.map(|(_, stream)| format!("@name('{stream}') @Evidence select host from {stream};"));
    let folder = Folder::with(&[("shown.epl", &shown.concat())]);
    for pack in ["links", "routing", "configuration", "ssh", "logins"] {
        folder.write(&format!("{pack}.epl"), std::fs::read(repository(&format!("queries/{pack}.epl"))).unwrap());
    }
    let alerts =
        folder.espial("run . --format syslog", std::fs::read(format!("{samples}/devices.log")).unwrap()).alerts();
    let is_covered =
        |label: &&serde_json::Value| ["ios", "iosxr", "nxos", "junos", "eos"].iter().any(|it| label["vendor"] == *it);
    assert!(labels.iter().filter(is_covered).count() > 50);
    for label in labels.iter().filter(is_covered) {
        let (kind, line) = (label["kind"].as_str().unwrap(), label["line"].as_str().unwrap().trim());
        let wanted = streams.iter().find(|(kinds, _)| regex::Regex::new(kinds).unwrap().is_match(kind));
        let reached = alerts.iter().find(|alert| alert["event"]["evidence"][0]["event"]["raw"] == line);
        assert_eq!(reached.and_then(|alert| alert["statement"].as_str()), wanted.map(|(_, stream)| *stream), "{line}");
    }
}

fn written_mnemonic(line: &str) -> Option<&str> {
    let marked = regex::Regex::new(r"%(?:%\d\d)?([A-Z][A-Z0-9_/-]+)|: ([A-Z0-9]+_[A-Z0-9_]+): ").unwrap();
    marked.captures(line).and_then(|found| found.get(1).or(found.get(2))).map(|code| code.as_str())
}

/// Writes the time out again, and looks for it in the line.
#[track_caller]
fn assert_time_is_written(ts: i64, received: i64, line: &str) {
    let local =
        chrono::DateTime::from_timestamp_millis(ts + if line.contains(" MEST:") { 7_200_000 } else { 0 }).unwrap();
    let has = |format: &str| line.contains(&local.format(format).to_string());
    let dated = ["%FT%T", "%F time=%T", "%Y-%-m-%-d %T", "%Y %b %e %T", "%Y-%b-%e %T"].into_iter().any(has);
    assert!(dated || (has("%b %e %T") && (ts - received).abs() <= 184 * 86_400_000), "{local} in {line}");
    assert!(has("%T%.3f") || (ts % 1000 == 0 && !has("%T.")), "{local} in {line}");
}
