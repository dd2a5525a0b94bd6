//! Carries the events of `@Rekey` and `@Global` to the engines of later stages, and their time with them.
//!
//! Events go in numbered parcels through a topic. A writer's status gives its clock and how many parcels it has sent
//! to each partition. A reader that has that many knows that it has all of that writer's events before that time, and
//! its own clock goes no further than the slowest writer's.

use std::collections::BTreeMap;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use espial_connectors::kafka::{LARGEST_RECORD, Record};
use serde::{Deserialize, Serialize};

use super::clock::NEVER;
use super::engines::Engines;
use super::keys;
use super::status::{Roster, Status};
use crate::engine::{Export, Stage};
use crate::runtime::entry::{Entry, Rows, Timing};
use crate::runtime::order::CROWDED;
use crate::runtime::store::Kind;

const PARCEL_BYTES: usize = 512 << 10;
/// The writers' clocks say when events are due, so their lanes judge none late or far ahead.
const TIMING: Timing = Timing { lateness: 1 << 50, drop_late: false, horizon: i64::MAX };

/// This and `Parcel` are a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    /// The parcels to each partition, and from each.
    sent: BTreeMap<usize, u64>,
    received: BTreeMap<usize, u64>,
    /// The next in this partition of the topic.
    pub offset: i64,
    /// The clock of the re-keyed stage, if that has statements.
    rekeyed_time: Option<i64>,
    is_crowded: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Parcel {
    writer: usize,
    number: u64,
    /// The version of the registry that made its events.
    pub version: u64,
    chunks: Vec<(Stage, String, Rows)>,
}

impl Parcel {
    pub fn open(record: Record) -> Result<Parcel, String> {
        let content = Kind::Parcel.unseal(record.value).map_err(|error| error.to_string());
        let parcel = content.and_then(|content| postcard::from_bytes(&content).map_err(|error| error.to_string()));
        parcel.map_err(|cause| format!("cannot read the re-keyed events at offset {}: {cause}", record.offset))
    }
}

/// What a writer's status says, and how many parcels must have come for that to hold here.
#[derive(Clone, Copy)]
struct Promise {
    parcels: u64,
    sourced: Option<i64>,
    rekeyed: Option<i64>,
}

pub(super) struct Exchange {
    partition: usize,
    of: usize,
    pub ledger: Ledger,
    /// For each writer, the promise that holds and a later one that does not yet.
    promises: Vec<(Option<Promise>, Option<Promise>)>,
}

impl Exchange {
    pub fn new(partition: usize, of: usize, ledger: Ledger) -> Exchange {
        Exchange { partition, of, ledger, promises: vec![(None, None); of] }
    }

    /// Makes the records for the next transaction, each with its partition.
    pub fn pack(&mut self, exports: Vec<Vec<Export>>, version: u64) -> Vec<(usize, Vec<u8>)> {
        let mut by_partition = BTreeMap::<usize, Vec<_>>::new();
        for (partition, chunk) in exports.iter().flat_map(|together| divide(together, self.of)) {
            by_partition.entry(partition).or_default().push(chunk);
        }
        let mut records = Vec::new();
        for (partition, chunks) in by_partition {
            let mut chunks = chunks.into_iter().peekable();
            while chunks.peek().is_some() {
                let mut bytes = 0;
                let fits = || chunks.next_if(|_| bytes < PARCEL_BYTES).inspect(|it| bytes += weight(&it.2.batch));
                let number = self.ledger.sent.entry(partition).or_default();
                *number += 1;
                let parcel = Parcel {
                    writer: self.partition,
                    number: *number,
                    version,
                    chunks: std::iter::from_fn(fits).collect(),
                };
                let content = postcard::to_stdvec(&parcel).expect("a parcel can be written to memory");
                records.push((partition, Kind::Parcel.seal(&content)));
            }
        }
        records
    }

    pub fn unpack(&mut self, Parcel { writer, number, chunks, .. }: Parcel, offset: i64, engines: &mut Engines) {
        self.ledger.offset = offset + 1;
        let last = self.ledger.received.entry(writer).or_default();
        if number <= *last {
            return;
        }
        if number > std::mem::replace(last, number) + 1 {
            tracing::error!("re-keyed events from partition {writer} left their topic before they were read");
        }
        for (stage, stream, rows) in chunks {
            let (source, lane) = ("(rekeyed)".to_owned(), writer.to_string());
            let timing = Some(TIMING);
            engines.record(stage, Entry::Events { source: source.clone(), lane: lane.clone(), stream, rows, timing });
            if engines.get(stage).and_then(|it| it.lane(&source, &lane)).is_some_and(|lane| lane.has_suspects()) {
                engines.record(stage, Entry::Settle { source, lane, horizon: i64::MAX });
            }
        }
    }

    /// Takes note of the writers' statuses, and returns whether parcels are on their way.
    pub fn hear(&mut self, roster: &Roster) -> bool {
        for (writer, (held, coming)) in self.promises.iter_mut().enumerate() {
            let received = self.ledger.received.get(&writer).copied().unwrap_or(0);
            let latest = roster.get(&writer).map(|(status, _)| Promise {
                parcels: status.ledger.sent.get(&self.partition).copied().unwrap_or(0),
                sourced: status.standing.time,
                rekeyed: status.ledger.rekeyed_time,
            });
            // Under load the latest is always ahead of the parcels, so an earlier one is waited for.
            *held = [latest, *coming].into_iter().flatten().find(|it| it.parcels <= received).or(*held);
            *coming = [*coming, latest].into_iter().flatten().find(|it| it.parcels > received);
        }
        self.promises.iter().any(|(_, coming)| coming.is_some())
    }

    /// Moves the clocks of the later stages. Until any partition has had an event, they go with `sourced`.
    pub fn advance(&mut self, engines: &mut Engines, sourced: i64, wall: i64) {
        let held = || self.promises.iter().map(|(held, _)| *held);
        let is_quiet = self.ledger.received.is_empty() && held().all(|it| it.is_some_and(|it| it.sourced.is_none()));
        let slowest = held().map(|it| it.and_then(|it| it.sourced).unwrap_or(NEVER)).min().unwrap_or(NEVER);
        let advance = |engines: &mut Engines, stage, time| {
            engines.start(stage, time);
            engines.advance(stage, if is_quiet { sourced } else { time }, wall)
        };
        self.ledger.rekeyed_time = engines.get(Stage::Rekeyed).is_some().then(|| {
            let reached = advance(engines, Stage::Rekeyed, slowest);
            self.ledger.rekeyed_time.unwrap_or(NEVER).max(if is_quiet { NEVER } else { reached })
        });
        advance(engines, Stage::Global, held().filter_map(|it| it?.rekeyed).fold(slowest, i64::min));
        let waiting = [Stage::Rekeyed, Stage::Global].into_iter().filter_map(|stage| engines.get(stage));
        self.ledger.is_crowded = waiting.map(|machine| machine.buffer().bytes()).sum::<usize>() > CROWDED;
    }
}

/// Whether a writer whose clock is at `time` should wait for a slower one. The slowest never does.
pub(super) fn is_too_far_ahead(time: Option<i64>, roster: &Roster) -> bool {
    let all = || roster.values().map(|(status, _)| -> &Status { status });
    all().any(|status| status.ledger.is_crowded) && all().any(|status| status.standing.time < time)
}

fn weight(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0) + 100).sum()
}

/// Chunks for each partition. Taken by time, and then in the order of the chunks, their rows are in order.
fn divide(exports: &[Export], partitions: usize) -> Vec<(usize, (Stage, String, Rows))> {
    let mut rows = Vec::new();
    for (index, Export { crossing, rows: batch, sequence, .. }) in exports.iter().enumerate() {
        let partition = |row| crossing.key.map_or(0, |key| keys::hash(batch.column(key), row) % partitions as u64);
        rows.extend(
            sequence.iter().enumerate().map(|(row, place)| (partition(row) as usize, *place, index, row as u32)),
        );
    }
    rows.sort_unstable();
    let mut divided = Vec::new();
    for own in rows.chunk_by(|a, b| a.0 == b.0) {
        let time = |index: usize, row: u32| exports[index].times[row as usize];
        for run in own.chunk_by(|a, b| a.2 <= b.2 || time(a.2, a.3) < time(b.2, b.3)) {
            for (index, Export { stream, crossing, rows: batch, .. }) in exports.iter().enumerate() {
                let picked = Vec::from_iter(run.iter().filter(|it| it.2 == index).map(|it| it.3));
                let mut pieces = Vec::new();
                cut(batch, &picked, &mut pieces);
                divided.extend(pieces.into_iter().map(|(batch, picked)| {
                    let times = picked.iter().map(|row| time(index, *row)).collect();
                    (own[0].0, (crossing.stage, stream.clone(), Rows { batch, times }))
                }));
            }
        }
    }
    divided
}

/// Takes rows in pieces that fit a parcel.
fn cut<'a>(batch: &RecordBatch, rows: &'a [u32], pieces: &mut Vec<(RecordBatch, &'a [u32])>) {
    if rows.is_empty() {
        return;
    }
    let piece = match batch.num_columns() {
        0 => batch.slice(0, rows.len()),
        _ => take_record_batch(batch, &UInt32Array::from(rows.to_vec())).expect("the rows are in the batch"),
    };
    match weight(&piece) + 10 * rows.len() {
        bytes if bytes > PARCEL_BYTES && rows.len() > 1 => {
            rows.chunks((rows.len() * PARCEL_BYTES / bytes / 2).max(1)).for_each(|part| cut(batch, part, pieces));
        }
        bytes if bytes > LARGEST_RECORD => tracing::error!("dropped a re-keyed event of over {} MiB", bytes >> 20),
        _ => pieces.push((piece, rows)),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use arrow::array::{AsArray, StringArray};

    use super::*;
    use crate::plan::separation::Crossing;

    fn roster(writers: &[(i64, u64, bool)]) -> Roster {
        let status = |&(time, parcels, is_crowded): &(i64, u64, bool)| {
            let mut status = Status::default();
            (status.standing.time, status.ledger.is_crowded) = (Some(time), is_crowded);
            status.ledger.sent.insert(0, parcels);
            (status.into(), Instant::now())
        };
        writers.iter().map(status).enumerate().collect()
    }

    #[test]
    fn a_writers_time_holds_once_its_parcels_have_come_though_it_has_sent_more() {
        let mut exchange = Exchange::new(0, 1, Ledger::default());
        let mut hear = |received, time, sent| {
            exchange.ledger.received.insert(0, received);
            exchange.hear(&roster(&[(time, sent, false)]));
            exchange.promises[0].0.and_then(|promise| promise.sourced)
        };
        let held = [hear(0, 10, 2), hear(1, 20, 4), hear(2, 30, 6), hear(5, 40, 8), hear(8, 40, 8)];
        assert_eq!(held, [None, None, Some(10), Some(10), Some(40)]);
    }

    #[test]
    fn only_a_crowd_pauses_writers_and_never_the_slowest() {
        let paused = |is_crowded| {
            [10, 20].map(|time| is_too_far_ahead(Some(time), &roster(&[(10, 0, false), (20, 0, is_crowded)])))
        };
        assert_eq!([paused(false), paused(true)], [[false, false], [false, true]]);
    }

    #[test]
    fn events_of_one_instant_keep_their_order_across_streams_and_parcels_stay_small() {
        let export = |stream: &str, sequence: Vec<usize>| {
            let texts =
                StringArray::from_iter_values(sequence.iter().map(|place| format!("{place}{}", " ".repeat(300_000))));
            let rows = RecordBatch::try_from_iter([("text", std::sync::Arc::new(texts) as _)]).unwrap();
            let crossing = Crossing { stage: Stage::Global, key: None };
            Export { stream: stream.into(), crossing, rows, times: vec![7; sequence.len()], sequence }
        };
        let exports = vec![vec![export("A", vec![1, 2, 3, 5]), export("B", vec![0, 4])]];
        let mut order = String::new();
        for (partition, value) in Exchange::new(1, 3, Ledger::default()).pack(exports, 1) {
            assert!(partition == 0 && value.len() < 2 * PARCEL_BYTES);
            for (.., rows) in Parcel::open(Record { partition, offset: 0, key: Vec::new(), value }).unwrap().chunks {
                order.extend(rows.batch.column(0).as_string::<i32>().iter().flatten().map(str::trim));
            }
        }
        assert_eq!(order, "012345");
    }
}
