//! `run`, `check` and `test`, the rule packs, and the configuration file.

use serde_json::json;

use crate::support::*;

fn pack(name: &str, sample: &str) -> Vec<serde_json::Value> {
    let folder = Folder::with(&[("rules.epl", &std::fs::read_to_string(repository(name)).unwrap())]);
    folder.espial("run rules.epl --year 2025", std::fs::read(repository(sample)).unwrap()).alerts()
}

#[test]
fn the_ssh_pack_finds_brute_force() {
    assert_eq!(
        without_ids(&pack("queries/ssh.epl", "queries/samples/auth.log")),
        [
            r#""2025-03-04T10:15:15.000Z" "ssh_brute_force" "insert" {"host":"web1","src":"203.0.113.7","failures":5}"#,
            r#""2025-03-04T10:31:20.000Z" "ssh_brute_force" "insert" {"host":"db1","src":"198.51.100.23","failures":6}"#,
            r#""2025-03-04T10:31:26.000Z" "ssh_break_in" "insert" {"host":"db1","src":"198.51.100.23","account":"postgres"}"#,
        ]
    );
}

#[test]
fn the_links_pack_finds_links_that_stay_down() {
    let mut alerts = pack("queries/links.epl", "queries/samples/cisco.log");
    let log = std::fs::read_to_string(repository("queries/samples/cisco.log")).unwrap();
    for (alert, line) in alerts.iter_mut().zip([1, 9]) {
        let evidence = alert["event"].as_object_mut().unwrap().shift_remove("evidence").unwrap();
        assert_eq!(field(evidence.as_array().unwrap(), "raw"), json!([log.lines().nth(line)]));
    }
    assert_eq!(
        without_ids(&alerts),
        [
            r#""2025-03-04T10:15:16.250Z" "link_down" "insert" {"host":"core1","iface":"GigabitEthernet0/1"}"#,
            r#""2025-03-04T10:17:45.500Z" "link_down" "insert" {"host":"pe1","iface":"TenGigE0/1/0/2"}"#,
        ]
    );
}

#[test]
fn the_packs_pass_their_scenarios_and_lints() {
    let espial = |arguments: &[&str]| Outcome::of(std::process::Command::new(ESPIAL).args(arguments), b"");
    let tested = espial(&["test", "--thorough", &repository("queries")]);
    assert_eq!(tested.status, 0, "{}{}", tested.out, tested.err);
    assert_contains(&espial(&["check", &repository("queries")]).err, ", 0 warnings");
}

#[test]
fn a_bad_record_is_reported_and_its_neighbours_go_through() {
    let input = "{\"ts\":1,\"n\":1}\n\n{\"ts\":2,\"n\":\"x\"}\n{oops\n{\"n\":3}\n{\"ts\":4,\"n\":4}";
    let folder = Folder::with(&[("e.epl", ECHO), ("e.jsonl", input)]);
    let outcome = folder.espial("run e.epl --input e.jsonl", "");
    assert_eq!(field(&outcome.alerts(), "n"), json!([1, 4]));
    for report in ["e.jsonl:3: rejected: field `n`", "e.jsonl:4: rejected: invalid JSON", "e.jsonl:5:", "3 rejected"] {
        assert_contains(&outcome.err, report);
    }
    folder.espial("run e.epl", "{oops").assert_fails(1, "no record could be read");
}

#[test]
fn threads_change_neither_alerts_nor_line_numbers() {
    let mut input = String::from_iter((0..60_000).map(|n| format!("{{\"ts\":{n},\"n\":{}}}\n", n % 1000)));
    input += &format!("{}\n{{\"ts\":60000,\"n\":0}}", "x".repeat(18 << 20));
    let folder = Folder::with(&[("e.epl", &ECHO.replace("from E", "from E(n = 0)")), ("e.jsonl", &input)]);
    let [one, three] =
        [1, 3].map(|threads| folder.espial(&format!("run e.epl --input e.jsonl --threads {threads}"), ""));
    assert_eq!(one.alerts().len(), 61);
    assert_eq!(one.out, three.out);
    assert_contains(&three.err, "e.jsonl:60001: rejected: the line is longer than 16 MiB");
}

#[test]
fn text_output_cannot_drive_the_terminal() {
    let folder = Folder::with(&[("r.epl", "@name('all') select host, message from Syslog;")]);
    let outcome = folder.espial("run r.epl --output text --year 2025", "Mar  4 10:00:00 h app: \x1b[2J\n");
    assert_eq!(outcome.out, "2025-03-04T10:00:00.000Z  + all  host=h message=\\u{1b}[2J\n");
}

#[test]
fn wrong_usage_and_failures_have_their_statuses() {
    let two = "create schema A(ts long); create schema B(ts long); @name('a') select * from A; select * from B;";
    let folder = Folder::with(&[("two.epl", two), ("bad.epl", "\nselect hots from Syslog;")]);
    folder.espial("run two.epl", "{}").assert_fails(2, "--input TYPE=FILE");
    folder.espial("run two.epl --input Syslg=-", "{}").assert_fails(2, "did you mean `Syslog`");
    folder.espial("run two.epl --lateness 5", "").assert_fails(2, "not a duration");
    folder.espial("run two.epl --input A=none.jsonl", "").assert_fails(1, "cannot read none.jsonl");
    for command in ["check", "run", "serve --listen 127.0.0.1:0"] {
        let outcome = folder.espial(&format!("{command} bad.epl"), "");
        outcome.assert_fails(1, "bad.epl:2:8");
        assert_contains(&outcome.err, "did you mean `host`");
    }
}

#[test]
fn check_warns_and_explains_in_any_order_of_files() {
    let (user, types) = ("@name('all') select count(*) from E#keepall;", "create schema E(n int);");
    let outcome = Folder::with(&[("r/a.epl", user), ("r/b.epl", types)]).espial("check --explain r", "");
    assert_eq!(outcome.status, 0, "{}", outcome.err);
    assert_contains(&outcome.err, "2 statements in 2 files, 1 warning");
    assert_contains(&outcome.out, "r/a.epl:1: all\n  reads E");
}

#[test]
fn mistakes_in_the_configuration_are_named() {
    let syslog = "[sources.s]\ntype = 'syslog'\nudp = '127.0.0.1:0'\n";
    for (config, message) in [
        ("data_dri = 'x'".to_owned(), "unknown key `data_dri`; did you mean `data_dir`?"),
        (format!("{syslog}timezon = 'UTC'"), "unknown key `timezon`; did you mean `timezone`?"),
        (format!("{syslog}timezone = 'Mars'"), "sources.s: timezone: `Mars` is not a time zone"),
        (format!("{syslog}lateness = '1s'"), "need a `time_field`"),
        ("[sinks.s]\ntype = 'kafak'".to_owned(), "did you mean `kafka`?"),
        ("data_dir = '${ESPIAL_UNSET}'".to_owned(), "`ESPIAL_UNSET` is not set"),
        ("\nlisten = ".to_owned(), "espial.toml: line 2"),
    ] {
        let folder = Folder::with(&[("espial.toml", &config)]);
        folder.espial("serve --listen 127.0.0.1:0 --config espial.toml", "").assert_fails(1, message);
    }
    Folder::with(&[]).espial("serve --listen 0.0.0.0:0", "").assert_fails(1, "only on loopback");
}
