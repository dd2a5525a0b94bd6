//! Files that are followed as they grow, are rotated and are truncated.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::process::Command;

use serde_json::json;

use crate::support::*;

fn folder(keys: &str) -> Folder {
    let config = format!("queries = ['e.epl']\n[sources.s]\ntype = 'file'\npath = 'log/app.log'\nstream = 'E'\n{keys}");
    let rules = format!("{ECHO} @name('rejected') select part, position, record from Rejected;");
    Folder::with(&[("espial.toml", &config), ("e.epl", &rules), ("log/other.log", "{\"n\":-1}\n")])
}

fn lines(numbers: Range<u64>) -> String {
    numbers.map(|n| format!("{{\"n\":{n}}}\n")).collect()
}

fn append(folder: &Folder, name: &str, text: &str) {
    let file = File::options().create(true).append(true).open(folder.path("log").join(name));
    file.unwrap().write_all(text.as_bytes()).unwrap();
}

fn rename(folder: &Folder, from: &str, to: &str) {
    fs::rename(folder.path("log").join(from), folder.path("log").join(to)).unwrap();
}

#[track_caller]
fn assert_has(server: &Server<'_>, numbers: Range<u64>) {
    let has_last =
        |alerts: &Vec<serde_json::Value>| alerts.last().is_some_and(|it| it["event"]["n"] == numbers.end - 1);
    let alerts = until("the last line", || Some(server.alerts("echo")).filter(has_last));
    assert_eq!(field(&alerts, "n"), json!(Vec::from_iter(numbers)));
}

#[test]
fn a_line_is_taken_once_it_is_whole_from_the_end_of_a_file_or_its_start() {
    for (keys, first) in [("", 2), ("start = 'earliest'", 0)] {
        let folder = folder(keys);
        append(&folder, "app.log", &lines(0..2));
        let server = Server::start(&folder);
        append(&folder, "app.log", "{\"n\":2}\r\n\noops\n{\"n\"");
        assert_has(&server, first..3);
        server.await_log("app.log waits for its line end");
        append(&folder, "app.log", &format!(":3}}\n{}\n{}", "x".repeat(3 << 20), lines(4..5)));
        assert_has(&server, first..5);
        let rejected = server.await_alerts("rejected", 2);
        assert_eq!(rejected[0]["event"], json!({"part": "app.log", "position": 26, "record": "oops"}));
        assert_contains(
            server.await_health("sources/s", "failed", 2)["last_reject"].as_str().unwrap(),
            "longer than 1 MiB",
        );
    }
}

#[test]
fn rotation_and_truncation_lose_and_repeat_no_line() {
    let folder = folder("");
    let server = Server::start(&folder);
    server.await_log("app.log does not exist yet");
    append(&folder, "app.log", &lines(0..10));
    assert_has(&server, 0..10);

    rename(&folder, "app.log", "app.log.1");
    append(&folder, "app.log", "");
    pause(200);
    append(&folder, "app.log.1", lines(10..12).trim_end());
    append(&folder, "app.log", &lines(12..20));
    assert_has(&server, 0..20);

    // Longer than it was, so that its size does not show the truncation.
    server.process.signal("STOP");
    append(&folder, "app.log", &lines(20..25));
    rename(&folder, "app.log.1", "app.log.2");
    fs::copy(folder.path("log/app.log"), folder.path("log/app.log.1")).unwrap();
    folder.write("log/app.log", lines(25..60));
    server.process.signal("CONT");
    assert_has(&server, 0..60);

    // With no copy, by a writer that keeps its offset.
    folder.write("log/app.log", "\0".repeat(2 << 20) + &lines(60..61));
    assert_has(&server, 0..61);
    server.await_log("was truncated or replaced");
    assert!(server.alerts("rejected").is_empty());
}

#[test]
fn an_empty_file_may_be_filled_copied_and_truncated_between_two_looks() {
    let folder = folder("");
    append(&folder, "app.log", "");
    let server = Server::start(&folder);
    pause(200);
    server.process.signal("STOP");
    append(&folder, "app.log", &lines(0..5));
    fs::copy(folder.path("log/app.log"), folder.path("log/app.log.1")).unwrap();
    folder.write("log/app.log", lines(5..6));
    server.process.signal("CONT");
    assert_has(&server, 0..6);
}

#[test]
#[ignore = "needs logrotate; scripts/test runs it"]
fn kills_among_logrotates_rotations_lose_and_repeat_no_line() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let mut random = Random(setting("ESPIAL_SEED", 1));
    for way in ["create", "create\ncompress", "copytruncate", "copytruncate\ncompress\ndelaycompress"] {
        let folder = folder("");
        folder.write("rotate.conf", format!("{} {{\nrotate 1000\n{way}\n}}", folder.path("log/app.log").display()));
        append(&folder, "app.log", "");
        Server::start(&folder).terminate();
        let mut written = 0;
        let mut write_and_rotate = |random: &mut Random| {
            for _ in 0..random.below(3) {
                let start = written;
                written += 1 + random.below(300);
                append(&folder, "app.log", &lines(start..written));
                pause(random.below(80));
                if random.below(2) == 0 {
                    let mut logrotate = Command::new("logrotate");
                    logrotate.args(["--force", "--state", "rotate.state", "rotate.conf"]).current_dir(folder.root());
                    let rotated = Outcome::of(&mut logrotate, b"");
                    assert_eq!(rotated.status, 0, "{}", rotated.err);
                }
            }
        };
        for _ in 0..setting("ESPIAL_KILLS", 16) / 2 {
            let server = Server::start(&folder);
            write_and_rotate(&mut random);
            pause(random.below(2) * random.below(1200));
            drop(server);
            write_and_rotate(&mut random);
        }
        assert!(folder.files("log").len() > 4, "{way}");
        assert_has(&Server::start(&folder), 0..written);
    }
}

#[test]
fn syslog_is_followed_in_event_time_and_a_misnamed_field_is_pointed_out() {
    let folder = folder(
        "start = 'earliest'\n[sources.z_starts_last]\ntype = 'file'\npath = 'auth.log'\ntime_field = 'ts'\nstart = 'earliest'",
    );
    folder.write("e.epl", format!("{ECHO} @name('line') select message from Syslog"));
    folder.write("auth.log", "2025-03-04T10:15:01Z h sshd[1]: one\n");
    append(&folder, "app.log", &lines(0..1000));
    let server = Server::start(&folder);
    assert_eq!(server.await_alerts("line", 1)[0]["time"], "2025-03-04T10:15:01.000Z");
    server.await_health("sources/s", "last_warning", "no record has a value for `ts`");
    server.expect(403, "PUT /v1/sources/other", r#"{"type":"file","path":"auth.log"}"#);
}

#[test]
fn a_file_that_cannot_be_followed_says_why() {
    let folder = folder("");
    folder.write("log/app.log", Vec::from_iter("\u{feff}{\"n\":1}\n".encode_utf16().flat_map(u16::to_le_bytes)));
    let server = Server::start(&folder);
    assert_contains(server.await_health("sources/s", "state", "down")["reason"].as_str().unwrap(), "UTF-16");
    drop(server);
    folder.write("espial.toml", "sources.s = { type = 'file', path = 'a.csv', stream = 'E' }");
    folder.espial("serve --listen 127.0.0.1:0 --config espial.toml", "").assert_fails(1, "CSV cannot be followed");
}
