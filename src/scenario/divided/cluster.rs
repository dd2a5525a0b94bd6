//! Plays steps on one engine, or on the engines of a cluster with the topics between them left out.

use arrow::array::RecordBatch;
use espial_connectors::json::{Decoder, RowWriter};
use serde_json::Value as Json;

use crate::engine::{Engine, Keys, Share, Stage};
use crate::scenario::play::emitted;

const PARTITIONS: usize = 3;

pub(super) enum Step {
    /// All the modules so far.
    Deploy(Vec<(String, String)>),
    At(i64),
    Send(String, Json),
    Fill(String, Vec<Json>),
}

fn batch(schema: arrow::datatypes::SchemaRef, rows: &[Json]) -> RecordBatch {
    let mut decoder = Decoder::new(schema).unwrap();
    rows.iter().for_each(|row| decoder.push(row.to_string().as_bytes()).unwrap());
    decoder.finish()
}

fn send(engine: &mut Engine, stream: &str, event: &Json) {
    let batch = batch(engine.schema(stream).unwrap(), std::slice::from_ref(event));
    engine.push(stream, &batch, &[engine.now()]).unwrap();
}

fn fill(engine: &mut Engine, table: &str, rows: &[Json]) {
    engine.fill_table(table, &batch(engine.table_schema(table).unwrap(), rows)).unwrap();
}

/// Every row with its time, statement and kind, sorted.
fn rows<'a>(engines: impl IntoIterator<Item = &'a mut Engine>) -> Vec<String> {
    let mut rows: Vec<_> = engines.into_iter().flat_map(emitted).map(|answer| answer.to_string()).collect();
    rows.sort();
    rows
}

pub(super) fn on_one_engine(steps: &[Step]) -> Vec<String> {
    let (mut engine, mut deployed) = (Engine::new(0), 0);
    for step in steps {
        match step {
            Step::Deploy(modules) => {
                modules[deployed..].iter().for_each(|(name, text)| _ = engine.deploy(name, text).unwrap());
                deployed = modules.len();
            }
            Step::At(time) => engine.advance(*time),
            Step::Send(stream, event) => send(&mut engine, stream, event),
            Step::Fill(table, rows) => fill(&mut engine, table, rows),
        }
    }
    rows([&mut engine])
}

/// Keys take the partitions in turn as they first come, which parts them more surely than a hash.
#[derive(Default)]
struct Partitioner(Vec<Json>);

impl Partitioner {
    fn pick(&mut self, key: &Json) -> usize {
        if !self.0.contains(key) {
            self.0.push(key.clone());
        }
        self.0.iter().position(|known| known == key).unwrap() % PARTITIONS
    }
}

/// An event on its way to an engine of a later stage.
struct Crossed {
    engine: usize,
    time: i64,
    stream: String,
    row: RecordBatch,
}

/// Fails if a deployment is refused. `stages` must hold all that have statements.
pub(super) fn on_a_cluster(steps: &[Step], keys: &Keys, stages: &[Stage]) -> Result<Vec<String>, String> {
    let count = |stage: Stage| if stage == Stage::Global { 1 } else { PARTITIONS };
    let seats: Vec<_> = stages.iter().flat_map(|&stage| std::iter::repeat_n(stage, count(stage))).collect();
    let first = |stage: Stage| seats.iter().position(|&own| own == stage);
    let mut engines: Vec<_> = seats.iter().map(|_| Engine::new(0)).collect();
    let (mut sourced, mut rekeyed, mut now) = (Partitioner::default(), Partitioner::default(), 0);
    for step in steps {
        match step {
            Step::Deploy(modules) => {
                for (engine, &stage) in engines.iter_mut().zip(&seats) {
                    let share = Share { keys: keys.clone(), stage: Some(stage) };
                    engine.assume(modules, share).map_err(|error| error.to_string())?;
                }
            }
            Step::At(time) => now = *time,
            Step::Send(stream, event) => send(&mut engines[sourced.pick(&event[&keys.streams[stream]])], stream, event),
            Step::Fill(table, rows) => engines.iter_mut().for_each(|engine| fill(engine, table, rows)),
        }
        let mut crossed = Vec::<Crossed>::new();
        for (number, engine) in engines.iter_mut().enumerate() {
            crossed.sort_by_key(|event| event.time);
            for event in crossed.iter().filter(|event| event.engine == number) {
                engine.push(&event.stream, &event.row, &[event.time]).unwrap();
            }
            engine.advance(now);
            let mut leaving = Vec::new();
            for export in engine.take_exports() {
                let Some(first) = first(export.crossing.stage) else { continue };
                assert!(first > number, "events cross only to a later stage");
                let (writer, schema) = (RowWriter::new(&export.rows), export.rows.schema());
                for (at, (&time, &sequence)) in export.times.iter().zip(&export.sequence).enumerate() {
                    let row: Json = serde_json::from_str(&writer.text(at)).unwrap();
                    let partition = export.crossing.key.map_or(0, |key| rekeyed.pick(&row[schema.field(key).name()]));
                    let (stream, row) = (export.stream.clone(), export.rows.slice(at, 1));
                    leaving.push((sequence, Crossed { engine: first + partition, time, stream, row }));
                }
            }
            leaving.sort_by_key(|&(sequence, _)| sequence);
            crossed.extend(leaving.into_iter().map(|(_, event)| event));
        }
    }
    Ok(rows(&mut engines))
}

/// The first rows that only one side has.
pub(super) fn difference(one: &[String], many: &[String]) -> String {
    let count = |rows: &[String], row: &String| rows.iter().filter(|other| *other == row).count();
    let extra = |a: &[String], b: &[String]| {
        Vec::from_iter(a.iter().filter(|row| count(a, row) > count(b, row)).take(3).cloned())
    };
    format!("only on one engine: {:?}\nonly on the cluster: {:?}", extra(one, many), extra(many, one))
}
