//! Tables that are filled from files.

use serde_json::{Value, json};

use crate::support::*;

const RULES: &str = "
    create schema E(ts long, host string);
    create table Sites(host string primary key, site string, rack int);
    @name('placed') select Sites[host].site as site from E;
    @name('rejected') select stream, position, reason from Rejected;";
const CONFIG: &str = "queries = ['r.epl']\nsources.sites = { type = 'table', table = 'Sites', path = 'sites' }";

fn rows(server: &Server<'_>) -> Value {
    server.expect(200, "POST /v1/execute", "select * from Sites order by host")["rows"].take()
}

#[track_caller]
fn await_site(server: &Server<'_>, site: &str) {
    until(site, || (rows(server)[0]["site"] == site).then_some(()));
}

#[test]
fn a_table_follows_its_file_and_keeps_its_rows_while_that_is_unreadable() {
    let csv = "Inventory\nHost;Site;Rack\nr1;Zürich;4\nr2;Bern;high\nr1;Again;5\nr3;O'Hare \\ \"x\";\n";
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES), ("sites", csv)]);
    let server = Server::start(&folder);
    let first =
        json!([{"host": "r1", "site": "Zürich", "rack": 4}, {"host": "r3", "site": "O'Hare \\ \"x\"", "rack": null}]);
    assert_eq!(rows(&server), first);
    let rejected = server.await_alerts("rejected", 2);
    assert_eq!(field(&rejected, "position"), json!([4, 5]));
    assert_eq!(rejected[1]["event"]["stream"], "Sites");
    assert_contains(rejected[1]["event"]["reason"].as_str().unwrap(), "an earlier row has the same key");

    for (content, reason) in [("", "it is empty"), (r#"[{"host":"r1"},"#, "never closed"), ("a,b\n1,2\n", "header")] {
        folder.write("sites", content);
        until(reason, || server.get("/v1/sources/sites")["health"]["reason"].as_str()?.contains(reason).then_some(()));
        assert_eq!(rows(&server), first);
    }
    // A table that is down does not hold the clock.
    server.send("E", r#"{"host":"r1"}"#);
    assert_eq!(field(&server.alerts("placed"), "site"), json!(["Zürich"]));

    folder.write("new", r#"[{"host":"r2","site":"Genève"}]"#);
    std::fs::rename(folder.path("new"), folder.path("sites")).unwrap();
    let health = server.await_health("sources/sites", "state", "up");
    assert_eq!(json!([health["received"], health["failed"]]), json!([3, 2]));
    assert_eq!(health["last_warning"], "no record has a value for `rack`");
    assert_eq!(rows(&server), json!([{"host": "r2", "site": "Genève", "rack": null}]));
    server.expect(403, "PUT /v1/sources/other", r#"{"type":"table","table":"Sites","path":"sites"}"#);
}

#[test]
fn recovery_gives_each_event_the_rows_that_it_had() {
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES), ("sites", "host,site\nr1,A")]);
    let server = Server::start(&folder);
    server.send("E", r#"{"host":"r1"}"#);
    folder.write("sites", "host,site\nr1,B");
    await_site(&server, "B");
    server.send("E", r#"{"host":"r1"}"#);
    let before = server.await_alerts("placed", 2);
    assert_eq!(field(&before, "site"), json!(["A", "B"]));
    drop(server);

    // The alerts are made again from the journal, with the file gone.
    let log = std::fs::File::options().write(true).open(&folder.files("espial-data/alerts")[0]).unwrap();
    log.set_len(log.metadata().unwrap().len() / 4).unwrap();
    std::fs::remove_file(folder.path("sites")).unwrap();
    let server = Server::start(&folder);
    assert_eq!(server.alerts("placed"), before);
    server.await_health("sources/sites", "state", "down");
    assert_eq!(rows(&server)[0]["site"], "B");
}

#[test]
fn a_table_that_is_declared_anew_is_filled_before_any_event_comes() {
    let folder = Folder::with(&[("espial.toml", CONFIG), ("r.epl", RULES), ("sites", "host,site,owner\nr1,A,ops")]);
    let server = Server::start(&folder);
    server.expect(200, "PUT /v1/queries/r", RULES.replace("rack int", "owner string"));
    assert_eq!(rows(&server), json!([{"host": "r1", "site": "A", "owner": "ops"}]));
    drop(server);
    folder.write("espial.toml", CONFIG.replace("'Sites'", "'Site'"));
    folder.espial("serve --listen 127.0.0.1:0 --config espial.toml", "").assert_fails(1, "did you mean `Sites`");
}

#[test]
fn a_replay_takes_tables_of_every_type_of_column() {
    let rules = "create schema E(ts long);
        create table T(k string primary key, b boolean, s short, i int, l long, f float, d double, xs string[], ns int[], m java.util.Map);
        @name('row') select t.* from E unidirectional, T as t;";
    let table = json!([
        {"k": "a\n'", "b": true, "s": -7, "i": i32::MIN, "l": i64::MIN, "f": 0.1, "d": -1.5e300, "xs": ["x", null], "ns": [], "m": {"a": 1}},
        {"k": "b", "b": null, "s": null, "i": null, "l": null, "f": null, "d": 2.0, "xs": null, "ns": [1, 300, 70000], "m": null},
    ]);
    let folder = Folder::with(&[("r.epl", rules), ("t.json", &table.to_string())]);
    let alerts = folder.espial("run r.epl --table T=t.json", r#"{"ts":1}"#).alerts();
    assert_eq!(Value::from_iter(alerts.iter().map(|alert| alert["event"].clone())), table);
    folder.write("t.csv", "k,s\na,1\na,2\nTotal,1\n");
    let doubts = folder.espial("run r.epl --table T=t.csv", r#"{"ts":1}"#).err;
    assert_contains(&doubts, "t.csv:3: rejected: an earlier row has the same key");
    assert_contains(&doubts, "t.csv:4: the last row looks like a sheet's totals");
    folder.espial("run r.epl --table E=t.json", "").assert_fails(2, "no table is named `E`");
}
