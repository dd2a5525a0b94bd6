//! Guards the layout of every kind of state. `tests/snapshots/` holds, for each format, a snapshot from the middle of
//! each recorded case. Today's code must restore it and give the rest of the case's answers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use super::parse::{Action, Answer, Case, Step};
use super::play::{Way, play_on};
use super::{compare, corpus};
use crate::engine::{Engine, SNAPSHOT_FORMAT};

/// How many of a file's snapshots must still meet their case, and how many must go on to give rows.
const LEAST_FOUND: usize = 2000;
const LEAST_WITH_ROWS: usize = 1950;

/// A file is a list of these in postcard, compressed.
#[derive(Serialize, Deserialize)]
struct Stored {
    case: String,
    /// One of the case's [`histories`]. The snapshot is found by this, so a case may be renamed, moved or extended.
    history: u64,
    #[serde(with = "serde_bytes")]
    snapshot: Vec<u8>,
}

/// A module with no name is called after its line, which moves when the file is edited. Here its step names it.
fn recorded_cases() -> Vec<(PathBuf, Case)> {
    let mut cases: Vec<_> = corpus::cases(&corpus::RECORDED).collect();
    for (at, step) in cases.iter_mut().flat_map(|(_, case)| case.steps.iter_mut().enumerate()) {
        if let (Action::Deploy { name, .. }, "deploy") = (&mut step.action, step.written.as_str()) {
            *name = format!("step {at}");
        }
    }
    cases
}

/// For each step, a hash of all the steps before it and the rules that they load, whatever their spacing.
fn histories(path: &Path, case: &Case) -> Vec<u64> {
    let mut history = 0;
    let before = |step: &Step| {
        let epl = match &step.action {
            Action::Deploy { epl, .. } | Action::Query(epl) => epl.clone(),
            Action::Load(file) => std::fs::read_to_string(path.with_file_name(file)).unwrap(),
            _ => String::new(),
        };
        let words = step.written.split_whitespace().chain(epl.split_whitespace());
        let after = words.fold(history, |hash, word| xxh64(word.as_bytes(), hash));
        std::mem::replace(&mut history, after)
    };
    case.steps.iter().map(before).collect()
}

/// The step halfway from the first input to the last answer: there is state before it, and answers after.
fn middle(case: &Case) -> usize {
    let last = case.steps.iter().rposition(|step| !step.answers.is_empty()).unwrap_or(case.steps.len().max(1) - 1);
    let first = case.steps.iter().position(|step| matches!(step.action, Action::Send { .. } | Action::Query(_)));
    (first.unwrap_or(0).min(last) + last).div_ceil(2)
}

fn write(file: &Path, cases: &[(PathBuf, Case)]) {
    assert!(!file.exists(), "{} exists, and a released format's snapshots must never be replaced", file.display());
    let (mut all, mut seen) = (Vec::new(), BTreeSet::new());
    for (path, case) in cases {
        let cut = middle(case);
        if let Some(&history) = histories(path, case).get(cut).filter(|&&history| cut > 0 && seen.insert(history)) {
            let mut engine = Engine::new(0);
            play_on(&mut engine, path, case, 0..cut, Way::AsWritten);
            all.push(Stored { case: case.name.clone(), history, snapshot: engine.snapshot() });
        }
    }
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    let mut packed = GzEncoder::new(File::create_new(file).unwrap(), Compression::best());
    packed.write_all(&postcard::to_stdvec(&all).unwrap()).unwrap();
    packed.finish().unwrap();
}

fn read(file: &Path) -> Vec<Stored> {
    let mut bytes = Vec::new();
    GzDecoder::new(File::open(file).unwrap()).read_to_end(&mut bytes).unwrap();
    postcard::from_bytes(&bytes).unwrap()
}

/// Plays a case from `cut` on a restored engine. True if that gave rows.
fn resume(stored: &Stored, path: &Path, case: &Case, cut: usize) -> Result<bool, String> {
    let mut engine = Engine::restore(&stored.snapshot).map_err(|error| format!("case {}: {error}", stored.case))?;
    let played = play_on(&mut engine, path, case, cut..case.steps.len(), Way::AsWritten);
    let has_rows = played.iter().flat_map(|(_, answers)| answers).any(|answer| !matches!(answer, Answer::Refused(_)));
    compare::report(path, case, Way::AsWritten, &played).map_or(Ok(has_rows), Err)
}

fn check(file: &Path, cases: &[(PathBuf, Case)]) {
    let all: BTreeMap<_, _> = read(file).into_iter().map(|stored| (stored.history, stored)).collect();
    let (mut found, mut with_rows, mut failures) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    for (path, case) in cases {
        for (cut, history) in histories(path, case).into_iter().enumerate() {
            let Some(stored) = all.get(&history) else { continue };
            found.insert(history);
            match resume(stored, path, case, cut) {
                Ok(has_rows) => with_rows.extend(has_rows.then_some(history)),
                Err(failure) => failures.push(failure),
            }
        }
    }
    // One whose case is gone has no answers to give, but must still be readable.
    for stored in all.values().filter(|stored| !found.contains(&stored.history)) {
        failures.extend(Engine::restore(&stored.snapshot).err().map(|error| format!("case {}: {error}", stored.case)));
    }
    let (file, stored, found, with_rows) = (file.display(), all.len(), found.len(), with_rows.len());
    let tally = format!("{file}: {stored} stored, {found} met their case, {with_rows} gave rows");
    println!("{tally}");
    assert!(
        failures.is_empty(),
        "{}\n{tally}, {} failed",
        failures[..failures.len().min(20)].join("\n"),
        failures.len()
    );
    assert!(found >= LEAST_FOUND && with_rows >= LEAST_WITH_ROWS, "{tally}: too many cases were edited or removed");
}

#[test]
fn every_format_restores_and_gives_the_remaining_answers() {
    let file = |format: u8| corpus::in_repository(&format!("tests/snapshots/format-{format}.gz"));
    let cases = recorded_cases();
    if std::env::var_os("ESPIAL_WRITE_SNAPSHOTS").is_some() {
        write(&file(SNAPSHOT_FORMAT), &cases);
    }
    for file in (1..=SNAPSHOT_FORMAT).map(file) {
        assert!(file.exists(), "{} is missing; docs/durability.md says how to write it", file.display());
        check(&file, &cases);
    }
}
