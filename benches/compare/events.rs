//! The benchmark's events: generated once into the build folder, and decoded before anything is timed.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Command;

use espial::Engine;
use espial::arrow::array::{AsArray, RecordBatch};
use espial::arrow::datatypes::Int64Type;
use espial_connectors::json::Decoder;

use crate::{Result, in_repository, workload};

const BATCH_ROWS: usize = 8192;

pub struct Events {
    pub file: PathBuf,
    pub count: usize,
    /// Each with its rows' times.
    pub batches: Vec<(RecordBatch, Vec<i64>)>,
}

impl Events {
    pub fn load() -> Result<Events> {
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join("events.jsonl");
        if !file.exists() {
            eprintln!("generating {}", file.display());
            let partial = file.with_extension("partial");
            if !Command::new("python3")
                .arg(in_repository("benches/generate.py"))
                .stdout(File::create(&partial)?)
                .status()?
                .success()
            {
                return Err("benches/generate.py failed".into());
            }
            std::fs::rename(partial, &file)?;
        }
        let mut engine = Engine::new(0);
        engine.deploy("schema", &std::fs::read_to_string(workload("filter"))?)?;
        let (mut decoder, mut batches) = (Decoder::new(engine.schema("Event")?)?, Vec::new());
        for line in BufReader::new(File::open(&file)?).split(b'\n') {
            decoder.push(&line?)?;
            batches.extend((decoder.rows() == BATCH_ROWS).then(|| decoder.finish()));
        }
        batches.push(decoder.finish());
        let timed = |batch: RecordBatch| (batch.clone(), batch["ts"].as_primitive::<Int64Type>().values().to_vec());
        Ok(Events {
            file,
            count: batches.iter().map(RecordBatch::num_rows).sum(),
            batches: batches.into_iter().map(timed).collect(),
        })
    }

    pub fn start(&self) -> i64 {
        self.batches[0].1[0]
    }
}
