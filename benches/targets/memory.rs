//! What a million pending matches take, and how long they stop intake for a checkpoint.

use std::process::Command;
use std::sync::Arc;

use espial::arrow::array::{ArrayRef, RecordBatch, StringArray};

use crate::events::{engine_with, host};
use crate::{fastest, of_esper, output, report, timed, workload};

pub const CHILD: &str = "--pending";
const PENDING: u64 = 1_000_000;

/// The bytes that a process has in memory.
pub fn resident(process: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
}

/// Prints the bytes that the matches take, and the seconds that their snapshot does.
pub fn fill() {
    let (mut engine, before) = (engine_with(&workload("absence")), resident("self"));
    for first in (0..PENDING).step_by(1000) {
        let column = |text: &dyn Fn(u64) -> String| {
            Arc::new(StringArray::from_iter_values((first..first + 1000).map(text))) as ArrayRef
        };
        let columns = [
            ("host", column(&host)),
            ("iface", column(&|_| "ge-0/0/1".into())),
            ("kind", column(&|_| "link_down".into())),
        ];
        engine.push("Event", &RecordBatch::try_from_iter(columns).unwrap(), &[first as i64 / 1000; 1000]).unwrap();
    }
    // The allocator gives back what it has freed only after a while, and when it is next used.
    crate::support::pause(2000);
    drop(std::hint::black_box(vec![0_u8; 1 << 26]));
    println!("{} {}", resident("self") - before, fastest(|| timed(|| engine.snapshot())).1);
    engine.advance(100_000);
    assert_eq!(engine.take_results().iter().map(|results| results.times.len() as u64).sum::<u64>(), PENDING);
}

pub fn pending_absences() {
    let figures = output(Command::new(std::env::current_exe().unwrap()).arg(CHILD));
    let figures = Vec::from_iter(figures.split_whitespace().map(|figure| figure.parse::<f64>().unwrap()));
    let [own, esper] = [figures[0], of_esper("--heap", "absence")].map(|bytes| bytes / PENDING as f64);
    report(
        "A million pending absences",
        &format!("{own:.0} bytes each, against {esper:.0} of Esper's heap: {:.2}", own / esper),
    );
    report("A snapshot of them, during which intake waits", &format!("{:.0} ms", figures[1] * 1e3));
}
