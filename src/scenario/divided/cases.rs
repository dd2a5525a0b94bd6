//! Plays the scenario files under every key that a cluster accepts for them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

use super::cluster::{Step, difference, on_a_cluster, on_one_engine};
use crate::engine::{Keys, Stage};
use crate::plan::catalog::Catalog;
use crate::plan::{self, separation};
use crate::scenario::corpus;
use crate::scenario::parse::{Action, Answer, Case};

/// These take their phase from each engine's first event.
const PHASED: &str = r"(?i)#time_batch\([^,)]*(\)|,\s*['\x22])|:time_batch|\boutput\b[^;]*?\b(at\s*\(|every\s+[\w.]+\s+(ms|millis|sec|min|hour|day|week|month|year))";

/// None for a case that is about a mistake, or that removes or replaces a module. Queries are left out.
fn steps(path: &Path, case: &Case) -> Option<Vec<Step>> {
    let (mut steps, mut modules) = (Vec::new(), Vec::<(String, String)>::new());
    for step in &case.steps {
        let (name, text) = match &step.action {
            Action::Query(_) => continue,
            Action::Undeploy(_) => return None,
            _ if step.answers.iter().any(|(_, answer)| matches!(answer, Answer::Refused(_))) => return None,
            Action::At(time) => {
                steps.push(Step::At(*time));
                continue;
            }
            Action::Send { stream, json } => {
                steps.push(Step::Send(stream.clone(), serde_json::from_str(json).ok()?));
                continue;
            }
            Action::Deploy { name, epl } => (name, epl.clone()),
            Action::Load(file) => (file, std::fs::read_to_string(path.with_file_name(file)).unwrap()),
        };
        modules.iter().all(|(known, _)| known != name).then(|| modules.push((name.clone(), text)))?;
        steps.pop_if(|last| matches!(last, Step::Deploy(_)));
        steps.push(Step::Deploy(modules.clone()));
    }
    Some(steps)
}

/// For each field that parts the events: the types that have it are keyed by it, and the others by their first.
fn choices(steps: &[Step]) -> Vec<Keys> {
    let sent = || {
        steps.iter().filter_map(|step| if let Step::Send(stream, event) = step { Some((stream, event)) } else { None })
    };
    let mut fields = BTreeMap::<&String, BTreeSet<&String>>::new();
    for (stream, event) in sent() {
        fields.entry(stream).or_default().extend(event.as_object().into_iter().flat_map(|event| event.keys()));
    }
    let choice = |wanted: &String| {
        let key = |own: &BTreeSet<&String>| own.get(wanted).or(own.first()).map_or(String::new(), |&key| key.clone());
        Keys { streams: fields.iter().map(|(&stream, own)| (stream.clone(), key(own))).collect(), ..Keys::default() }
    };
    let parts = |keys: &Keys| {
        sent().map(|(stream, event)| event[&keys.streams[stream]].to_string()).collect::<BTreeSet<_>>().len() > 1
    };
    let mut choices: Vec<_> = fields.values().flatten().map(|field| choice(field)).filter(parts).collect();
    choices.sort_by(|a, b| a.streams.cmp(&b.streams));
    choices.dedup();
    choices
}

#[derive(Default, Debug)]
struct Tally {
    tried: usize,
    accepted: usize,
    /// Of the accepted: those that gave the same rows, and some.
    alike: usize,
    out_of_phase: usize,
    failures: Vec<String>,
}

impl Tally {
    fn play(&mut self, path: &Path, case: &Case, mut catalog: Catalog, phased: &Regex) {
        let Some(steps) = steps(path, case) else { return };
        let (choices, mut expected) = (choices(&steps), None);
        let last =
            steps.iter().rev().find_map(|step| if let Step::Deploy(modules) = step { Some(modules) } else { None });
        let Some(modules) = last.filter(|_| !choices.is_empty()) else { return };
        let planned: Result<Vec<_>, _> = modules.iter().map(|(_, text)| plan::module(text, &mut catalog)).collect();
        let Ok(planned) = planned else { return };
        let plans: Vec<_> = planned.iter().flatten().collect();
        // Without state, one key is as good as another.
        let mut stateless = 0;
        for keys in choices {
            self.tried += 1;
            let Ok(separation) = separation::separate(&plans, &catalog, &keys) else { continue };
            let unkeyed = Keys {
                streams: keys.streams.keys().map(|name| (name.clone(), String::new())).collect(),
                ..keys.clone()
            };
            stateless += usize::from(separation::separate(&plans, &catalog, &unkeyed).is_ok());
            let stages = separation.seats.iter().filter_map(|seat| seat.stage).chain([Stage::Sourced]);
            let stages = Vec::from_iter(stages.collect::<BTreeSet<_>>());
            let Some(Ok(rows)) = (stateless < 2).then(|| on_a_cluster(&steps, &keys, &stages)) else { continue };
            self.accepted += 1;
            let expected = expected.get_or_insert_with(|| on_one_engine(&steps));
            if rows == *expected {
                self.alike += usize::from(!rows.is_empty());
            } else if modules.iter().any(|(_, text)| phased.is_match(text)) {
                self.out_of_phase += 1;
            } else {
                let how = difference(expected, &rows);
                self.failures.push(format!("{}: {} under {:?}\n{how}", path.display(), case.name, keys.streams));
            }
        }
    }

    fn of(folders: &[&str]) -> Tally {
        let (mut tally, catalog, phased) = (Tally::default(), plan::built_in(), Regex::new(PHASED).unwrap());
        for (path, case) in corpus::cases(folders) {
            tally.play(&path, &case, catalog.clone(), &phased);
        }
        assert!(tally.failures.is_empty(), "{}\n{} failures", tally.failures.join("\n\n"), tally.failures.len());
        tally
    }
}

#[test]
fn accepted_scenarios_give_the_rows_of_one_engine() {
    let tally = Tally::of(&corpus::RECORDED);
    println!("{tally:?}");
    assert!(tally.alike >= 800 && tally.out_of_phase * 20 < tally.accepted, "{tally:?}");
    // `ESPIAL_MORE_CASES=target/differential` adds what `scripts/differential` has written.
    if let Ok(folder) = std::env::var("ESPIAL_MORE_CASES") {
        let tally = Tally::of(&[&folder]);
        println!("{tally:?}");
        assert!(tally.alike > 0, "{tally:?}");
    }
}
