//! The clock of a server, without a broker.

use serde_json::json;

use crate::support::*;

const SILENCE: &str = "@name('line') select message from Syslog;
    @name('silent') select a.host as host from pattern [
      every a=Syslog -> (timer:interval(1 sec) and not Syslog(host = a.host))];";

fn line(time: &str, host: &str) -> String {
    format!("<13>1 {time}Z {host} - - - - {host}\n")
}

#[test]
fn an_absence_fires_when_no_more_events_come() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("s", SILENCE);
    let before = chrono::Utc::now().timestamp_millis();
    server.send("Syslog", r#"{"host":"r1"}"#);
    let alerts = server.await_alerts("*", 2);
    assert!((before..=chrono::Utc::now().timestamp_millis() - 1000).contains(&millis(&alerts[0])));
    assert_eq!(millis(&alerts[1]), millis(&alerts[0]) + 1000);
}

#[test]
fn an_idle_clock_goes_on_from_where_it_stood_and_a_replay_agrees() {
    let folder = Folder::with(&[("s.epl", SILENCE)]);
    let server = Server::start(&folder);
    server.deploy("s", SILENCE);
    let source = json!({"type": "syslog", "tcp": "127.0.0.1:0", "time_field": "ts", "lateness": "1s"});
    server.expect(201, "PUT /v1/sources/s", source.to_string());
    let first = line("2020-01-01T00:00:00.500", "b") + &line("2020-01-01T00:00:00", "a");
    server.send_syslog("s", &first);
    server.await_alerts("silent", 2);
    // Had the clock jumped to today, this would be late.
    let second = line("2020-01-01T00:05:00", "c");
    server.send_syslog("s", &second);
    let live = server.await_alerts("*", 6);
    assert_eq!(live[5]["time"], "2020-01-01T00:05:01.000Z");
    assert_eq!(
        without_ids(&live),
        without_ids(&folder.espial("run s.epl --lateness 1s --drain 1s", first + &second).alerts())
    );
}

#[test]
fn late_and_future_events_are_counted_and_leave_the_clock_alone() {
    let config = "[sources.s]\ntype = 'syslog'\ntcp = '127.0.0.1:0'\ntime_field = 'ts'\nlate = 'drop'";
    let folder = Folder::with(&[("espial.toml", config)]);
    let server = Server::start(&folder);
    server.deploy("s", &format!("{SILENCE} @name('late') select source, behind from Late;"));
    let mut lines = line("2020-01-01T00:00:10", "a").repeat(5);
    lines += &line("2099-01-01T00:00:00", "future").repeat(20);
    lines += &(line("2020-01-01T00:04:11", "b") + &line("2020-01-01T00:04:01", "late"));
    server.send_syslog("s", &lines);
    assert_eq!(server.await_alerts("late", 1)[0]["event"], json!({"source": "s", "behind": 10_000}));
    let health = server.await_health("sources/s", "received", 27);
    assert_eq!([&health["late"], &health["dropped"], &health["ahead"]], [1, 1, 20]);
    let lines = server.await_alerts("line", 26);
    assert_eq!((lines.len(), &lines[25]["time"]), (26, &json!("2020-01-01T00:04:11.000Z")));
}

#[test]
fn a_lone_first_event_from_the_future_does_not_start_the_clock_there() {
    let folder =
        Folder::with(&[("espial.toml", "[sources.s]\ntype = 'syslog'\ntcp = '127.0.0.1:0'\ntime_field = 'ts'")]);
    let server = Server::start(&folder);
    server.deploy("s", SILENCE);
    server.send_syslog("s", &line("2099-01-01T00:00:00", "future"));
    assert!(millis(&server.await_alerts("line", 1)[0]) <= chrono::Utc::now().timestamp_millis());
    server.await_health("sources/s", "ahead", 1);
}
