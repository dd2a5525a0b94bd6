//! Makes events like those of benches/generate.py, a batch at a time, so that they take no memory.

use std::sync::Arc;

use espial::Engine;
use espial::arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};

use crate::support::Random;

pub const BATCH_ROWS: u64 = 8192;
pub const SCHEMA: &str =
    "create schema Event(ts long, host string, iface string, kind string, severity int, bytes long, latency double);";

pub struct Events {
    random: Random,
    hosts: u64,
    made: u64,
}

impl Events {
    pub fn new(hosts: u64) -> Events {
        Events { random: Random(1), hosts, made: 0 }
    }

    /// The next batch, and its times: ten events a millisecond.
    pub fn batch(&mut self) -> (RecordBatch, Vec<i64>) {
        let times: Vec<_> = (self.made..self.made + BATCH_ROWS).map(|number| number as i64 / 10).collect();
        self.made += BATCH_ROWS;
        let mut draw = |bound| Vec::from_iter((0..BATCH_ROWS).map(|_| self.random.below(bound))).into_iter();
        let kind = |share| match share {
            0..70 => "metric",
            70..78 => "auth_fail",
            78..82 => "auth_ok",
            82..90 => "link_down",
            _ => "link_up",
        };
        let columns: [(_, ArrayRef); 7] = [
            ("ts", Arc::new(Int64Array::from(times.clone()))),
            ("host", Arc::new(StringArray::from_iter_values(draw(self.hosts).map(host)))),
            ("iface", Arc::new(StringArray::from_iter_values(draw(4).map(|port| format!("ge-0/0/{port}"))))),
            ("kind", Arc::new(StringArray::from_iter_values(draw(100).map(kind)))),
            ("severity", Arc::new(Int32Array::from_iter_values(draw(8).map(|severity| severity as i32)))),
            ("bytes", Arc::new(Int64Array::from_iter_values(draw(1_000_000).map(|bytes| bytes as i64)))),
            ("latency", Arc::new(Float64Array::from_iter_values(draw(4000).map(|quarters| quarters as f64 / 4.0)))),
        ];
        (RecordBatch::try_from_iter(columns).unwrap(), times)
    }

    /// Gives an engine about so many events. Returns its alerts, and the seconds that it took for each event.
    pub fn play(&mut self, engine: &mut Engine, events: u64) -> (usize, f64) {
        let (mut alerts, mut seconds, batches) = (0, 0.0, events.div_ceil(BATCH_ROWS));
        for _ in 0..batches {
            let (batch, times) = self.batch();
            let (emitted, taken) = crate::timed(|| {
                engine.push("Event", &batch, &times).unwrap();
                engine.take_results().iter().map(|results| results.times.len()).sum::<usize>()
            });
            (alerts, seconds) = (alerts + emitted, seconds + taken);
        }
        (alerts, seconds / (batches * BATCH_ROWS) as f64)
    }
}

pub fn host(number: u64) -> String {
    format!("edge-{number:05}")
}

pub fn engine_with(epl: &str) -> Engine {
    let mut engine = Engine::new(0);
    engine.deploy("workload", epl).unwrap();
    engine
}
