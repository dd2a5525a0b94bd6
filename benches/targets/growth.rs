//! Ten times the window, the hosts or the pending matches. Each size runs in a process of its own, whose resident
//! memory is then the state's.

use std::process::Command;

use crate::events::{Events, SCHEMA, engine_with};
use crate::memory::resident;
use crate::{fastest, output, report, timed, workload};

pub const CHILD: &str = "--growth";

struct Case {
    name: &'static str,
    /// The statements and the number of hosts, at a size.
    rules: fn(u64) -> (String, u64),
    /// The seconds of events that fill the state at size 1.
    filling: u64,
}

fn lasting(name: &str, seconds: u64, size: u64) -> String {
    let (epl, period) = (workload(name), format!("({seconds} sec)"));
    assert!(epl.contains(&period));
    epl.replace(&period, &format!("({} sec)", seconds * size))
}

const CASES: [Case; 8] = [
    Case { name: "window, `sliding`", rules: |size| (lasting("sliding", 30, size), 10_000), filling: 30 },
    Case {
        name: "window and hosts, `sliding`",
        rules: |size| (lasting("sliding", 30, size), 10_000 * size),
        filling: 30,
    },
    Case {
        name: "window and hosts, `tumbling`",
        rules: |size| (lasting("tumbling", 10, size), 10_000 * size),
        filling: 20,
    },
    Case {
        name: "window and hosts, `join`",
        rules: |size| (lasting("join", 2, 10 * size), 100_000 * size),
        filling: 20,
    },
    Case {
        name: "pending matches, `absence`",
        rules: |size| (lasting("absence", 60, size), 100_000 * size),
        filling: 60,
    },
    Case {
        name: "pending matches that wait for a greater value",
        rules: |size| {
            let pattern = format!(
                "every a=Event(kind = 'link_down') -> Event(bytes > a.bytes + 1000000) where timer:within({} sec)",
                30 * size
            );
            (format!("{SCHEMA} @name('out') select a.host from pattern [{pattern}];"), 10_000)
        },
        filling: 30,
    },
    Case { name: "hosts, `recognize`", rules: |size| (workload("recognize"), 10_000 * size), filling: 10 },
    Case { name: "hosts, `alarms`", rules: |size| (workload("alarms"), 10_000 * size), filling: 60 },
];

/// Prints the seconds for each event, the bytes of state, and the seconds that a snapshot takes.
pub fn run_case(case: usize, size: u64) {
    let (epl, hosts) = (CASES[case].rules)(size);
    // An engine that is thrown away brings the code into memory.
    Events::new(hosts).play(&mut engine_with(&epl), 1);
    let (mut engine, mut events) = (engine_with(&epl), Events::new(hosts));
    let before = resident("self");
    events.play(&mut engine, CASES[case].filling * size * 11_000);
    let (_, seconds) = fastest(|| events.play(&mut engine, 2_000_000));
    let bytes = resident("self") - before;
    println!("{seconds} {bytes} {}", timed(|| engine.snapshot()).1);
}

/// Without these, huge pages and freed memory hide the size of a small state. They slow the engine, so it is timed apart.
const TIGHT_ALLOCATOR: [(&str, &str); 2] = [("MIMALLOC_PURGE_DELAY", "0"), ("MIMALLOC_ALLOW_THP", "0")];

fn figures(child: &mut Command) -> Vec<f64> {
    output(child).split_whitespace().map(|figure| figure.parse().unwrap()).collect()
}

pub fn ten_times() {
    for (number, case) in CASES.iter().enumerate() {
        let [small, large] = ["1", "10"].map(|size| {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child.args([CHILD, &number.to_string(), size]);
            let usual = figures(&mut child);
            [usual[0], figures(child.envs(TIGHT_ALLOCATOR))[1], usual[2]]
        });
        let time = format!("{:.0} to {:.0} ns an event: {:.2}", small[0] * 1e9, large[0] * 1e9, large[0] / small[0]);
        let memory = format!("{:.1} to {:.1} MB: {:.1}", small[1] / 1e6, large[1] / 1e6, large[1] / small[1]);
        report(
            &format!("Ten times the {}", case.name),
            &format!("{time}. {memory}. Snapshot {:.0} ms", large[2] * 1e3),
        );
    }
}
