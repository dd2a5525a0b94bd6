//! What the API tells of each statement, and switching one through it.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn each_statement_tells_what_it_reads_writes_and_declares() {
    let declares = |kind, name| json!({"kind": kind, "name": name});
    let expected: [(&str, &[&str], &[&str], Value); 20] = [
        ("create schema E(k string, n int)", &[], &[], declares("schema", "E")),
        ("create window W#length(2) as E", &[], &[], declares("window", "W")),
        ("create window Copy#length(2) as W insert", &["W"], &[], declares("window", "Copy")),
        ("create index ByKey on W(k)", &[], &[], declares("index", "ByKey")),
        ("create table Totals(k string primary key, total sum(int))", &[], &[], declares("table", "Totals")),
        ("create table Causes(a string primary key, b string primary key)", &[], &[], declares("table", "Causes")),
        ("create model M edges Causes(a, b)", &["Causes"], &[], declares("model", "M")),
        ("create variable int v = 1", &[], &[], declares("variable", "v")),
        ("create expression total { k => Totals[k].total }", &[], &[], declares("expression", "total")),
        ("create context C partition by k from E", &["E"], &[], declares("context", "C")),
        ("insert into F select k from E where exists (select * from W)", &["E", "W"], &["F"], Value::Null),
        ("into table Totals select sum(n) as total from E group by k", &["E"], &["Totals"], Value::Null),
        ("select total(k) from pattern [every F -> E]#length(1), W", &["E", "F", "Totals", "W"], &[], Value::Null),
        ("on F select w.n from W as w", &["F", "W"], &[], Value::Null),
        ("on F delete from W", &["F", "W"], &["W"], Value::Null),
        ("on F merge W when matched then insert into G select n", &["F", "W"], &["G", "W"], Value::Null),
        ("on E insert into W select * insert into F select k", &["E"], &["F", "W"], Value::Null),
        ("update istream F set k = 'x'", &["F"], &["F"], Value::Null),
        ("select * from W diagnose (using M symptom (k))", &["Causes", "W"], &[], Value::Null),
        ("select reachable(Causes(a, b), k, 'x') from F", &["Causes", "F"], &[], Value::Null),
    ];
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    let deployed = server.deploy("m", &expected.each_ref().map(|(text, ..)| *text).join(";\n"));
    for reply in [deployed, server.get("/v1/queries/m")] {
        for (at, (text, reads, writes, declares)) in expected.iter().enumerate() {
            let found = ["reads", "writes", "declares"].map(|key| &reply["statements"][at][key]);
            assert_eq!(json!(found), json!([reads, writes, declares]), "{text}");
        }
    }
}

#[test]
fn a_switch_takes_any_name_and_survives_a_crash() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    let rules = r#"@name('type') create schema E(n int);
        @name("a' on; `\\u0041/é\\") select count(*) as n from E;
        @name('a') select n from E;"#;
    server.deploy("m", rules);
    let route = "PUT /v1/statements/a'%20on;%20%60%5Cu0041%2F%C3%A9%5C";
    server.send("E", r#"{"n":7}"#);
    assert_eq!(server.expect(200, route, r#"{"off":true}"#), json!({"off": true}));
    server.expect(404, "PUT /v1/statements/b", r#"{"off":true}"#);
    server.expect(409, "PUT /v1/statements/type", r#"{"off":true}"#);
    for body in ["", "{}", r#"{"off":"yes"}"#, r#"{"off":true,"on":false}"#] {
        server.expect(400, "PUT /v1/statements/a", body);
    }
    server.process.signal("KILL");
    drop(server);

    let server = Server::start(&folder);
    let statements = server.get("/v1/queries/m")["statements"].take();
    assert_eq!([1, 2].map(|at| statements[at]["off"].clone()), [true, false]);
    server.send("E", r#"{"n":8}"#);
    server.expect(200, route, r#"{"off":false}"#);
    server.send("E", r#"{"n":9}"#);
    assert_eq!(field(&server.alerts("a*"), "n"), json!([1, 7, 8, 1, 9]));
}
