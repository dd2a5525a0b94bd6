//! Measures what must stay flat as rules and state grow, and the server. Each measure prints rows of one table.
//!
//! `cargo bench --bench targets [-- MEASURE…]`. See docs/performance.md.

mod cluster;
mod diagnosis;
mod events;
mod growth;
mod latency;
mod memory;
mod serving;
mod statements;
#[expect(dead_code, unused_imports, reason = "the system tests use the rest")]
#[path = "../../tests/system/support/mod.rs"]
mod support;
mod syslog;

use std::process::Command;
use std::time::Instant;

use support::{Outcome, repository};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MEASURES: [(&str, fn()); 12] = [
    ("sshd", syslog::beside_sec),
    ("regexes", syslog::many_regexes),
    ("statements", statements::many_equalities),
    ("deploy", statements::deploying),
    ("growth", growth::ten_times),
    ("memory", memory::pending_absences),
    ("kafka", serving::kafka_to_kafka),
    ("cluster", cluster::two_engines_against_one),
    ("failover", cluster::failing_over),
    ("udp", latency::udp_to_subscriber),
    ("idle", serving::idle),
    ("diagnosis", diagnosis::root_causes),
];

fn report(measure: &str, figures: &str) {
    println!("| {measure} | {figures} |");
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let began = Instant::now();
    (work(), began.elapsed().as_secs_f64())
}

/// The fastest of three rounds.
fn fastest<T>(mut round: impl FnMut() -> (T, f64)) -> (T, f64) {
    (0..3).map(|_| round()).min_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
}

/// The least of each time in three rounds. What is compared takes turns, and so meets the same load on the host.
fn fastest_in_turns<const N: usize>(mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    (0..3).map(|_| round()).fold([f64::MAX; N], |best, times| std::array::from_fn(|at| best[at].min(times[at])))
}

/// The first events of those that the workloads take, as JSON Lines.
fn generated(count: u64) -> String {
    output(Command::new("python3").arg(repository("benches/generate.py")).arg(count.to_string()))
}

fn workload(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("benches/workloads/{name}.epl"))).unwrap()
}

fn output(command: &mut Command) -> String {
    let outcome = Outcome::of(command, b"");
    assert_eq!(outcome.status, 0, "{command:?} failed: {}", outcome.err);
    outcome.out
}

/// One figure from Esper, through the driver in tests/oracle.
fn of_esper(measure: &str, workload: &str) -> f64 {
    let class_path = output(Command::new(repository("scripts/oracle")).arg("--classpath"));
    let mut java = Command::new("java");
    java.args(["-Xms4g", "-Xmx4g", "-XX:+UseParallelGC", "-cp", class_path.trim(), "Bench", measure]);
    output(java.arg(repository(&format!("benches/workloads/{workload}.epl")))).trim().parse().unwrap()
}

fn main() {
    let names: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [flag, case, factor] = &names[..]
        && flag == growth::CHILD
    {
        return growth::run_case(case.parse().unwrap(), factor.parse().unwrap());
    }
    if names == [memory::CHILD] {
        return memory::fill();
    }
    println!("| Measure | Figures |\n|---|---|");
    for (_, measure) in
        MEASURES.iter().filter(|(name, _)| names.is_empty() || names.iter().any(|wanted| wanted == name))
    {
        measure();
    }
}
