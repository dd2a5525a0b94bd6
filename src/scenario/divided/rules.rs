//! Reads `rules.txt`: modules, each with the verdict that it must get. The accepted ones are played on a long trace.

use serde_json::{Value as Json, json};

use super::cluster::{Step, difference, on_a_cluster, on_one_engine};
use super::{assume, keys, modules};
use crate::engine::{Engine, Keys, Stage};

const DECLARATIONS: &str = "
    create schema Part(name string, k string);
    create schema A(id int, k string, j string, n int, m long, v int, x double, parts Part[]);
    create schema B() copyfrom A;
    create schema Sub() inherits A;
    create schema ByN() copyfrom A;
    create schema ByM() copyfrom A;
    create schema ByX() copyfrom A;
    create schema Unused() copyfrom A;
    create table Ref(k string primary key, site string)";

const STREAMS: [(&str, &str); 6] = [("A", "k"), ("B", "k"), ("Sub", "k"), ("ByN", "n"), ("ByM", "m"), ("ByX", "x")];

fn promised() -> Keys {
    keys(&STREAMS, &["Ref"])
}

/// Each module, with the part of the message that must refuse it.
fn rules() -> Vec<(String, Option<&'static str>)> {
    let mut rules = Vec::<(String, _)>::new();
    for line in include_str!("rules.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match (line.strip_prefix("! "), line.starts_with(' '), rules.last_mut()) {
            (Some(message), _, Some((_, refusal))) => *refusal = Some(message),
            (_, true, Some((epl, _))) => *epl += line,
            _ => rules.push((line.to_owned(), None)),
        }
    }
    // The last statement is the one that is heard.
    let named = |epl: String| match epl.rsplit_once(';') {
        Some((before, last)) => format!("{before}; @name('out') {last}"),
        None => format!("@name('out') {epl}"),
    };
    rules.into_iter().map(|(epl, refusal)| (named(epl), refusal)).collect()
}

/// Many events share an instant, and some have a null key.
fn trace(mut seed: u64, events: usize) -> Vec<Step> {
    let mut below = |bound: u64| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) % bound
    };
    let sites = [("a", "north"), ("b", "north"), ("c", "south"), ("north", "top")];
    let mut steps = vec![Step::Fill("Ref".to_owned(), sites.map(|(k, site)| json!({"k": k, "site": site})).into())];
    let mut now = 0;
    for id in 0..events {
        now += [0, 100, 100, 200, 300, 900][below(6) as usize];
        let stream = ["A", "A", "A", "A", "B", "B", "B", "Sub", "ByN", "ByM", "ByX"][below(11) as usize];
        let mut text = || [json!("a"), json!("b"), json!("c"), json!("d"), Json::Null][below(9) as usize / 2].clone();
        let (k, j, parts) = (text(), text(), [0, 1].map(|_| json!({"name": text(), "k": text()})));
        let (n, m, v, x) = (below(4), below(4), below(10), below(3) as f64);
        let event = json!({"id": id, "k": k, "j": j, "n": n, "m": m, "v": v, "x": x, "parts": parts});
        steps.extend([Step::At(now), Step::Send(stream.to_owned(), event)]);
    }
    steps.push(Step::At(now + 20_000));
    steps
}

#[test]
fn each_rule_gets_its_verdict() {
    let mut wrong = Vec::new();
    for (epl, refusal) in rules() {
        let mut alone = Engine::new(0);
        if let Err(error) = alone.deploy("rule", &format!("{DECLARATIONS}; {epl}")) {
            wrong.push(format!("{epl}\n  is not valid on one engine: {error}"));
            continue;
        }
        match (assume(&modules(&[DECLARATIONS, &epl]), &promised()).err(), refusal) {
            (None, None) => {}
            (Some(message), Some(part)) if message.contains(part) => {}
            (got, _) => wrong.push(format!("{epl}\n  expected {refusal:?}\n  got {got:?}")),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn accepted_rules_give_the_rows_of_one_engine() {
    let mut wrong = Vec::new();
    for (epl, _) in rules().into_iter().filter(|(_, refusal)| refusal.is_none()) {
        let modules = modules(&[DECLARATIONS, &epl]);
        let Ok(engine) = assume(&modules, &promised()) else { continue };
        let stages = Vec::from_iter(&engine.stages() | &[Stage::Sourced].into());
        let mut steps = trace(7, 300);
        steps.insert(0, Step::Deploy(modules));
        let (one, many) = (on_one_engine(&steps), on_a_cluster(&steps, &promised(), &stages).unwrap());
        if one != many || (one.is_empty() && !epl.contains("Unused")) {
            wrong.push(format!("{epl}\n{} rows\n{}", one.len(), difference(&one, &many)));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

fn refusal(files: &[String], keys: &Keys) -> Option<String> {
    let read = |file| std::fs::read_to_string(format!("{}/{file}.epl", env!("CARGO_MANIFEST_DIR"))).unwrap();
    assume(&Vec::from_iter(files.iter().map(|file| (file.clone(), read(file)))), keys).err()
}

#[test]
fn the_workloads_are_accepted_by_host() {
    for name in "absence sequence sliding join tumbling heartbeat recognize alarms filter rules1000".split(' ') {
        let under = |key: &str| refusal(&[format!("benches/workloads/{name}")], &keys(&[("Event", key)], &[]));
        assert_eq!(under("host"), None, "{name}");
        assert_eq!(under("ts").is_none(), name == "filter", "{name}");
    }
}

#[test]
fn the_packs_about_single_hosts_are_accepted_by_host() {
    let packs = ["ssh", "logins", "links", "flaps", "configuration", "routing", "silence", "thresholds"];
    let packs = packs.map(|name| format!("queries/{name}"));
    let under = |key| keys(&["Syslog", "WatchHost", "ForgetHost", "Reading"].map(|stream| (stream, key)), &[]);
    assert_eq!(refusal(&packs, &under("host")), None);
    assert!(refusal(&packs, &under("app")).is_some());
}

#[test]
fn a_pattern_too_long_to_trace_is_refused() {
    let verdict = |filters: usize| {
        let epl = format!("select * from pattern [every a=A -> ({})]", vec!["B(k = a.k)"; filters].join(" or "));
        assume(&modules(&[DECLARATIONS, &epl]), &promised()).err()
    };
    assert_eq!(verdict(499), None);
    assert!(verdict(500).is_some_and(|message| message.contains("at most 500 filters")));
}

#[test]
fn the_manuals_example_uses_every_stage() {
    let (_, rest) = include_str!("../../../docs/language/keys.md").split_once("```epl").unwrap();
    let engine = assume(&modules(&[rest.split_once("```").unwrap().0]), &keys(&[("Login", "host")], &[])).unwrap();
    assert_eq!(engine.stages(), [Stage::Sourced, Stage::Rekeyed, Stage::Global].into());
}
