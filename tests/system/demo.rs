//! What a newcomer starts with: `espial demo` and `espial init`.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_demo_names_each_of_its_faults_and_leaves_nothing_behind() {
    let folder = Folder::with(&[("tmp/.keep", "")]);
    let server = Server::launch(&folder, "export TMPDIR=$PWD/tmp; set -- \"$1\" demo --listen 127.0.0.1:0").ready();
    let is_insert = |alert: &Value| alert["kind"] == "insert";
    let diagnoses = server.await_alerts("root_cause", 19);
    let mut named = Vec::from_iter(diagnoses.iter().filter(|it| is_insert(it)).map(|it| &it["event"]).map(|event| {
        assert_eq!((&event["unexplained"], &event["tied"]), (&json!([]), &json!(false)), "{event}");
        format!("{} {}", event["object"].as_str().unwrap(), event["problem"].as_str().unwrap())
    }));
    // One stands at any time, but for a moment between faults. Within one instant the insert comes first.
    for pair in diagnoses[1..].as_chunks::<2>().0 {
        assert!(is_insert(&pair[0]) != is_insert(&pair[1]) && millis(&pair[1]) - millis(&pair[0]) < 5000, "{pair:?}");
    }
    named.sort();
    named.dedup();
    let faults = "agg1 Dead, agg2-edge2 Cut, core1-core2 Cut, core1/1 Dead, core2-agg1 Cut, core2/1 Dead, edge1 Dead";
    assert_eq!(named.join(", "), faults);
    for statement in
        ["link_down", "link_up", "link_bounce", "link_unstable", "ssh_brute_force", "ssh_break_in", "threshold"]
    {
        server.await_alerts(statement, 1);
    }
    let tail = folder.espial(&format!("tail link_down --all --count 1 --output text --server {}", server.address), "");
    assert_contains(&tail.out, " as evidence)\n");
    assert_contains(&diagnoses[0]["event"]["evidence"].to_string(), "changed state to down");
    let health = &server.get("/v1/sources/network")["health"];
    assert_eq!(json!([health["unparsed"], health["failed"], health["ahead"]]), json!([0, 0, 0]));

    for module in server.get("/v1/queries")["queries"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["name"] == "root_cause" || it["name"] == "links")
    {
        let (name, text) = (module["name"].as_str().unwrap(), module["text"].as_str().unwrap());
        let report = server.expect(200, &format!("POST /v1/backtest?name={name}"), format!("{text}\n// A remark."));
        assert!(report["counts"]["alerts"].as_u64() > Some(10));
        assert_eq!(json!([report["added"], report["missing"], report["warnings"]]), json!([[], [], []]));
    }
    assert_eq!(folder.files("tmp").len(), 2);
    server.terminate();
    assert_eq!(folder.files("tmp").len(), 1);
}

#[test]
fn the_traffic_alone_waits_for_its_listener() {
    let address = spare_address();
    let config = format!(
        "queries = ['{}']\nsources.s = {{ type = 'syslog', tcp = '{address}' }}",
        repository("queries/ssh.epl")
    );
    let folder = Folder::with(&[("espial.toml", &config)]);
    let log = std::fs::File::create(folder.path("traffic")).unwrap();
    let _traffic = Process::spawn(Command::new(ESPIAL).args(["demo", "--syslog", &address]).stderr(log));
    until("a warning", || folder.read("traffic").contains("traffic waits").then_some(()));
    assert_eq!(Server::start(&folder).await_alerts("ssh_brute_force", 1)[0]["event"]["failures"], 5);
    folder.espial("demo --syslog localhost", "").assert_fails(2, "expected HOST:PORT");
    folder.espial("demo --topic t", "").assert_fails(2, "--kafka");
}

#[test]
fn a_starter_folder_passes_its_tests_serves_on_loopback_and_is_never_overwritten() {
    let folder = Folder::with(&[]);
    assert_eq!(folder.espial("init", "").status, 0);
    let tested = folder.espial("test queries", "");
    assert_eq!(tested.status, 0, "{}{}", tested.out, tested.err);
    assert!(!folder.espial("run queries/ssh.epl --input queries/samples/auth.log", "").alerts().is_empty());

    let settings: toml::Value = toml::from_str(&folder.read("espial.toml")).unwrap();
    let addresses = [&settings["listen"], &settings["sources"]["syslog"]["udp"], &settings["sources"]["syslog"]["tcp"]];
    assert!(addresses.iter().all(|address| address.as_str().unwrap().starts_with("127.0.0.1:")));
    let edited = folder.read("espial.toml").replace(":5514", ":0");
    folder.write("espial.toml", &edited);
    std::fs::remove_file(folder.path("queries/ssh.epl")).unwrap();
    let again = folder.espial(&format!("init {}", folder.root().display()), "");
    assert_contains(&again.err, "wrote 1 file in");
    assert_eq!(folder.read("espial.toml"), edited);

    let server = Server::start(&folder);
    server.send_syslog("syslog", &folder.read("queries/samples/auth.log"));
    server.await_alerts("ssh_brute_force", 1);
    folder.espial("init espial.toml", "").assert_fails(1, "cannot write espial.toml/espial.toml");
}
