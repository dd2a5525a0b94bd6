//! Rules that change, and rules that run away.

use std::fs::File;
use std::io::Write;

use serde_json::{Value, json};

use crate::support::*;

const TOTALS: &str = "create schema E(n int);
    @name('sum') select sum(n) as n from E;
    @name('count') select count(*) as n from E;";

const EDITED: &str = "create schema E(n int); // laid out anew
    @name('sum') select sum(n) as n
      from E;
    @name('count') select count(*) as n from E(n > 0);";

fn assert_only_the_sum_kept_its_state(server: &Server) {
    server.send("E", r#"{"n":5}"#);
    assert_eq!(field(&server.alerts("sum"), "n"), json!([5, 10, 15]));
    assert_eq!(field(&server.alerts("count"), "n"), json!([1, 2, 1]));
}

#[test]
fn a_replacement_keeps_the_state_that_the_dry_run_promised() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("t", TOTALS);
    server.send("E", r#"{"n":5}"#);
    let kept = |reply: Value| [1, 2].map(|index| reply["statements"][index]["kept_state"].clone());
    assert_eq!(kept(server.expect(200, "PUT /v1/queries/t?dry_run=true", EDITED)), [true, false]);
    server.expect(400, "PUT /v1/queries/t", format!("{EDITED} select oops from E;"));
    server.send("E", r#"{"n":5}"#);
    assert_eq!(kept(server.expect(200, "PUT /v1/queries/t", EDITED)), [true, false]);
    assert_only_the_sum_kept_its_state(&server);
}

#[test]
fn sighup_reloads_the_files_in_the_same_way() {
    let other = "@name('other') select * from Syslog;";
    let folder = Folder::with(&[("espial.toml", "queries = ['r']"), ("r/t.epl", TOTALS), ("r/other.epl", other)]);
    let server = Server::start(&folder);
    server.send("E", r#"{"n":5}"#);
    folder.write("r/t.epl", "select oops");
    server.process.signal("HUP");
    server.await_log("with 1 error");
    assert_contains(&server.log(), "r/t.epl:1:");
    server.send("E", r#"{"n":5}"#);
    folder.write("r/t.epl", EDITED);
    folder.write("espial.toml", "queries = ['r/t.epl']\n[sinks.new]\ntype = 'stdout'");
    server.process.signal("HUP");
    server.await_log("with 0 errors");
    assert_only_the_sum_kept_its_state(&server);
    server.expect(404, "GET /v1/queries/other", "");
    server.await_health("sinks/new", "sent", 2);
}

#[test]
fn a_statement_over_its_cap_or_in_a_loop_is_suspended_alone() {
    let folder = Folder::with(&[("espial.toml", "state_cap = '64KiB'")]);
    let server = Server::start(&folder);
    let rules = "create schema E(ts long, n int); create schema Loop(n int);
        @name('hoard') select window(n) from E#keepall having count(*) < 0;
        @name('echo') select n from E(n < 0);
        insert into Loop select n from Loop;";
    assert_eq!(server.deploy("r", rules)["warnings"][0]["line"], 2);
    let events = String::from_iter((0..30_000).map(|n| format!("{{\"ts\":{n},\"n\":{n}}}\n")));
    server.send("E", &events);
    server.send("Loop", "{}");
    server.send("E", r#"{"n":-1}"#);
    assert_eq!(field(&server.alerts("echo"), "n"), json!([-1]));
    let statements = server.get("/v1/queries/r")["statements"].take();
    assert_eq!([2, 3, 4].map(|index| statements[index]["suspended"].is_string()), [true, false, true]);
    assert_contains(&server.log(), "suspended `hoard` in module `r`");

    folder.write("r.epl", rules);
    folder.espial("run r.epl --input E=- --state-cap 64KiB", events).assert_fails(1, "1 statement suspended");
}

#[test]
fn a_type_that_changes_while_its_events_wait_takes_no_others_with_them() {
    let source = |name: &str| {
        let keys = "type = 'file'\nstart = 'earliest'\ntime_field = 'ts'\nlateness = '1m'\nidle = '1h'";
        format!("[sources.{name}]\n{keys}\npath = '{name}.jsonl'\nstream = '{name}'\n")
    };
    let config = format!("queries = ['e.epl', 'f.epl']\n{}{}", source("E"), source("F"));
    // A source's first time is believed once four more agree with it.
    let (first, later) = (&*"{\"ts\":1000,\"n\":1}\n".repeat(5), "{\"ts\":121000}\n");
    let rules = [("e.epl", ECHO), ("f.epl", "create schema F(ts long, n int);")];
    let folder = Folder::with(&[("espial.toml", &config), rules[0], rules[1], ("E.jsonl", first), ("F.jsonl", first)]);
    let server = Server::start(&folder);
    for name in ["E", "F"] {
        server.await_health(&format!("sources/{name}"), "received", 5);
    }
    server.expect(200, "PUT /v1/queries/f", "create schema F(ts long, n boolean); select n from F;");
    for name in ["E.jsonl", "F.jsonl"] {
        let mut file = File::options().append(true).open(folder.path(name)).unwrap();
        file.write_all(later.as_bytes()).unwrap();
    }
    server.await_log("dropped ");
    assert_contains(&server.log(), "F events: in a batch of `F`");
    assert_eq!(field(&server.await_alerts("echo", 5), "n"), json!(vec![1; 5]));
}
