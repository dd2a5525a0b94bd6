//! Plays a case on a fresh engine, in one of the three ways that must all give the same answers.

use std::ops::Range;
use std::path::Path;

use arrow::array::RecordBatch;
use espial_connectors::file::read_rules;
use espial_connectors::json::{Decoder, RowWriter};
use serde_json::Value as Json;

use super::parse::{Action, Answer, Case, Step};
use crate::engine::{Engine, Error, Input};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    AsWritten,
    /// Each run of events is merged into batches that span the clock's advances.
    Batched,
    /// The engine is saved and restored after every step.
    Restored,
}

impl Way {
    pub const ALL: [Way; 3] = [Way::AsWritten, Way::Batched, Way::Restored];
}

/// The answers to each step, or when batched to each run of steps.
pub(super) type Played = Vec<(Range<usize>, Vec<Answer>)>;

pub(super) fn play(path: &Path, case: &Case, way: Way) -> Played {
    play_on(&mut Engine::new(0), path, case, 0..case.steps.len(), way)
}

/// Plays some of the steps, on an engine that has had those before them.
pub(super) fn play_on(engine: &mut Engine, path: &Path, case: &Case, part: Range<usize>, way: Way) -> Played {
    let (mut played, mut next) = (Vec::new(), part.start);
    while next < part.end {
        let can_merge = |step: &&Step| {
            way == Way::Batched && matches!(step.action, Action::At(_) | Action::Send { .. }) && !step.expects_refusal()
        };
        let merged = case.steps[next..part.end].iter().take_while(can_merge).count();
        let steps = next..next + merged.max(1);
        let outcome = if merged > 1 {
            play_merged(engine, &case.steps[steps.clone()])
        } else {
            play_step(engine, path, &case.steps[next])
        };
        let mut answers = outcome.unwrap_or_else(|message| vec![Answer::Refused(message)]);
        answers.extend(emitted(engine));
        answers.extend(
            engine
                .take_suspensions()
                .into_iter()
                .map(|stop| Answer::Refused(format!("{} was suspended: {}", stop.statement, stop.reason))),
        );
        if way == Way::Restored {
            match Engine::restore(&engine.snapshot()) {
                Ok(restored) => *engine = restored,
                Err(error) => answers.push(Answer::Refused(error.to_string())),
            }
        }
        next = steps.end;
        played.push((steps, answers));
    }
    played
}

impl Step {
    fn expects_refusal(&self) -> bool {
        self.answers.iter().any(|(_, answer)| matches!(answer, Answer::Refused(_)))
    }
}

fn message(error: Error) -> String {
    if let Error::Compile(diagnostic) = error { diagnostic.message } else { error.to_string() }
}

fn play_step(engine: &mut Engine, path: &Path, step: &Step) -> Result<Vec<Answer>, String> {
    match &step.action {
        Action::Deploy { name, epl } => _ = engine.deploy(name, epl).map_err(message)?,
        Action::Load(file) => _ = engine.deploy(file, &read_rules(&path.with_file_name(file))?).map_err(message)?,
        Action::Undeploy(name) => engine.undeploy(name).map_err(message)?,
        Action::At(time) if *time < engine.now() => {
            return Err(format!("the clock is at {}, and cannot go back", engine.now()));
        }
        Action::At(time) => engine.advance(*time),
        Action::Send { stream, json } => {
            let mut decoder = Decoder::new(engine.schema(stream).map_err(message)?)?;
            decoder.push(json.as_bytes())?;
            engine.push(stream, &decoder.finish(), &[engine.now()]).map_err(message)?;
        }
        Action::Query(epl) => {
            return Ok(rows(&engine.query(epl).map_err(message)?).into_iter().map(Answer::Row).collect());
        }
    }
    Ok(Vec::new())
}

/// Fields that no statement reads are left out, as a source leaves them out.
fn play_merged(engine: &mut Engine, steps: &[Step]) -> Result<Vec<Answer>, String> {
    let (mut streams, mut order, mut now) = (Vec::<(&str, Decoder, Vec<i64>)>::new(), Vec::new(), engine.now());
    for step in steps {
        match &step.action {
            Action::At(time) => now = *time,
            Action::Send { stream, json } => {
                let at = streams.iter().position(|(known, ..)| known == stream).unwrap_or(streams.len());
                if at == streams.len() {
                    let decoder =
                        Decoder::new(engine.schema(stream).map_err(message)?)?.keep_only(&engine.fields_read(stream));
                    streams.push((stream, decoder, Vec::new()));
                }
                streams[at].1.push(json.as_bytes())?;
                streams[at].2.push(now);
                order.push(at as u32);
            }
            _ => {}
        }
    }
    let batches: Vec<_> = streams.iter_mut().map(|(_, decoder, _)| decoder.finish()).collect();
    let inputs: Vec<_> =
        streams.iter().zip(&batches).map(|((stream, _, times), batch)| Input { stream, batch, times }).collect();
    match &inputs[..] {
        [only] => engine.push(only.stream, only.batch, only.times),
        _ => engine.push_merged(&inputs, &order),
    }
    .map_err(message)?;
    engine.advance(now);
    Ok(Vec::new())
}

fn rows(batch: &RecordBatch) -> Vec<Json> {
    let writer = RowWriter::new(batch);
    (0..batch.num_rows()).map(|row| serde_json::from_str(&writer.text(row)).unwrap_or_default()).collect()
}

pub(super) fn emitted(engine: &mut Engine) -> impl Iterator<Item = Answer> + use<> {
    let mut all = Vec::new();
    for results in engine.take_results() {
        for (at, row) in rows(&results.rows).into_iter().enumerate() {
            let (kind, time) = (results.kinds[at], results.times[at]);
            all.push((
                results.sequence[at],
                Answer::Emitted { kind, statement: results.statements[at].to_string(), time, row },
            ));
        }
    }
    all.sort_by_key(|&(sequence, _)| sequence);
    all.into_iter().map(|(_, answer)| answer)
}
