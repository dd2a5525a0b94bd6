//! The data directory: restarts, damage, limits and its format.

use std::path::Path;

use serde_json::json;

use crate::support::*;

const SUM: &str = "create schema E(n int, pad string); @name('sum') select sum(n) as n from E;";
const ARCHIVE: &str = "[sinks.archive]\ntype = 'file'\npath = 'alerts.jsonl'\n";
const SERVE: &str = "serve --listen 127.0.0.1:0";

/// Two checkpoints with a sum of 1 and 2, and two more events in the journal.
fn used_folder() -> Folder {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("sum", SUM);
    server.send("E", r#"{"n":1}"#);
    server.terminate();
    let server = Server::start(&folder);
    server.send("E", r#"{"n":1}"#);
    server.terminate();
    let server = Server::start(&folder);
    server.send("E", r#"{"n":1}"#);
    server.send("E", r#"{"n":1}"#);
    drop(server);
    folder
}

fn sums(folder: &Folder) -> serde_json::Value {
    let server = Server::start(folder);
    server.send("E", r#"{"n":10}"#);
    field(&server.alerts("sum"), "n")
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn all_that_the_api_acknowledged_survives_a_kill() {
    let folder = Folder::with(&[("espial.toml", "")]);
    let server = Server::start(&folder);
    let rules = "create variable int scale = 1; create table T(k string primary key);
        create schema E(n int); create schema Scale(n int); on Scale set scale = n;
        @name('sum') select sum(n) * scale as n from E#length(2);
        @name('quiet') select a.n as n from pattern [a=E -> timer:interval(2 sec)];";
    server.deploy("r", rules);
    server.expect(201, "PUT /v1/sources/s", r#"{"type":"syslog","tcp":"127.0.0.1:0"}"#);
    server.expect(201, "PUT /v1/sinks/out", r#"{"type":"stdout","statements":["sum"]}"#);
    server.expect(200, "POST /v1/execute", "insert into T select 'kept' as k");
    server.send("Scale", r#"{"n":10}"#);
    server.send("E", r#"{"n":1}"#);
    let first = server.alerts("sum").remove(0);
    drop(server);
    pause(2100);

    drop(Server::start(&folder));
    let server = Server::start(&folder);
    server.send("E", r#"{"n":2}"#);
    let resumed = server.subscribe("", &format!("Last-Event-ID: {}\r\n", first["id"].as_str().unwrap()));
    assert_eq!(server.expect(200, "POST /v1/execute", "select * from T")["rows"], json!([{"k": "kept"}]));
    server.await_health("sources/s", "state", "up");
    server.terminate();
    let alerts = Vec::from_iter(resumed);
    assert_eq!((field(&alerts, "n"), millis(&alerts[0])), (json!([1, 30]), millis(&first) + 2000));
    assert_eq!(json_lines(&folder.read("stdout")).last(), alerts.last());
}

#[test]
fn a_torn_journal_tail_is_cut_off() {
    let folder = used_folder();
    edit(&folder.files("espial-data/journal").pop().unwrap(), |bytes| bytes.extend(bytes[16..46].to_vec()));
    edit(&folder.files("espial-data/alerts").pop().unwrap(), |bytes| bytes.truncate(bytes.len() - 5));
    assert_eq!(sums(&folder), json!([1, 2, 3, 4, 14]));
    assert_contains(&folder.read("stderr"), "removed a torn end of 30 bytes");
}

#[test]
fn an_id_is_not_used_again_even_if_the_disk_loses_a_commit() {
    let folder = used_folder();
    edit(&folder.files("espial-data/journal").pop().unwrap(), |bytes| bytes.truncate(bytes.len() - 5));
    assert_eq!(sums(&folder), json!([1, 2, 3, 4, 13]));
    assert_contains(&folder.read("stderr"), "the journal lacks entries");
}

#[test]
fn a_corrupt_newest_checkpoint_gives_way_to_the_one_before() {
    let folder = used_folder();
    edit(&folder.files("espial-data/checkpoints").pop().unwrap(), |bytes| bytes[40] ^= 1);
    assert_eq!(sums(&folder), json!([1, 2, 3, 4, 14]));
    assert_contains(&folder.read("stderr"), "recovering without this checkpoint");
}

#[test]
fn what_cannot_be_recovered_is_refused() {
    let folder = used_folder();
    let (journal, identity) = (folder.files("espial-data/journal").remove(0), folder.path("espial-data/identity"));
    for (path, at, message) in
        [(&journal, 45, "damaged at byte 16"), (&identity, 8, "in format 3"), (&identity, 20, "checksum")]
    {
        edit(path, |bytes| bytes[at] ^= 2);
        folder.espial(SERVE, "").assert_fails(1, message);
        edit(path, |bytes| bytes[at] ^= 2);
    }
    for path in [&journal, &identity] {
        std::fs::rename(path, folder.path("aside")).unwrap();
        folder.espial(SERVE, "").assert_fails(1, "missing");
        std::fs::rename(folder.path("aside"), path).unwrap();
    }
    assert_eq!(sums(&folder), json!([1, 2, 3, 4, 14]));
}

#[test]
fn a_second_process_is_refused() {
    let folder = Folder::with(&[]);
    let _first = Server::start(&folder);
    folder.espial(SERVE, "").assert_fails(1, "in use by another espial process");
}

#[test]
fn a_full_disk_stops_the_server_and_loses_nothing_acknowledged() {
    let folder = Folder::with(&[]);
    // Writes fail once a file has reached this many blocks.
    let mut server = Server::launch(&folder, "trap '' XFSZ; ulimit -f 200").ready();
    server.deploy("sum", SUM);
    let event = json!({"n": 1, "pad": "x".repeat(5000)}).to_string();
    let post = || server.try_request("POST /v1/events/E", "", event.as_bytes()).is_ok_and(|reply| reply.status == 200);
    let acknowledged = (0..1000).take_while(|_| post()).count();
    assert_eq!(server.exit_status(), Some(1));
    assert_contains(&server.log(), "cannot write to the data directory");
    drop(server);
    assert!(acknowledged > 5);
    assert_eq!(sums(&folder), json!(Vec::from_iter((1..=acknowledged).chain([acknowledged + 10]))));
}

#[test]
fn retention_by_size_and_age_keeps_the_state() {
    let retention = "checkpoint_interval = '10ms'\n[retention]\n";
    let folder = Folder::with(&[("espial.toml", &format!("{retention}journal_size = '40KB'\nalerts_size = '20KB'"))]);
    let server = Server::start(&folder);
    server.deploy("sum", SUM);
    let events = format!("{}\n", json!({"n": 1, "pad": "x".repeat(200)})).repeat(20);
    let bytes = |log| folder.files(log).iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum::<u64>();
    for _ in 0..50 {
        server.send("E", &events);
    }
    // The journal since the older checkpoint is kept, so small entries must follow.
    let touch = |server: &Server| server.expect(200, "PUT /v1/queries/sum", SUM);
    until("retention", || {
        touch(&server);
        (bytes("espial-data/journal") <= 40_000 && bytes("espial-data/alerts") <= 20_000).then_some(())
    });
    let page = server.get("/v1/alerts");
    let kept = page["alerts"].as_array().unwrap().len();
    assert!(kept > 50 && page["missed"] == 1000 - kept, "{kept} kept, {} missed", page["missed"]);
    drop(server);

    folder.write("espial.toml", format!("{retention}journal_age = '100ms'\nalerts_age = '100ms'"));
    let server = Server::start(&folder);
    until("retention", || {
        touch(&server);
        (bytes("espial-data/journal") < 10_000 && server.alerts("*").is_empty()).then_some(())
    });
    drop(server);
    folder.write("espial.toml", "");
    assert_eq!(sums(&folder), json!([1010]));

    folder.files("espial-data/checkpoints").iter().for_each(|path| edit(path, |bytes| bytes[20] ^= 1));
    folder.espial(SERVE, "").assert_fails(1, "no checkpoint is intact");
}

#[test]
fn a_dead_sink_and_a_stalled_subscriber_hold_up_no_other() {
    let folder =
        Folder::with(&[("espial.toml", &format!("{ARCHIVE}[sinks.dead]\ntype = 'file'\npath = 'later/a.jsonl'"))]);
    let server = Server::start(&folder);
    server.deploy("all", "create schema E(pad string); @name('all') select * from E;");
    let stalled = server.subscribe("", "");
    let events = format!("{}\n", json!({"pad": "x".repeat(20_000)})).repeat(100);
    for _ in 0..10 {
        server.send("E", &events);
    }
    server.await_health("sinks/archive", "sent", 1000);
    assert_eq!(server.await_health("sinks/dead", "state", "down")["behind"], 1000);
    std::fs::create_dir(folder.path("later")).unwrap();
    server.await_health("sinks/dead", "sent", 1000);
    assert!(folder.read("later/a.jsonl") == folder.read("alerts.jsonl"));
    assert_eq!(stalled.take(1000).count(), 1000);
}

#[test]
fn sigterm_drains_sources_and_sinks() {
    let folder =
        Folder::with(&[("espial.toml", &format!("{ARCHIVE}[sources.s]\ntype = 'syslog'\ntcp = '127.0.0.1:0'"))]);
    let server = Server::start(&folder);
    server.deploy("all", "@name('all') select message from Syslog");
    server.send_syslog("s", &"a line\n".repeat(2000));
    server.terminate();
    assert_eq!(json_lines(&folder.read("alerts.jsonl")).len(), 2000);
    assert!(!Server::start(&folder).log().contains("recovered"));
}

/// `scripts/make-data-fixture` shows what the directory holds. It must never be made again.
#[test]
fn a_data_directory_of_format_1_opens() {
    let folder = Folder::with(&[("espial.toml", "")]);
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.args(["-R", &repository("tests/system/format-1")])
            .arg(folder.path("espial-data"))
            .status()
            .unwrap()
            .success()
    );
    let server = Server::start(&folder);
    assert_eq!(server.get("/v1/sinks/out")["statements"], json!(["silent"]));
    assert_eq!(server.await_health("sources/lines", "state", "up")["received"], 10);
    // With no source the clock goes to the wall, so the answers do not depend on the directory's age.
    server.expect(204, "DELETE /v1/sources/lines", "");
    let alerts = server.await_alerts("*", 25);
    let of = |statement: &str, name| {
        field(&Vec::from_iter(alerts.iter().filter(|it| it["statement"] == statement).cloned()), name)
    };
    assert_eq!(of("recent", "n"), json!(Vec::from_iter((1..=10).chain((0..10).rev()))));
    assert_eq!(of("silent", "host"), json!(["r1", "r2", "r3"]));
    assert_eq!(of("pair", "host"), json!(["r2", "r3"]));
    assert_eq!(alerts[24]["time"], "2025-03-04T10:03:30.000Z");
    let rows = server.expect(200, "POST /v1/execute", "select host, n * scale as n from Seen order by host");
    assert_eq!(rows["rows"], json!([{"host": "r1", "n": 35}, {"host": "r2", "n": 21}, {"host": "r3", "n": 14}]));
}
