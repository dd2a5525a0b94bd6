//! Compares the answers that a case expects with those that it got, and shows where they part.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use serde_json::Value as Json;

use super::parse::{Answer, Case};
use super::play::{Played, Way};
use crate::engine::Kind;

const TOLERANCE: f64 = 1e-6;

fn same_json(a: &Json, b: &Json) -> bool {
    match (a, b) {
        (Json::Number(a), Json::Number(b)) if a.is_f64() || b.is_f64() => a
            .as_f64()
            .zip(b.as_f64())
            .is_some_and(|(a, b)| (a - b).abs() <= TOLERANCE.max(a.abs() * f64::EPSILON * 16.0)),
        (Json::Array(a), Json::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_json(a, b)),
        (Json::Object(a), Json::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| same_json(a, b)))
        }
        _ => a == b,
    }
}

fn same(expected: &Answer, actual: &Answer) -> bool {
    match (expected, actual) {
        (Answer::Refused(part), Answer::Refused(message)) => message.contains(part),
        (Answer::Emitted { row: a, .. }, Answer::Emitted { row: b, .. }) | (Answer::Row(a), Answer::Row(b)) => {
            same_json(a, b)
        }
        _ => false,
    }
}

/// Answers by statement, stream and instant. Only within one of these does order count.
fn lanes<'a>(answers: impl Iterator<Item = &'a Answer>) -> BTreeMap<Option<(&'a str, bool, i64)>, Vec<&'a Answer>> {
    let mut lanes = BTreeMap::<_, Vec<_>>::new();
    for answer in answers {
        let lane = if let Answer::Emitted { kind, statement, time, .. } = answer {
            Some((statement.as_str(), *kind == Kind::Insert, *time))
        } else {
            None
        };
        lanes.entry(lane).or_default().push(answer);
    }
    lanes
}

pub(super) fn agree(expected: &[&Answer], actual: &[Answer], any_order: bool) -> bool {
    let (wanted, mut got) = (lanes(expected.iter().copied()), lanes(actual.iter()));
    expected.len() == actual.len()
        && wanted.iter().all(|(lane, answers)| {
            let got = got.entry(*lane).or_default();
            answers.iter().all(|answer| {
                let reach = if any_order { got.len() } else { 1 };
                got.iter().take(reach).position(|other| same(answer, other)).map(|at| got.remove(at)).is_some()
            })
        })
}

/// The first step at which a case goes wrong, if one does.
pub(super) fn report(path: &Path, case: &Case, way: Way, played: &Played) -> Option<String> {
    let expected = |steps: &std::ops::Range<usize>| {
        case.steps[steps.clone()].iter().flat_map(|step| &step.answers).map(|(_, answer)| answer).collect::<Vec<_>>()
    };
    let (steps, actual) = played.iter().find(|(steps, actual)| !agree(&expected(steps), actual, case.any_order))?;
    let how = match way {
        Way::AsWritten => "",
        Way::Batched => " (only when its events are batched, from this step on)",
        Way::Restored => " (only when restored from a snapshot)",
    };
    let step = &case.steps[steps.start];
    let mut report = format!("FAILED {}:{}: case {}{how}\n  {}\n", path.display(), step.line, case.name, step.written);
    for (label, answers) in [("expected", expected(steps)), ("got", actual.iter().collect())] {
        _ = writeln!(report, "  {label}:{}", if answers.is_empty() { " nothing" } else { "" });
        answers.iter().for_each(|answer| _ = writeln!(report, "    {answer}"));
    }
    Some(report)
}
