//! Causal models and their diagnoses, as the API shows them.

use serde_json::json;

use crate::support::*;

const EDGES: &str = "create table Causes(cause string primary key, effect string primary key);
    create model Shop edges Causes(cause, effect);
    create schema Cause(cause string, effect string);
    insert into Causes select * from Cause;
    create schema Alarm(name string);
    @name('why') select problem from Alarm#keepall diagnose (using Shop symptom (name));";

#[test]
fn a_model_of_classes_shows_its_objects_and_the_diagnoses_that_stand() {
    let rules = "create table Objects(id string primary key, class string);
        create table Relations(src string primary key, dst string primary key, relation string primary key);
        create model Net objects Objects(id, class) relations Relations(src, dst, relation) rules (
          problem Router.Down, symptom Port.Dark, Router.Down causes Port.Dark via Holds);
        create schema Alarm(part string, name string);
        @name('why') select problem from Alarm#keepall diagnose (using Net symptom (part, name));";
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    assert_eq!(server.get("/v1/models"), json!({"models": []}));
    server.deploy("m", rules);
    let execute = |query: &str| server.expect(200, "POST /v1/execute", query);
    execute("insert into Objects values ('spare', 'Port'), ('p2', 'Port'), ('p1', 'Port'), ('r', 'Router')");
    execute("insert into Relations values ('r', 'p2', 'Holds'), ('r', 'p1', 'Holds')");
    server.send("Alarm", r#"[{"part":"p1","name":"Dark"},{"part":"z","name":"Hot"}]"#);
    let node = |name, class| json!({"name": name, "class": class});
    let edge = |to| json!({"from": "r", "to": to, "label": "Holds"});
    let symptoms = |node, symptom| json!([{"node": node, "symptom": symptom}]);
    let expected = json!({"models": [{
        "name": "Net",
        "nodes": [node("r", "Router"), node("p1", "Port"), node("p2", "Port"), node("spare", "Port")],
        "edges": [edge("p1"), edge("p2")],
        "truncated": false,
        "diagnoses": [
            {"statement": "why", "node": "r", "problem": "Down", "cost": 9.0, "certainty": 0.5, "rank": 1, "tied": false,
             "matched": symptoms("p1", "Dark"), "missing": symptoms("p2", "Dark"), "unexplained": []},
            {"statement": "why", "node": null, "problem": null, "cost": 10.0, "certainty": null, "rank": 1,
             "tied": false, "matched": [], "missing": [], "unexplained": symptoms("z", "Hot")},
        ],
    }]});
    assert_eq!(server.get("/v1/models"), expected);
    server.expect(200, "PUT /v1/statements/why", r#"{"off":true}"#);
    assert_eq!(server.get("/v1/models")["models"][0]["diagnoses"], json!([]));
}

#[test]
fn a_large_model_of_edges_is_cut_to_what_is_nearest_its_diagnoses() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder);
    server.deploy("m", EDGES);
    let edge = |cause: &str, effect: &str| format!("{}\n", json!({"cause": cause, "effect": effect}));
    server.send("Cause", String::from_iter((0..1000).map(|n| edge(&format!("p{n}"), &format!("s{n}")))));
    let model = || server.get("/v1/models")["models"][0].take();
    assert_eq!((model()["nodes"].as_array().unwrap().len(), &model()["truncated"]), (2000, &json!(false)));

    server.send("Cause", [edge("disk", "slow"), edge("load", "slow"), edge("load", "hot")].concat());
    server.send("Alarm", r#"{"name":"slow"}"#);
    let model = model();
    let nodes = model["nodes"].as_array().unwrap();
    assert_eq!((nodes.len(), &model["truncated"]), (2000, &json!(true)));
    assert_eq!(nodes[..5], ["disk", "slow", "load", "hot", "p0"].map(|name| json!({"name": name, "class": null})));
    assert_eq!(model["edges"][0], json!({"from": "disk", "to": "slow", "label": null}));
    assert_eq!(model["edges"].as_array().unwrap().len(), 3 + 998);
    let found = &model["diagnoses"][0];
    assert_eq!([&found["node"], &found["problem"]], ["disk", "disk"]);
    assert_eq!(found["matched"], json!([{"node": "slow", "symptom": "slow"}]));
}
