//! Times Esper through the driver in tests/oracle.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::{Result, in_repository};

/// The rates are in millions of events a second.
pub struct Figures {
    pub alerts: usize,
    pub engine: f64,
    pub file: f64,
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output()?;
    if output.status.success() {
        Ok(String::from_utf8(output.stdout)?)
    } else {
        Err(format!("{command:?} failed").into())
    }
}

pub fn run(events: &Path, workloads: &[PathBuf]) -> Result<Vec<Figures>> {
    eprintln!("timing Esper");
    let class_path = output(Command::new(in_repository("scripts/oracle")).arg("--classpath"))?;
    let mut java = Command::new("java");
    java.args(["-Xms12g", "-Xmx12g", "-XX:+UseParallelGC", "-cp", class_path.trim(), "Bench"])
        .arg(events)
        .args(workloads);
    let figures = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [_, alerts, engine, file] => Ok(Figures {
            alerts: alerts.parse()?,
            engine: engine.parse::<f64>()? / 1e6,
            file: file.parse::<f64>()? / 1e6,
        }),
        _ => Err(format!("unexpected output from Esper's driver: {line}").into()),
    };
    output(&mut java)?.lines().skip(1).map(figures).collect()
}
