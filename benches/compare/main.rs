//! Runs the workloads on espial and on Esper, checks that their alert counts agree, and prints the ratios.
//!
//! `cargo bench [-- [--alone] [WORKLOAD…]]`. With `--alone`, only espial's engine runs. See docs/performance.md.

mod esper;
mod events;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use esper::Esper;
use espial::{Engine, Kind};
use events::Events;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WORKLOADS: [&str; 10] =
    ["filter", "sliding", "tumbling", "sequence", "absence", "heartbeat", "recognize", "join", "alarms", "rules1000"];

/// Each figure is the fastest of this many rounds. The engines take turns, so that both meet the same load on the host.
const ROUNDS: usize = 3;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn workload(name: &str) -> PathBuf {
    in_repository(&format!("benches/workloads/{name}.epl"))
}

/// The least of each of a round's times.
fn fastest<const N: usize>(mut round: impl FnMut() -> Result<(usize, [f64; N])>) -> Result<(usize, [f64; N])> {
    (0..ROUNDS).try_fold((0, [f64::MAX; N]), |(_, best), _| {
        round().map(|(alerts, times)| (alerts, std::array::from_fn(|at| times[at].min(best[at]))))
    })
}

fn time_engine(rules: &Path, events: &Events) -> Result<(usize, f64)> {
    let epl = std::fs::read_to_string(rules).map_err(|cause| format!("{}: {cause}", rules.display()))?;
    let mut engine = Engine::new(events.start());
    engine.deploy("workload", &epl)?;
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

/// The seconds in the engine and in Esper's, from the file and for Esper from the file, and with two threads.
fn time_all(name: &str, events: &Events, esper: &mut Esper) -> Result<(usize, [f64; 5])> {
    let rules = workload(name);
    let (alerts, engine) = time_engine(&rules, events)?;
    let ((output, one), (other, two)) = (time_file(&rules, &events.file, 1)?, time_file(&rules, &events.file, 2)?);
    if output != other {
        return Err(format!("{name}: the output differs between one thread and two").into());
    }
    let (written, theirs) = (output.iter().filter(|&&byte| byte == b'\n').count(), esper.round(&rules)?);
    if [alerts, written] != [theirs.alerts; 2] {
        let counts = format!("{alerts} in the engine, {written} from the file, {} on Esper", theirs.alerts);
        return Err(format!("{name}: the alert counts differ: {counts}").into());
    }
    Ok((alerts, [engine, theirs.engine, one, theirs.file, two]))
}

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let mut names: Vec<&str> = args.iter().map(String::as_str).filter(|arg| !arg.starts_with("--")).collect();
    if names.is_empty() {
        names = WORKLOADS.to_vec();
    }
    let events = Events::load()?;
    let rate = |seconds: f64| events.count as f64 / seconds / 1e6;
    if args.iter().any(|arg| arg == "--alone") {
        for name in names {
            let round = || time_engine(&workload(name), &events).map(|(alerts, seconds)| (alerts, [seconds]));
            let (alerts, [seconds]) = fastest(round)?;
            println!("{name}: {alerts} alerts, {:.2} M events/s", rate(seconds));
        }
        return Ok(());
    }
    let mut esper = Esper::start(&events.file)?;
    println!(
        "| Workload | Alerts | Engine | Esper | Ratio | File | Esper | Ratio | Two threads |\n|{}",
        "---|".repeat(9)
    );
    let mut logs = [0.0; 3];
    for name in &names {
        let (alerts, times) = fastest(|| time_all(name, &events, &mut esper))?;
        let [engine, their_engine, file, their_file, two_threads] = times.map(rate);
        let ratios = [engine / their_engine, file / their_file, two_threads / file];
        logs.iter_mut().zip(ratios).for_each(|(sum, ratio)| *sum += ratio.ln());
        println!(
            "| {name} | {alerts} | {engine:.2} | {their_engine:.2} | {:.1} | {file:.2} | {their_file:.2} | {:.1} | {:.2} |",
            ratios[0], ratios[1], ratios[2]
        );
    }
    let [engine, file, threads] = logs.map(|sum| (sum / names.len() as f64).exp());
    println!("| Geometric mean | | | | {engine:.1} | | | {file:.2} | {threads:.2} |");
    Ok(())
}
