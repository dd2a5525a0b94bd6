//! Times Esper through the driver in tests/oracle, in one JVM that rests between rounds.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::{Result, in_repository};

/// The times are in seconds.
pub struct Round {
    pub alerts: usize,
    pub engine: f64,
    pub file: f64,
}

pub struct Esper {
    java: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Esper {
    /// Returns once it has read the events.
    pub fn start(events: &Path) -> Result<Esper> {
        let built =
            Command::new(in_repository("scripts/oracle")).arg("--classpath").stderr(Stdio::inherit()).output()?;
        if !built.status.success() {
            return Err("scripts/oracle failed".into());
        }
        let mut java = Command::new("java")
            .args(["-Xms12g", "-Xmx12g", "-XX:+UseParallelGC", "-cp", String::from_utf8(built.stdout)?.trim(), "Bench"])
            .arg(events)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut esper = Esper { answers: BufReader::new(java.stdout.take().ok_or("no output")?).lines(), java };
        esper.answer()?;
        Ok(esper)
    }

    fn answer(&mut self) -> Result<String> {
        Ok(self.answers.next().ok_or("Esper's driver has stopped")??)
    }

    pub fn round(&mut self, workload: &Path) -> Result<Round> {
        writeln!(self.java.stdin.as_ref().ok_or("no input")?, "{}", workload.display())?;
        let answer = self.answer()?;
        let [alerts, engine, file] = answer.split('\t').collect::<Vec<_>>()[..] else {
            return Err(format!("unexpected output from Esper's driver: {answer}").into());
        };
        Ok(Round { alerts: alerts.parse()?, engine: engine.parse()?, file: file.parse()? })
    }
}

impl Drop for Esper {
    /// Waiting closes its input, at which it ends.
    fn drop(&mut self) {
        self.java.wait().ok();
    }
}
