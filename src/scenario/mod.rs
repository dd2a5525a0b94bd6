//! Scenario files: transcripts of steps and the engine's answers, which test rules and the engine alike.

mod compare;
#[cfg(test)]
mod corpus;
#[cfg(test)]
mod divided;
mod parse;
mod play;
#[cfg(test)]
mod stored_snapshots;

use std::fmt::Write;
use std::path::Path;

use parse::{Answer, Case};
pub(crate) use play::Way;

/// What came of playing one file.
pub(crate) struct Outcome {
    pub passed: usize,
    /// A report for each case that failed.
    pub failures: Vec<String>,
}

/// Plays every case in each of these ways. An error is a mistake in the file itself.
pub(crate) fn check(path: &Path, text: &str, ways: &[Way]) -> Result<Outcome, String> {
    let cases = parse::cases(path, text)?;
    let failure =
        |case: &Case| ways.iter().find_map(|&way| compare::report(path, case, way, &play::play(path, case, way)));
    let failures: Vec<_> = cases.iter().filter_map(failure).collect();
    Ok(Outcome { passed: cases.len() - failures.len(), failures })
}

/// The file with the engine's own answers. Those that were right stay as they were written.
pub(crate) fn update(path: &Path, text: &str) -> Result<String, String> {
    let mut lines: Vec<String> = text.lines().map(|line| format!("{line}\n")).collect();
    for case in parse::cases(path, text)? {
        for (step, (_, answers)) in case.steps.iter().zip(play::play(path, &case, Way::AsWritten)) {
            if compare::agree(
                &step.answers.iter().map(|(_, answer)| answer).collect::<Vec<_>>(),
                &answers,
                case.any_order,
            ) {
                continue;
            }
            step.answers.iter().for_each(|(line, _)| lines[line - 1].clear());
            answers.iter().for_each(|answer: &Answer| _ = writeln!(lines[step.last_line - 1], "{answer}"));
        }
    }
    Ok(if text.contains("\r\n") { lines.concat().replace('\n', "\r\n") } else { lines.concat() })
}
