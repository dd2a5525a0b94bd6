//! Evidence changes no answer, and stays bounded. What it holds is in `tests/scenarios/evidence.scenario`.

use espial::Engine;
use serde_json::Value;

use crate::support::{assert_all_pass, files_in, play, rows, send};

/// Gives `@Evidence` to each named statement that can have it.
fn annotated(line: &str) -> String {
    let statement = line.split_once("@name(").and_then(|(_, rest)| rest.split_once(')')).map(|(_, rest)| rest);
    let refused = ["create ", "update istream", "@"].map(|word| statement.is_none_or(|text| text.contains(word)));
    match statement {
        Some(text) if text.contains("create window") || !(refused.contains(&true) || text.trim().is_empty()) => {
            line.replacen("@name(", "@Evidence(3) @name(", 1)
        }
        _ => line.to_owned(),
    }
}

/// The line without its evidence, and whether it had any.
fn bare(line: &str) -> (String, bool) {
    let answer = line.starts_with(['+', '-']).then(|| line.split_once(" {")).flatten();
    let Some((head, row)) = answer else { return (line.replace("@Evidence(3) ", ""), false) };
    let mut row: serde_json::Map<String, Value> = serde_json::from_str(&format!("{{{row}")).unwrap();
    let evidence = row.shift_remove("evidence").unwrap_or_default();
    assert!(evidence.as_array().is_none_or(|entries| entries.len() <= 3), "{line}");
    (format!("{head} {}", Value::from(row)), evidence.get(0).is_some())
}

#[test]
fn the_recorded_cases_give_espers_answers_when_they_are_traced() {
    let folder = tempfile::tempdir().unwrap();
    let (file, originals) = (folder.path().join("all.scenario"), files_in("tests/conformance", "scenario"));
    let text = String::from_iter(originals.iter().map(|path| std::fs::read_to_string(path).unwrap()));
    std::fs::write(&file, String::from_iter(text.lines().map(|line| annotated(line) + "\n"))).unwrap();
    assert_eq!(play(&["--update"], std::slice::from_ref(&file)).status, 0);
    // The evidence itself is the same however the events are batched, and through snapshots.
    assert_all_pass(std::slice::from_ref(&file));

    let (lines, had): (Vec<_>, Vec<_>) = std::fs::read_to_string(&file).unwrap().lines().map(bare).unzip();
    assert!(had.into_iter().filter(|&had| had).count() > 2000);
    let traced_answers = lines.join("\n");
    let answers = |text: &str| text.lines().filter(|line| line.starts_with(['+', '-', '=', '!'])).count();
    assert_eq!(answers(&traced_answers), answers(&text));
    std::fs::write(&file, traced_answers).unwrap();
    // Without the annotation the engine gives Esper's answers, so it tells whether these are they.
    let played = play(&[], &[file]);
    assert_eq!(played.summary, "574 passed, 0 failed\n", "{}", played.report);
}

#[test]
fn what_is_kept_for_evidence_does_not_grow_with_the_events() {
    let rules = "create schema E(n int); create schema Lap(n int);
        insert into Lap select n from E;
        insert into Lap select n - 1 as n from Lap(n > 0);
        insert into Total select count(*) as total from Lap;
        insert into Batched select count(*) as total from Lap#time_batch(1 day);
        insert into Statistics select datapoints as total from Lap#uni(n);
        create window Latest#lastevent as (total long);
        on Total as t merge Latest when not matched then insert select t.total as total
          when matched then update set total = t.total;
        @name('out') @Evidence(4) select s.total from Latest, Batched#lastevent as b, Statistics#lastevent as s where false;
        @name('last') @Evidence(4) select total from Total(total = 6000);";
    let mut engine = Engine::new(0);
    engine.deploy("m", rules).unwrap();
    let mut size_after_more = || {
        send(&mut engine, "E", &[r#"{"n":2}"#; 1000]).unwrap();
        engine.snapshot().len()
    };
    let (before, after) = (size_after_more(), size_after_more());
    assert!(after < before + 100, "{before} bytes became {after}");
    let last: Value = serde_json::from_str(&rows(&mut engine)[0]).unwrap();
    assert_eq!(last["evidence"].as_array().unwrap().len(), 4);
}
