//! Backtests: what a module would have raised, and the difference from what was.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::support::*;

const TYPES: &str = "create schema E(host string, n int);";
const SUM: &str = "@name('sum') select sum(n) as n from E#length(3) having sum(n) > 5;";

fn backtest(server: &Server<'_>, query: &str, epl: &str) -> Value {
    server.expect(200, &format!("POST /v1/backtest?{query}"), epl)
}

fn numbers(report: &Value, list: &str) -> Value {
    field(report[list].as_array().unwrap(), "n")
}

#[track_caller]
fn assert_no_difference(report: &Value, alerts: usize) {
    assert_eq!(report["counts"], json!({"alerts": alerts, "deployed": alerts, "added": 0, "missing": 0}), "{report}");
}

fn replace(server: &Server<'_>, name: &str, epl: &str) {
    server.expect(200, &format!("PUT /v1/queries/{name}"), epl);
}

#[test]
fn a_change_shows_as_added_and_missing_alerts_and_reaches_nothing() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    server.deploy("m", "@name('big') select n from E(n > 2);");
    server.send("E", "{\"n\":1}\n{\"n\":3}\n{\"n\":3}\n{\"n\":4}\n{\"n\":1}");
    let live = server.alerts("*");

    let changed = "@name('big') select n from E(n != 3);";
    let report = backtest(&server, "name=m", changed);
    assert_eq!(
        ["alerts", "added", "missing"].map(|it| numbers(&report, it)),
        [json!([1, 4, 1]), json!([1, 1]), json!([3, 3])]
    );
    assert_eq!(report["missing"], json!(live[..2]));
    assert_eq!(
        json!([report["name"], report["events"], report["truncated"], report["warnings"]]),
        json!(["m", 5, false, []])
    );

    let cut = backtest(&server, "name=m&limit=1", changed);
    assert_eq!((numbers(&cut, "missing"), &cut["truncated"]), (json!([3]), &json!(true)));
    assert_eq!(cut["counts"], json!({"alerts": 3, "deployed": 3, "added": 2, "missing": 2}));

    // As a new module it shares its statement's name with `m`, whose alerts are not its own.
    let beside = backtest(&server, "name=&from=&to=", changed);
    assert_eq!(beside["counts"], json!({"alerts": 3, "deployed": 0, "added": 3, "missing": 0}));
    assert_eq!(server.alerts("*"), live);
    server.deploy("twin", changed);
    server.send("E", "{\"n\":1}\n{\"n\":4}");
    assert_no_difference(&backtest(&server, "name=m", "@name('big') select n from E(n > 2);"), 4);
}

#[test]
fn a_range_may_begin_inside_a_window_or_a_pattern_in_event_time() {
    let rules = "insert into Word select host, message from Syslog;";
    let module = "@name('gone') select a.host as host from pattern [
          every a=Word(message = 'down') -> (timer:interval(15 sec) and not Word(host = a.host, message = 'up'))];
        @name('count') select count(*) as n from Word#time(1 min);";
    let config =
        "queries = ['a.epl', 'm.epl']\nsources.s = { type = 'syslog', tcp = '127.0.0.1:0', time_field = 'ts' }";
    let folder = Folder::with(&[("espial.toml", config), ("a.epl", rules), ("m.epl", module)]);
    let server = Server::start(&folder);
    let lines = [
        ("00:00", "a", "down"),
        ("00:05", "b", "down"),
        ("00:12", "b", "up"),
        ("00:40", "c", "up"),
        ("05:00", "c", "up"),
    ];
    let lines = lines.map(|(time, host, word)| format!("<13>1 2020-01-01T00:{time}Z {host} - - - - {word}\n"));
    server.send_syslog("s", &lines.concat());
    server.await_alerts("*", 10);

    let range = "name=m&from=2020-01-01T01:00:10%2B01:00&to=1577836840000";
    let same = backtest(&server, range, module);
    assert_no_difference(&same, 3);
    assert_eq!(
        json!([same["from"], same["to"], same["events"]]),
        json!(["2020-01-01T00:00:10.000Z", "2020-01-01T00:00:40.000Z", 2])
    );

    let sooner = backtest(&server, range, &module.replace("15 sec", "11 sec"));
    assert_eq!(
        without_ids(sooner["added"].as_array().unwrap()),
        [r#""2020-01-01T00:00:11.000Z" "gone" "insert" {"host":"a"}"#]
    );
    assert_eq!(sooner["missing"], json!(server.alerts("gone")));
    assert_eq!(backtest(&server, "name=m", module)["from"], "2020-01-01T00:00:00.000Z");
    assert_eq!(backtest(&server, "name=m&from=3m", module)["events"], 1);
}

#[test]
fn an_unchanged_module_shows_no_difference_after_redeployments_and_restarts() {
    let tables = "create table Sites(host string primary key, weight int); create table Extra(n int);";
    let config = "queries = ['t.epl']\nsources.sites = { type = 'table', table = 'Sites', path = 'sites' }";
    let folder = Folder::with(&[("espial.toml", config), ("t.epl", tables), ("sites", "host,weight\nr1,10")]);
    let version = |factor: u32| {
        format!(
            "insert into Scaled select n * {factor} * Sites[host].weight + coalesce(Extra.n, 0) as n from E;
             @name('total') select sum(n) as n from Scaled;"
        )
    };
    let event = r#"{"host":"r1","n":1}"#;
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    server.send("E", event);
    server.deploy("m", &(version(1) + "@name('retired') select n from E;"));
    server.send("E", event);
    replace(&server, "m", &version(2));
    server.expect(200, "POST /v1/execute", "insert into Extra values (1)");
    server.send("E", event);
    drop(server);
    folder.write("sites", "host,weight\nr1,100");
    let server = Server::start(&folder);
    replace(&server, "m", &version(2));
    server.send("E", event);
    server.terminate();
    let server = Server::start(&folder);
    replace(&server, "types", "create schema E(host string, n int, more long);");
    server.send("E", event);
    assert_eq!(field(&server.alerts("total"), "n"), json!([10, 31, 232, 433]));

    let same = backtest(&server, "name=m", &format!("// A remark.\n{}", version(2)));
    assert_eq!(json!([same["added"], same["missing"]]), json!([[], []]));
    assert_eq!(numbers(&same, "alerts"), json!([20, 40, 31, 232, 433]));
    assert_contains(same["warnings"][0].as_str().unwrap(), "the present version of `m` was deployed at");

    // A new statement runs through it all, and is all that differs.
    let more = backtest(&server, "name=m", &(version(2) + "@name('seen') select count(*) as n from Scaled;"));
    assert_eq!((numbers(&more, "added"), &more["missing"]), (json!([1, 2, 3, 4, 5]), &json!([])));
}

#[test]
fn stored_rows_are_converted_to_a_type_that_the_module_changes() {
    let module = "create schema E(host string, n int); create table T(k string primary key, n int);
        @name('e') select n + T[host].n as n from E;";
    let config = "queries = ['m.epl']\nsources.t = { type = 'table', table = 'T', path = 't' }";
    let folder = Folder::with(&[("espial.toml", config), ("m.epl", module), ("t", "k,n\nr1,10")]);
    let server = Server::start(&folder);
    server.send("E", r#"{"host":"r1","n":1}"#);
    let report = backtest(&server, "name=m", &module.replace("n int)", "n long, extra string)"));
    assert_no_difference(&report, 1);
    assert_contains(report["warnings"][0].as_str().unwrap(), "the field `extra` of `E`");

    server.deploy("later", "create schema F(n int);");
    server.send("F", r#"{"n":7}"#);
    let report = backtest(&server, "", "@name('f') select n from F;");
    assert_eq!(numbers(&report, "alerts"), json!([7]));
    assert_contains(report["warnings"][0].as_str().unwrap(), "does not fit the rules as they were");
}

#[test]
fn what_retention_has_removed_is_said_and_makes_no_false_difference() {
    let config = "checkpoint_interval = '10ms'\n[retention]\njournal_size = '200KB'\nalerts_size = '8KB'";
    let folder = Folder::with(&[("espial.toml", config)]);
    let server = Server::start(&folder);
    let module = "create schema E(pad string, n int); @name('total') select sum(n) as n from E;";
    server.deploy("m", module);
    let (event, mut sent) = (json!({"n": 1, "pad": "x".repeat(400)}).to_string() + "\n", 0);
    until("retention", || {
        sent += server.send("E", event.repeat(10))["accepted"].as_u64().unwrap();
        (sent >= 1000 && !folder.files("espial-data/journal")[0].ends_with("00000000000000000000.log")).then_some(())
    });
    let same = backtest(&server, "name=m&limit=100000", module);
    let totals = numbers(&same, "alerts");
    let count = totals.as_array().unwrap().len();
    assert_no_difference(&same, count);
    assert!(count > server.alerts("*").len() && count < sent as usize, "{count} of {sent}");
    assert_eq!(totals[count - 1], sent);
    assert_eq!(
        same["warnings"],
        json!([format!("retention has removed the journal before {}", same["from"].as_str().unwrap())])
    );

    let changed = backtest(&server, "name=m", &module.replace("sum(n)", "count(*)"));
    assert_contains(changed["warnings"][1].as_str().unwrap(), "began empty");
}

#[test]
fn progress_comes_in_lines_and_a_closed_connection_frees_its_place() {
    let folder =
        Folder::with(&[("espial.toml", "sources.s = { type = 'syslog', tcp = '127.0.0.1:0', time_field = 'ts' }")]);
    let server = Server::start(&folder);
    server.deploy("types", &format!("{TYPES} {SUM} @name('line') select host from Syslog;"));
    let line = |year| format!("<13>1 {year}-01-01T00:00:00Z r1 - - - - x\n").repeat(6);
    server.send_syslog("s", &(line(2000) + &line(2020)));
    server.await_alerts("line", 12);
    let reply =
        server.try_request("POST /v1/backtest?progress=true", "", b"@name('all') select host from Syslog").unwrap();
    assert_contains(&reply.head, "application/x-ndjson");
    let lines = json_lines(reply.body.as_str().unwrap());
    assert_eq!(lines[0], json!({"progress": {"fraction": 0.0, "events": 0}}));
    assert_eq!(lines.last().unwrap()["counts"]["added"], 12);

    // Twenty years of these would take days.
    let endless = b"@name('tick') select 1 as n from pattern [every timer:interval(100 msec)]";
    for query in ["progress=true", "progress=false"] {
        let open = || server.open(&format!("POST /v1/backtest?{query}"), "", endless).unwrap();
        let running = [open(), open()];
        let probe = || server.try_request("POST /v1/backtest", "", SUM.as_bytes()).unwrap().status;
        until("both places to be taken", || (probe() == 429).then_some(()));
        if query.ends_with("true") {
            let mut lines = BufReader::new(&running[0]).lines().map(Result::unwrap);
            assert!(lines.any(|line| line.starts_with(r#"{"progress""#) && line.contains(r#""events":12"#)));
        }
        server.send("E", r#"{"n":6}"#);
        drop(running);
        until("a place", || (probe() == 200).then_some(()));
    }
    assert_eq!(field(&server.await_alerts("sum", 2), "n"), json!([6, 12]));
}

#[test]
fn mistakes_are_refused_before_anything_runs() {
    let tokens = "[tokens]\nr = { role = 'read', secret = 'only-for-reading' }\na = { role = 'admin', secret = 'for-everything-else' }";
    let folder = Folder::with(&[("espial.toml", tokens)]);
    let server = Server::start(&folder);
    let post = |token: &str, query: &str, epl: &str| {
        let (request, header) = (format!("POST /v1/backtest?{query}"), format!("Authorization: Bearer {token}\r\n"));
        server.try_request(&request, &header, epl.as_bytes()).unwrap()
    };
    let good = "select * from Syslog";
    assert_eq!(post("only-for-reading", "", good).status, 403);
    for (query, epl, cause) in [
        ("progress=true", "select hots from Syslog", "did you mean `host`"),
        ("from=yesterday", good, "is not a time"),
        ("from=1h&to=2h", good, "is after `to`"),
        ("name=a/b", good, "not a valid name"),
        ("", " ", "the body is empty"),
    ] {
        let reply = post("for-everything-else", query, epl);
        assert_contains(&reply.body.to_string(), cause);
        assert_eq!(reply.status, 400);
    }
    let extremes = format!("from={}&to={}", i64::MIN, i64::MAX);
    assert_eq!(post("for-everything-else", &extremes, good).status, 200);
}
