//! What the engine's tests share.

use std::path::{Path, PathBuf};
use std::process::Command;

use espial::{Engine, Error};
use espial_connectors::json::{Decoder, RowWriter};

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = in_repository(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries.filter(|path| path.extension().is_some_and(|found| found == extension)).collect();
    files.sort();
    files
}

pub struct Played {
    pub status: i32,
    pub report: String,
    pub summary: String,
}

/// Runs `espial test`.
pub fn play(options: &[&str], paths: &[PathBuf]) -> Played {
    let output = Command::new(env!("CARGO_BIN_EXE_espial")).arg("test").args(options).args(paths).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Played { status: output.status.code().unwrap(), report: text(output.stdout), summary: text(output.stderr) }
}

/// Asserts that every case in these files passes, in all three ways of playing. Gives their number.
pub fn assert_all_pass(paths: &[PathBuf]) -> usize {
    let count = |path: &PathBuf| {
        std::fs::read_to_string(path).unwrap().lines().filter(|line| line.starts_with("case ")).count()
    };
    let (cases, played) = (paths.iter().map(count).sum(), play(&["--thorough"], paths));
    assert_eq!(played.summary, format!("{cases} passed, 0 failed\n"), "{}", played.report);
    cases
}

/// Sends JSON records as one batch, at the current time.
pub fn send(engine: &mut Engine, stream: &str, records: &[&str]) -> Result<(), Error> {
    let mut decoder = Decoder::new(engine.schema(stream)?).unwrap();
    records.iter().for_each(|record| _ = decoder.push(record.as_bytes()));
    let batch = decoder.finish();
    engine.push(stream, &batch, &vec![engine.now(); batch.num_rows()])
}

/// The statement and the JSON of each row emitted, in order.
pub fn emitted(engine: &mut Engine) -> Vec<(String, String)> {
    let mut rows = Vec::new();
    for results in engine.take_results() {
        let writer = RowWriter::new(&results.rows);
        rows.extend(
            results
                .sequence
                .iter()
                .enumerate()
                .map(|(row, &number)| (number, results.statements[row].to_string(), writer.text(row))),
        );
    }
    rows.sort();
    rows.into_iter().map(|(_, statement, row)| (statement, row)).collect()
}

pub fn rows(engine: &mut Engine) -> Vec<String> {
    emitted(engine).into_iter().map(|(_, row)| row).collect()
}
