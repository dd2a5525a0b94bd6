//! The events that wait for the clock. They leave by time, and at one time in order of arrival.

use std::collections::BTreeMap;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take_arrays;
use serde::{Deserialize, Serialize};

use crate::runtime::entry::Rows;

/// Above this many bytes of waiting events, those who are ahead of the clock stop reading.
pub(in crate::runtime) const CROWDED: usize = 64 << 20;
/// Above this many, the clock moves on whatever holds it.
pub(in crate::runtime) const BUFFER_LIMIT: usize = 512 << 20;

/// Rows of one stream, sorted by time.
#[derive(Serialize, Deserialize)]
pub(in crate::runtime) struct Chunk {
    pub stream: String,
    pub rows: Rows,
    /// Whether the times are the events' own, rather than those of arrival.
    pub dated: bool,
    arrival: u64,
    bytes: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub(in crate::runtime) struct Buffer {
    /// By first time, then arrival.
    chunks: BTreeMap<(i64, u64), Chunk>,
    arrivals: u64,
    bytes: usize,
}

impl Buffer {
    /// Gives sorted rows their place in the order of arrival, without adding them yet.
    pub fn chunk(&mut self, stream: &str, rows: Rows, dated: bool) -> Chunk {
        self.arrivals += 1;
        let bytes = rows.batch.get_array_memory_size() + 8 * rows.times.len();
        Chunk { stream: stream.to_owned(), rows, dated, arrival: self.arrivals, bytes }
    }

    pub fn insert(&mut self, chunk: Chunk) {
        if let Some(first) = chunk.rows.times.first() {
            self.bytes += chunk.bytes;
            self.chunks.insert((*first, chunk.arrival), chunk);
        }
    }

    pub fn add(&mut self, stream: &str, rows: Rows, dated: bool) {
        let chunk = self.chunk(stream, rows, dated);
        self.insert(chunk);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn first_time(&self) -> Option<i64> {
        self.chunks.keys().next().map(|(time, _)| *time)
    }

    pub fn last_time(&self) -> Option<i64> {
        self.chunks.values().filter_map(|chunk| chunk.rows.times.last().copied()).max()
    }

    pub fn first_dated_time(&self) -> Option<i64> {
        self.chunks.iter().find(|(_, chunk)| chunk.dated).map(|((time, _), _)| *time)
    }

    /// Moves the events that took their time of arrival to `time`.
    pub fn redate_arrivals(&mut self, time: i64) {
        self.bytes = 0;
        for mut chunk in std::mem::take(&mut self.chunks).into_values() {
            if !chunk.dated {
                chunk.rows.times.fill(time);
            }
            self.insert(chunk);
        }
    }

    /// Takes the events up to and at `time`, as chunks in order of arrival.
    pub fn release(&mut self, time: i64) -> Vec<Chunk> {
        let mut released = Vec::new();
        while let Some(first) = self.chunks.first_entry().filter(|first| first.key().0 <= time) {
            let mut chunk = first.remove();
            self.bytes -= chunk.bytes;
            let Rows { batch, times } = &mut chunk.rows;
            let due = times.partition_point(|it| *it <= time);
            if due < times.len() {
                let rows = Rows { batch: batch.slice(due, times.len() - due), times: times.split_off(due) };
                *batch = batch.slice(0, due);
                self.insert(Chunk { stream: chunk.stream.clone(), rows, ..chunk });
            }
            released.push(chunk);
        }
        released.sort_by_key(|chunk| chunk.arrival);
        released
    }
}

/// The given rows of `batch`, each with its time, sorted by time and then by row.
pub(super) fn gather(batch: &RecordBatch, mut rows: Vec<(i64, u32)>) -> Rows {
    rows.sort();
    let times = rows.iter().map(|(time, _)| *time).collect();
    let indices = UInt32Array::from_iter_values(rows.iter().map(|(_, row)| *row));
    let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
    let batch = take_arrays(batch.columns(), &indices, None)
        .and_then(|columns| RecordBatch::try_new_with_options(batch.schema(), columns, &options))
        .expect("the rows are in the batch, once each");
    Rows { batch, times }
}
