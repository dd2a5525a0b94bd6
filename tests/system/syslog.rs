//! Syslog from the network.

use std::net::{TcpListener, UdpSocket};
use std::process::{Command, Stdio};

use serde_json::json;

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
        "peer": "127.0.0.1", "raw": line});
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

    let (socket, address) = (folder.path("log.sock"), server.syslog_address("s", "tcp"));
    let config = format!(
        r#"module(load="imuxsock" SysSock.Use="off")
           input(type="imuxsock" Socket="{}")
           action(type="omfwd" target="127.0.0.1" port="{}" protocol="tcp")"#,
        socket.display(),
        address.rsplit(':').next().unwrap()
    );
    folder.write("rsyslog.conf", config);
    let mut rsyslogd = Command::new("rsyslogd");
    let _rsyslog =
        Process::spawn(rsyslogd.args(["-n", "-iNONE", "-f"]).arg(folder.path("rsyslog.conf")).stdin(Stdio::null()));
    until("rsyslog's socket", || socket.exists().then_some(()));
    let lines = [("Gi0/1", "down"), ("Gi0/1", "up"), ("Gi0/2", "down")]
        .map(|(iface, state)| format!("%LINK-3-UPDOWN: Interface {iface}, changed state to {state}\n"));
    let logged = Outcome::of(Command::new("logger").args(["-t", "ios", "-u"]).arg(&socket), lines.concat().as_bytes());
    assert_eq!(logged.status, 0, "{}", logged.err);

    let alert = subscriber.next().unwrap();
    assert_eq!((&alert["statement"], &alert["event"]["iface"]), (&json!("link_down"), &json!("Gi0/2")));
}
