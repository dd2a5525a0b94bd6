//! The commands that drive a running server.

use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

const TYPES: &str = "create schema E(n int, word string);";
const SHOW: &str = "@name('show') select * from E;";

fn client(server: &Server<'_>, arguments: &str, input: &str) -> Outcome {
    server.folder.espial(&format!("{arguments} --server {}", server.address), input)
}

fn modules(server: &Server<'_>) -> Value {
    server.get("/v1/queries")["queries"].as_array().unwrap().iter().map(|module| module["name"].clone()).collect()
}

#[track_caller]
fn printed(outcome: Outcome) -> String {
    assert_eq!(outcome.status, 0, "{}", outcome.err);
    outcome.out
}

#[test]
fn folders_are_deployed_and_removed_in_an_order_that_works() {
    let folder = Folder::with(&[("r/a.epl", SHOW), ("r/z.epl", TYPES), ("bad.epl", "\nselect wrod from E")]);
    let server = Server::start(&folder);
    let tried = printed(client(&server, "deploy r --dry-run", ""));
    assert_eq!(tried, "would deploy `z`: 1 statement\nwould deploy `a`: 1 statement\n");
    client(&server, "deploy r bad.epl --dry-run", "").assert_fails(1, "--> bad.epl:2:8");
    assert_eq!(modules(&server), json!([]));

    client(&server, "deploy r bad.epl", "").assert_fails(1, "--> bad.epl:2:8");
    assert_eq!(modules(&server), json!(["z", "a"]));
    assert_eq!(
        printed(client(&server, "deploy r/a.epl --dry-run", "")),
        "would deploy `a`: 1 statement, 1 unchanged\n"
    );

    server.send("E", numbered(1..=3));
    folder.write("sum.epl", "@name('sum') select sum(n) as n from E;");
    assert_contains(
        &printed(client(&server, "deploy sum.epl --name s --warm 1h", "")),
        "`s`: 1 statement; warmed with 3 events",
    );
    client(&server, "deploy r --name s", "").assert_fails(2, "--name is for one file");

    client(&server, "undeploy z", "").assert_fails(1, "module `z` is used by `a`");
    client(&server, "undeploy z a/b a s", "").assert_fails(1, "no module is named `a/b`");
    assert_eq!(modules(&server), json!([]));
}

#[test]
fn files_of_any_size_and_form_are_sent_and_bad_records_are_placed() {
    let many = numbered(1..=3000) + "{\"n\":true}\n" + &numbered(3001..=3010);
    let tokens = "tokens.a = { role = 'admin', secret = 'admin-0123456789' }\n\
                  tokens.i = { role = 'ingest', secret = 'ingest-0123456789' }";
    let config = format!("queries = ['r.epl']\nlimits.body = '8KiB'\n{tokens}");
    let rules = format!("{TYPES} {SHOW} @name('line') select host from Syslog;");
    let files = [("many.jsonl", &*many), ("list.json", "[\n{\"n\":1},\n{\"n\":2}\n]"), ("sheet.csv", "N;Word\n3;x\n")];
    let folder = Folder::with(&[&files[..], &[("espial.toml", &config), ("r.epl", &rules)]].concat());
    let server = Server::start(&folder);
    let admin = "--token admin-0123456789";
    for token in [admin, "--token ingest-0123456789"] {
        let outcome = client(&server, &format!("send E many.jsonl list.json - {token}"), "{\"n\":3}");
        outcome.assert_fails(1, "many.jsonl:3001: rejected: field `n`: expected an int, found true");
        assert_contains(&outcome.err, "3013 events sent, 1 rejected");
        printed(client(&server, &format!("send Syslog {token}"), "<13>Mar  4 10:15:01 web1 app: text\n"));
    }
    printed(client(&server, &format!("send E sheet.csv {admin}"), ""));
    client(&server, &format!("send Syslg {admin}"), "").assert_fails(1, "did you mean `Syslog`");
    client(&server, &format!("send E absent {admin}"), "").assert_fails(1, "cannot read absent");

    let tail = |arguments: &str| client(&server, &format!("tail --all {arguments} {admin}"), "").alerts();
    let once = (1..=3010).chain(1..=3);
    assert_eq!(field(&tail("show --count 6027"), "n"), json!(Vec::from_iter(once.clone().chain(once).chain([3]))));
    let newest = client(&server, &format!("tail --last 1 --count 1 {admin}"), "").alerts();
    assert_eq!(field(&newest, "word"), json!(["x"]));
    assert_eq!(field(&tail("l* --count 2"), "host"), json!(["web1", "web1"]));
}

#[test]
fn send_reads_a_file_as_run_does() {
    let rules = "create schema R(ts long, host string, load double); @name('r') select * from R;";
    let folder = Folder::with(&[("r.epl", rules), ("odd.csv", "ts;host;load\n03/04/2025 10:15;a\u{a0}b;1,500\n")]);
    folder.write("old.jsonl", b"{\"TS\":1741947300,\"Host\":\"Z\xfcrich\",\"load\":1}\n");
    let server = Server::start(&folder);
    server.deploy("r", rules);
    client(&server, "send R odd.csv --decimal comma", "").assert_fails(1, "--date-order");
    let flags = "--date-order dmy --decimal comma --timezone Europe/Zurich";
    printed(client(&server, &format!("send R old.jsonl odd.csv {flags}"), ""));
    let untimed = client(&server, "send R", r#"{"host":"r1","lod":2}"#);
    assert_contains(&untimed.err, "no record has a value for `ts` or `load`");
    let events = Vec::from_iter(server.await_alerts("r", 3).iter().map(|alert| alert["event"].clone()));
    let expected = [
        json!({"ts": 1_741_947_300_000_i64, "host": "Zürich", "load": 1.0}),
        json!({"ts": 1_743_668_100_000_i64, "host": "a b", "load": 1.5}),
        json!({"ts": null, "host": "r1", "load": null}),
    ];
    assert_eq!(events, expected);
}

#[test]
fn tail_misses_and_repeats_nothing_over_restarts() {
    let address = spare_address();
    let folder = Folder::with(&[("e.epl", ECHO)]);
    let start = || Server::launch(&folder, &format!("set -- \"$1\" serve e.epl --listen {address}")).ready();
    let server = start();
    server.send("E", numbered(1..=2));
    let mut command = Command::new(ESPIAL);
    command.args(["tail", "--count", "4"]).env("ESPIAL_SERVER", format!("http://{address}/"));
    let file = |name| File::create(folder.path(name)).unwrap();
    let mut tail = Process::spawn(command.stdout(file("alerts")).stderr(file("remarks")));
    until("a subscription", || folder.read("remarks").contains("following").then_some(()));

    // The first loss comes before it has seen any id, and it is stopped so that alerts come while it is away.
    let mut server = server;
    for numbers in [3..=4, 5..=6] {
        tail.signal("STOP");
        drop(server);
        server = start();
        let count = *numbers.end() as usize - 2;
        server.send("E", numbered(numbers));
        tail.signal("CONT");
        until("the alerts", || (folder.read("alerts").lines().count() >= count).then_some(()));
    }
    assert!(until("the end", || tail.0.try_wait().unwrap()).success());
    assert_eq!(json_lines(&folder.read("alerts")), server.alerts("*")[2..]);
}

#[test]
fn event_text_cannot_drive_the_terminal() {
    let folder = Folder::with(&[("m.epl", &format!("{TYPES} {SHOW}"))]);
    let server = Server::start(&folder);
    printed(client(&server, "deploy m.epl", ""));
    server.send("E", json!({"word": "a\u{1b}]0;title\u{7}b\u{9b}2Jc\u{7f}"}).to_string());
    let word = &server.alerts("*")[0]["event"]["word"];
    assert!(word.as_str().unwrap().contains(char::is_control));
    for command in ["tail --all --count 1", "backtest m.epl"] {
        for style in ["text", "json"] {
            let out = printed(client(&server, &format!("{command} --output {style}"), ""));
            assert!(out.contains("show") && !out.contains(|c: char| c.is_control() && c != '\n'), "{out:?}");
        }
    }
    assert_eq!(client(&server, "tail --all --count 1", "").alerts()[0]["event"]["word"], *word);
}

#[test]
fn a_backtest_shows_alerts_and_differences() {
    let folder = Folder::with(&[("m.epl", "@name('big') select n from E(n in (2, 3));"), ("bad.epl", "select")]);
    let server = Server::start(&folder);
    server.deploy("types", TYPES);
    server.deploy("m", "@name('big') select n from E(n > 2);");
    server.send("E", numbered(1..=4));
    let time = server.alerts("*")[0]["time"].as_str().unwrap().to_owned();
    let text = printed(client(&server, &format!("backtest m.epl --from {time} --to {time} --output text"), ""));
    let expected = "It would have raised:\n  T  + big  n=2\n  T  + big  n=3\n\nAdded:\n  T  + big  n=2\n\n\
                    Missing:\n  T  + big  n=4\n\n4 events from T to T\n2 alerts, where `m` raised 2: 1 added, 1 missing\n";
    assert_eq!(text.replace(&time, "T"), expected);
    let report = &client(&server, "backtest m.epl --name other --from 1h --limit 1", "").alerts()[0];
    assert_eq!(json!([report["counts"]["added"], report["truncated"]]), json!([2, true]));
    client(&server, "backtest bad.epl", "").assert_fails(1, "--> bad.epl:1:");
    client(&server, "backtest m.epl --from soon", "").assert_fails(2, "is not a time");
}

#[test]
fn status_shows_modules_connectors_and_a_cluster_if_there_is_one() {
    let config =
        "sinks.lost = { type = 'file', path = 'absent/alerts' }\nsources.s = { type = 'syslog', tcp = '127.0.0.1:0' }";
    let folder = Folder::with(&[("espial.toml", config)]);
    let server = Server::start(&folder);
    server.deploy("e", ECHO);
    server.send("E", numbered(1..=2));
    server.await_health("sinks/lost", "state", "down");
    let words = |text: String| Vec::from_iter(text.split_whitespace()).join(" ");
    let text = words(printed(client(&server, "status --output text", "")));
    for part in ["NOTES e 2 2 ", "REASON s syslog up 0 ", "REASON lost file down ", "absent/alerts"] {
        assert_contains(&text, part);
    }
    let status = &client(&server, "status", "").alerts()[0];
    assert_eq!((&status["sources"][0]["name"], status.get("cluster")), (&json!("s"), None));

    let partition = json!({"partition": 0, "owner": "n2", "lag": 7, "fault": "stuck"});
    let cluster = json!({"name": "east", "node": "n1", "partitions": [partition]});
    let node = Mock::start(move |_, _| answer("200\nConnection: close", &cluster.to_string()));
    let text = words(printed(folder.espial(&format!("status --output text --server {}", node.address), "")));
    assert_contains(&text, "no sinks cluster east, node n1 PARTITION OWNER LAG CLOCK FAULT 0 n2 7 - stuck");
}

#[test]
fn tokens_and_certificates_are_used_and_never_shown() {
    let config =
        "tls_cert = 'cert.pem'\ntls_key = 'key.pem'\ntokens.r = { role = 'read', secret = 'tiger-0123456789' }";
    let folder = Folder::with(&[("espial.toml", config), ("e.epl", ECHO)]);
    write_certificates(&folder);
    let server = Server::start(&folder);
    let nobody = format!("http://{}", spare_address());
    let run = |arguments: &str, token: &str| {
        let mut command = Command::new(ESPIAL);
        command.args(arguments.split(' ')).current_dir(folder.root()).env_clear().env("ESPIAL_LOG", "trace");
        command.env("ESPIAL_SERVER", format!("https://{}", server.address)).env("ESPIAL_TOKEN", token);
        // A proxy must not be asked for loopback.
        let outcome = Outcome::of(command.env("ALL_PROXY", &nobody), b"");
        assert!(!outcome.out.contains("tiger") && !outcome.err.contains("tiger"), "{}{}", outcome.out, outcome.err);
        outcome
    };
    let token = "tiger-0123456789";
    printed(run("status --tls-ca ca.pem", token));
    assert_contains(&printed(run("status --help", token)), "ESPIAL_TOKEN");
    run("status", token).assert_fails(1, "--tls-ca");
    run("status --tls-ca ca.pem", "").assert_fails(1, "needs a token");
    run("tail --tls-ca ca.pem", "tiger-wrong").assert_fails(1, "does not know the token");
    run("deploy e.epl --tls-ca ca.pem", token).assert_fails(1, "this token may only read");
    run("status", "tiger\n2").assert_fails(2, "characters that HTTP forbids");
    run("status --tls-ca key.pem", token).assert_fails(2, "holds no certificate");
    run("status --server http://me:tiger@localhost", token).assert_fails(2, "should be a URL");
    run(&format!("tail --server {nobody}"), token).assert_fails(1, "start `espial serve`");
}

#[test]
fn completions_are_made_for_each_shell_and_work_in_bash() {
    let folder = Folder::with(&[]);
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let script = printed(folder.espial(&format!("completions {shell}"), ""));
        assert_contains(&script, "dry-run");
        folder.write(shell, script);
    }
    let trial =
        "source ./bash; COMP_WORDS=(espial deploy --w); COMP_CWORD=2; _espial espial --w deploy; echo ${COMPREPLY[@]}";
    assert_eq!(
        printed(Outcome::of(Command::new("bash").args(["-c", trial]).current_dir(folder.root()), b"")),
        "--warm\n"
    );
    folder.espial("completions cmd", "").assert_fails(2, "possible values");
}

#[test]
#[ignore = "needs script, for a terminal; scripts/test runs it"]
fn a_backtest_shows_progress_on_a_terminal_until_ctrl_c() {
    let config = "sources.s = { type = 'syslog', tcp = '127.0.0.1:0', time_field = 'ts' }";
    let folder =
        Folder::with(&[("espial.toml", config), ("m.epl", "select 1 from pattern [every timer:interval(10 msec)]")]);
    let server = Server::start(&folder);
    server.deploy("lines", "@name('line') select host from Syslog;");
    server.send_syslog(
        "s",
        &[2000, 2020].map(|year| format!("<13>1 {year}-01-01T00:00:00Z r1 - - - - x\n").repeat(6)).concat(),
    );
    server.await_alerts("line", 12);
    let command = format!("stty cols 100 rows 20; exec '{ESPIAL}' backtest m.epl --server {}", server.address);
    let mut script = Command::new("script");
    script.args(["-qec", &command, "/dev/null"]).env("TERM", "xterm").current_dir(folder.root());
    let mut terminal =
        Process::spawn(script.stdin(Stdio::piped()).stdout(File::create(folder.path("screen")).unwrap()));
    until("progress", || folder.read("screen").contains(" 12 events").then_some(()));
    terminal.0.stdin.as_ref().unwrap().write_all(b"\x03").unwrap();
    assert_eq!(until("the end", || terminal.0.try_wait().unwrap()).code(), Some(130));
}
