//! Diagnoses seeded incidents, one fault each, in a model of 9,500 problems and 6,000 symptoms.

use std::collections::BTreeSet;
use std::sync::Arc;

use espial::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};

use crate::events::engine_with;
use crate::support::Random;
use crate::{report, timed};

const PROBLEMS: u64 = 9500;
const SYMPTOMS: u64 = 6000;
const INCIDENTS: usize = 100_000;
/// The milliseconds from one incident to the next, by when its symptoms have left the window.
const APART: i64 = 10_000;

fn rules(score: &str) -> String {
    format!(
        "create table Causes(cause string primary key, effect string primary key);
         create model Net edges Causes(cause, effect);
         create schema Edge(cause string, effect string);
         insert into Causes select cause, effect from Edge;
         create schema Seen(name string);
         @name('out') select * from Seen#time(3 sec) diagnose (using Net symptom (name) score {score} settle 1 sec);"
    )
}

fn texts(prefix: &str, numbers: impl Iterator<Item = u64>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(numbers.map(|number| format!("{prefix}{number}"))))
}

/// A fifth of each fault's symptoms are lost.
fn measure(score: &str, spurious: usize) {
    let mut random = Random(1);
    let mut code = |_| {
        let (size, mut code) = (4 + random.below(9) as usize, BTreeSet::new());
        while code.len() < size {
            code.insert(random.below(SYMPTOMS));
        }
        code
    };
    let codes = Vec::from_iter((0..PROBLEMS).map(&mut code));
    let edges =
        || codes.iter().zip(0..).flat_map(|(code, problem)| code.iter().map(move |&symptom| (problem, symptom)));
    let columns =
        [("cause", texts("p", edges().map(|edge| edge.0))), ("effect", texts("s", edges().map(|edge| edge.1)))];
    let mut engine = engine_with(&rules(score));
    engine.push("Edge", &RecordBatch::try_from_iter(columns).unwrap(), &vec![0; edges().count()]).unwrap();
    let faults = Vec::from_iter((0..INCIDENTS).map(|_| random.below(PROBLEMS)));
    let mut seen = Vec::new();
    for (&fault, incident) in faults.iter().zip(0..) {
        seen.extend(
            codes[fault as usize].iter().filter(|_| random.below(5) > 0).map(|&symptom| (incident * APART, symptom)),
        );
        seen.extend((0..spurious).map(|_| (incident * APART, random.below(SYMPTOMS))));
    }
    let batch = RecordBatch::try_from_iter([("name", texts("s", seen.iter().map(|event| event.1)))]).unwrap();
    let times = Vec::from_iter(seen.iter().map(|event| event.0));
    let (results, seconds) = timed(|| {
        engine.push("Seen", &batch, &times).unwrap();
        engine.advance(INCIDENTS as i64 * APART);
        engine.take_results()
    });
    // For each incident, whether its fault was named with no tie, and whether another was named.
    let mut verdicts = vec![(false, false); INCIDENTS];
    for results in &results {
        let (problems, tied) = (results.rows["problem"].as_string::<i32>(), results.rows["tied"].as_boolean());
        for (row, problem) in problems.iter().enumerate().filter_map(|(row, problem)| Some((row, problem?))) {
            let incident = (results.times[row] / APART) as usize;
            let is_right = problem == format!("p{}", faults[incident]);
            verdicts[incident].0 |= is_right && !tied.value(row);
            verdicts[incident].1 |= !is_right;
        }
    }
    let share =
        |counts: fn(&&(bool, bool)) -> bool| verdicts.iter().filter(counts).count() as f64 / INCIDENTS as f64 * 100.0;
    report(
        &format!("`{score}`, {spurious} spurious"),
        &format!(
            "{:.0} symptoms/s. Fault missed or tied {:.2}%, another named {:.2}%, either {:.2}%",
            seen.len() as f64 / seconds,
            share(|verdict| !verdict.0),
            share(|verdict| verdict.1),
            share(|verdict| **verdict != (true, false)),
        ),
    );
}

pub fn root_causes() {
    for score in ["distance()", "distance(fault: 8)", "likelihood(loss: 0.2, prior: 0.0001)"] {
        [0, 2].into_iter().for_each(|spurious| measure(score, spurious));
    }
}
