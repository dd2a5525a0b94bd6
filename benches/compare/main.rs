//! Runs the workloads on espial and on Esper, checks that their alert counts agree, and prints the ratios.
//!
//! `cargo bench [-- [--alone] [WORKLOAD…]]`. With `--alone`, only espial's engine runs. See docs/performance.md.

mod esper;
mod events;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use espial::{Engine, Kind};
use events::Events;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WORKLOADS: [&str; 10] =
    ["filter", "sliding", "tumbling", "sequence", "absence", "heartbeat", "recognize", "join", "alarms", "rules1000"];

/// Both engines are timed by the fastest of this many rounds.
const ROUNDS: usize = 3;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn workload(name: &str) -> PathBuf {
    in_repository(&format!("benches/workloads/{name}.epl"))
}

/// What a round gives, and the seconds that the fastest round took.
fn fastest<T>(mut round: impl FnMut() -> Result<(T, f64)>) -> Result<(T, f64)> {
    let rounds = (0..ROUNDS).map(|_| round()).collect::<Result<Vec<_>>>()?;
    rounds.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).ok_or_else(|| "no round ran".into())
}

fn time_engine(epl: &str, events: &Events) -> Result<(usize, f64)> {
    let mut engine = Engine::new(events.start());
    engine.deploy("workload", epl)?;
    let (mut alerts, began) = (0, Instant::now());
    for (batch, times) in &events.batches {
        engine.push("Event", batch, times)?;
        alerts += engine
            .take_results()
            .iter()
            .flat_map(|results| &results.kinds)
            .filter(|kind| **kind == Kind::Insert)
            .count();
    }
    Ok((alerts, began.elapsed().as_secs_f64()))
}

/// The whole command, from its start to its last alert written.
fn time_file(rules: &Path, file: &Path, threads: usize) -> Result<(Vec<u8>, f64)> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_espial"));
    command.arg("run").arg(rules).arg("--input").arg(file).args(["--threads", &threads.to_string()]);
    let began = Instant::now();
    let output = command.stderr(Stdio::piped()).output()?;
    let seconds = began.elapsed().as_secs_f64();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok((output.stdout, seconds))
}

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let mut names: Vec<&str> = args.iter().map(String::as_str).filter(|arg| !arg.starts_with("--")).collect();
    if names.is_empty() {
        names = WORKLOADS.to_vec();
    }
    let events = Events::load()?;
    let rate = |seconds: f64| events.count as f64 / seconds / 1e6;
    let mut own = Vec::new();
    for name in &names {
        let epl = std::fs::read_to_string(workload(name)).map_err(|cause| format!("workload {name}: {cause}"))?;
        let (alerts, seconds) = fastest(|| time_engine(&epl, &events))?;
        eprintln!("{name}: {alerts} alerts, {:.2} M events/s", rate(seconds));
        own.push((alerts, rate(seconds)));
    }
    if args.iter().any(|arg| arg == "--alone") {
        return Ok(());
    }
    let esper = esper::run(&events.file, &names.iter().map(|name| workload(name)).collect::<Vec<_>>())?;
    println!(
        "| Workload | Alerts | Engine | Esper | Ratio | File | Esper | Ratio | Two threads |\n|{}",
        "---|".repeat(9)
    );
    let mut logs = [0.0; 3];
    for ((name, (alerts, engine)), esper) in names.iter().zip(own).zip(esper) {
        let [one, two] = [1, 2].map(|threads| fastest(|| time_file(&workload(name), &events.file, threads)));
        let (one, two) = (one?, two?);
        if one.0 != two.0 {
            return Err(format!("{name}: the output differs between one thread and two").into());
        }
        let written = one.0.iter().filter(|&&byte| byte == b'\n').count();
        if [alerts, written] != [esper.alerts; 2] {
            let counts = format!("{alerts} in the engine, {written} from the file, {} on Esper", esper.alerts);
            return Err(format!("{name}: the alert counts differ: {counts}").into());
        }
        let ratios = [engine / esper.engine, rate(one.1) / esper.file, one.1 / two.1];
        logs.iter_mut().zip(ratios).for_each(|(sum, ratio)| *sum += ratio.ln());
        println!(
            "| {name} | {alerts} | {engine:.2} | {:.2} | {:.1} | {:.2} | {:.2} | {:.1} | {:.2} |",
            esper.engine,
            ratios[0],
            rate(one.1),
            esper.file,
            ratios[1],
            ratios[2]
        );
    }
    let [engine, file, threads] = logs.map(|sum| (sum / names.len() as f64).exp());
    println!("| Geometric mean | | | | {engine:.1} | | | {file:.1} | {threads:.2} |");
    Ok(())
}
