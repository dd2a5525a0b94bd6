//! Deployments whose statements begin with the state that the journal gives them.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::*;

const TYPES: &str = "create schema E(host string, n int);";

fn warm(server: &Server<'_>, status: u16, epl: &str) -> Value {
    server.expect(status, "PUT /v1/queries/m?warm=1h", epl)["warmed"].take()
}

fn rows(server: &Server<'_>, query: &str) -> Value {
    server.expect(200, "POST /v1/execute", query)["rows"].take()
}

#[test]
fn windows_and_patterns_are_filled_and_nothing_past_is_emitted_or_inserted() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy(
        "types",
        &format!("{TYPES} create window Others#keepall as E; create context ByHost partition by host from E;"),
    );
    server.send("E", r#"[{"host":"a","n":1},{"host":"b","n":2},{"host":"a","n":4}]"#);
    let module = "@name('sum') select sum(n) as n from E#time(1 hour);
        @name('pair') select a.n as n from pattern [every a=E(n = 2) -> E(n = 8)];
        @name('each') context ByHost select sum(n) as n from E;
        create window Own#length(2) as E; insert into Own select * from E;
        @name('own') select sum(n) as n from Own;
        insert into Others select * from E;";
    let how = warm(&server, 201, module);
    assert_eq!((&how["events"], &how["warnings"]), (&json!(3), &json!([])));
    assert_eq!((server.alerts("*"), rows(&server, "select * from Others")), (vec![], json!([])));

    drop(server);
    let server = Server::start(&folder);
    server.send("E", r#"{"host":"a","n":8}"#);
    let seen = ["sum", "pair", "each", "own"].map(|name| field(&server.alerts(name), "n"));
    assert_eq!(seen, [json!([15]), json!([2]), json!([13]), json!([12])]);
    assert_eq!(rows(&server, "select n from Others"), json!([{"n": 8}]));
    let report = server.expect(200, "POST /v1/backtest?name=m", module);
    assert_eq!(json!([report["added"], report["missing"]]), json!([[], []]));
}

#[test]
fn only_the_span_is_played_and_kept_statements_keep_their_own_state() {
    let config = "sources.s = { type = 'syslog', tcp = '127.0.0.1:0', time_field = 'ts' }";
    let folder = Folder::with(&[("espial.toml", config)]);
    let server = Server::start(&folder);
    let kept = "@name('kept') select count(*) as n from Syslog;";
    server.deploy("m", kept);
    let lines =
        |times: &[&str]| String::from_iter(times.iter().map(|it| format!("<13>1 2020-01-01T{it}:00Z r1 - - - - x\n")));
    server.send_syslog("s", &lines(&["00:00", "00:09", "00:18", "00:27", "00:36", "00:45", "00:54", "01:03", "01:12"]));
    server.await_alerts("kept", 9);
    assert_eq!(warm(&server, 200, &format!("{kept} @name('new') select count(*) as n from Syslog;"))["events"], 7);
    server.send_syslog("s", &lines(&["01:20"]));
    assert_eq!(field(&server.await_alerts("new", 1), "n"), json!([8]));
    assert_eq!(server.alerts("kept")[9]["event"]["n"], 10);
}

#[test]
fn state_that_is_tied_to_another_modules_rows_is_not_taken() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    let shared = "create window W#length(2) as E; insert into W select * from E; create table T(n sum(int));
        create context ByHost partition by host from E; context ByHost select count(*) from E;";
    server.deploy("types", &format!("{TYPES} {shared}"));
    server.send("E", r#"[{"host":"a","n":1},{"host":"b","n":2}]"#);
    let module = "@name('w') select sum(n) as n from W;
        into table T select sum(n) as n from E#length(2);
        @name('each') context ByHost select sum(n) as n from E;";
    let warnings = warm(&server, 201, module)["warnings"].to_string();
    assert_eq!(
        ["line 1 ", "line 2 ", "line 3 "].map(|line| warnings.contains(line)),
        [true, true, false],
        "{warnings}"
    );
    server.send("E", r#"{"host":"a","n":4}"#);
    assert_eq!(["w", "each"].map(|name| field(&server.alerts(name), "n")), [json!([6]), json!([5])]);
    assert_eq!(rows(&server, "select n from T"), json!([{"n": 4}]));
}

#[test]
fn no_event_is_lost_or_doubled_while_intake_goes_on() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    let (batch, done) = ("{\"n\":1}\n".repeat(500), AtomicBool::new(false));
    let send = || server.send("E", &batch)["accepted"].as_u64().unwrap();
    let before: u64 = (0..100).map(|_| send()).sum();
    let meanwhile: u64 = std::thread::scope(|scope| {
        let sender = scope.spawn(|| (0..2000).take_while(|_| !done.load(Ordering::Relaxed)).map(|_| send()).sum());
        warm(&server, 201, "@name('count') select count(*) as n from E having sum(n) < count(*);");
        done.store(true, Ordering::Relaxed);
        sender.join().unwrap()
    });
    server.send("E", r#"{"n":0}"#);
    assert_eq!(field(&server.alerts("count"), "n"), json!([before + meanwhile + 1]));
}

#[test]
fn recovery_needs_none_of_the_journal_that_warmed_it() {
    let folder = Folder::with(&[("espial.toml", "checkpoint_interval = '10ms'\nretention.journal_size = '100KB'")]);
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    let event = json!({"n": 1, "host": "x".repeat(4000)}).to_string();
    until("retention", || {
        server.send("E", &event);
        (!folder.files("espial-data/journal")[0].ends_with("00000000000000000000.log")).then_some(())
    });
    server.terminate();
    folder.write("espial.toml", "checkpoint_interval = '1h'");
    let server = Server::start(&folder);
    let how = warm(&server, 201, "@name('count') select count(*) as n from E;");
    assert_contains(how["warnings"][0].as_str().unwrap(), "retention has removed the journal");
    drop(server);

    // All that retention may take: the segments before the one in which the newest checkpoint falls.
    let number = |path: &std::path::PathBuf| path.file_stem().unwrap().to_str().unwrap().parse::<u64>().unwrap();
    let (checkpoint, segments) = (folder.files("espial-data/checkpoints"), folder.files("espial-data/journal"));
    let spent =
        Vec::from_iter(segments.windows(2).filter(|pair| number(&pair[1]) <= number(checkpoint.last().unwrap())));
    assert!(!spent.is_empty());
    spent.iter().for_each(|pair| std::fs::remove_file(&pair[0]).unwrap());
    let server = Server::start(&folder);
    server.send("E", &event);
    let warmed = how["events"].as_u64().unwrap();
    assert!(warmed > 1);
    assert_eq!(field(&server.alerts("count"), "n"), json!([warmed + 1]));
}

#[test]
fn a_warmed_alert_has_past_events_as_evidence_and_what_feeds_it_keeps_its_state() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("types", &format!("{TYPES} insert into Total select sum(n) as n from E#time(1 hour);"));
    server.send("E", r#"[{"n":1},{"n":2}]"#);
    warm(&server, 201, "@name('out') @Evidence select window(n) as totals from Total#length(3);");
    server.send("E", r#"{"n":4}"#);
    let event = server.alerts("out")[0]["event"].take();
    assert_eq!(event["totals"], json!([1, 3, 7]));
    assert_eq!(field(event["evidence"].as_array().unwrap(), "n"), json!([1, 2, 4]));
}

#[test]
fn the_packs_warmed_halfway_go_on_as_if_they_had_always_run() {
    let packs = ["links", "flaps", "ssh", "silence"]
        .map(|it| std::fs::read_to_string(repository(&format!("queries/{it}.epl"))));
    let packs = packs.map(Result::unwrap).concat().replace("silence_limit = 1 hour", "silence_limit = 40 sec");
    let (mut random, mut time) = (Random(1), 1_600_000_000_000);
    let lines = Vec::from_iter((0..2000).map(|_| {
        time += 1 + random.below(6000) as i64;
        let stamp = chrono::DateTime::from_timestamp_millis(time).unwrap().to_rfc3339();
        let (host, number) = (random.below(4), random.below(3));
        let text = match ["up", "down", "Failed", "Failed", "Accepted"][random.below(5) as usize] {
            state @ ("up" | "down") => {
                format!("- - - - %LINK-3-UPDOWN: Interface Gi{number}, changed state to {state}")
            }
            verdict => format!("sshd - - - {verdict} password for root from 192.0.2.{} port 1", number / 2),
        };
        format!("<13>1 {stamp} r{host} {text}\n")
    }));
    // The clock waits for the next line, however slow the machine.
    let config = "sources.s = { type = 'syslog', tcp = '127.0.0.1:0', time_field = 'ts', idle = '1h' }";
    let [always, warmed] = [true, false].map(|is_early| {
        let folder = Folder::with(&[("espial.toml", config)]);
        let server = Server::start(&folder);
        server.deploy("pace", "@name('line') select host from Syslog;");
        if is_early {
            server.deploy("m", &packs);
        }
        server.send_syslog("s", &lines[..1000].concat());
        server.await_alerts("line", 1000);
        if !is_early {
            assert_eq!(server.expect(201, "PUT /v1/queries/m?warm=1d", &packs)["warmed"]["warnings"], json!([]));
        }
        let before = server.alerts("*").len();
        assert_eq!(before > 1000, is_early);
        server.send_syslog("s", &lines[1000..].concat());
        server.await_alerts("line", 2000);
        // Evidence shows when each server got a line.
        let received = regex::Regex::new(r#""received":\d+"#).unwrap();
        Vec::from_iter(
            without_ids(&server.alerts("*")[before..]).iter().map(|it| received.replace_all(it, "").into_owned()),
        )
    });
    for statement in ["link_down", "link_up", "link_bounce", "ssh_brute_force", "ssh_break_in", "host_silent"] {
        assert!(always.iter().any(|alert| alert.contains(statement)), "no {statement}");
    }
    assert_eq!(warmed, always);
}

#[test]
fn a_module_is_warmed_only_from_when_it_could_have_run() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    server.send("E", r#"{"n":1}"#);
    server.deploy("copy", "insert into F select * from E;");
    server.send("E", r#"{"n":2}"#);
    let how = warm(&server, 201, "@name('sum') select sum(n) as n from F;");
    assert_contains(&how["warnings"].to_string(), "does not fit the rules as they were before");
    server.send("E", r#"{"n":4}"#);
    assert_eq!(field(&server.alerts("sum"), "n"), json!([6]));
}
