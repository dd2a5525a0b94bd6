//! A compacted topic that holds the rows of a table: the last value of each key, unless that is a tombstone.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rdkafka::Message;

use super::{Cluster, POLL, Start, Tail, Topics, Unpacking};
use crate::avro::Fault;
use crate::records::Decoded;
use crate::source::{Outlet, Report};

/// Each change refills the whole table, so changes are gathered for this long.
const GATHER: Duration = Duration::from_millis(500);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const MOST_BYTES: usize = 256 << 20;

pub struct KafkaTable {
    pub cluster: Cluster,
    pub topic: String,
    pub unpacking: Unpacking,
}

/// A record's text, or why it has none.
type Text = Result<Vec<u8>, String>;

#[derive(Default)]
struct Rows {
    /// Each with its partition and offset.
    by_key: HashMap<Vec<u8>, ((i32, i64), Text)>,
    bytes: usize,
}

impl Rows {
    fn take(&mut self, record: &impl Message, unpacking: &Unpacking) -> Result<(), String> {
        let weight = |key: &[u8], text: &Text| 100 + key.len() + text.as_ref().map_or(0, Vec::len);
        let key = record.key().unwrap_or_default();
        self.bytes -= self.by_key.remove(key).map_or(0, |(_, text)| weight(key, &text));
        if record.payload().is_some() {
            let text = match unpacking.unpack(record, &mut Vec::new()) {
                _ if record.key().is_none() => Err("a table's record needs a key".to_owned()),
                Ok(text) => Ok(text.to_vec()),
                Err(Fault::Record(cause)) => Err(cause),
                Err(Fault::Registry(reason)) => return Err(reason),
            };
            self.bytes += weight(key, &text);
            self.by_key.insert(key.to_vec(), ((record.partition(), record.offset()), text));
        }
        if self.bytes > MOST_BYTES {
            Err(format!("its rows come to more than {} MiB", MOST_BYTES >> 20))
        } else {
            Ok(())
        }
    }

    fn decode(&self, outlet: &Outlet) -> Decoded {
        let (mut decoder, mut rows) = (outlet.decoder(), Vec::from_iter(self.by_key.values()));
        rows.sort_by_key(|(place, _)| *place);
        for ((_, offset), text) in rows {
            match text {
                Ok(text) => decoder.push(text, *offset as u64, 0, None),
                Err(cause) => decoder.reject(*offset as u64, cause.clone()),
            }
        }
        decoder.finish()
    }
}

impl KafkaTable {
    /// Reports the table once it is read to its end, and after each change. Blocks until the outlet is stopped.
    pub fn run(self, outlet: &Outlet) {
        while !outlet.is_stopped() {
            if let Err(reason) = self.session(outlet) {
                outlet.send_blocking(Report::Down { reason });
                std::thread::sleep(10 * POLL);
            }
        }
    }

    /// Ends when the topic gains partitions.
    fn session(&self, outlet: &Outlet) -> Result<(), String> {
        let (topic, topics) = (&self.topic, Topics::new(&self.cluster)?);
        let partitions = topics.partitions(topic)?;
        if partitions == 0 {
            return Err(format!("the topic `{topic}` does not exist"));
        }
        let held = (0..partitions).map(|number| topics.offsets(topic, number)).collect::<Result<Vec<_>, _>>()?;
        let tail = Tail::open(&self.cluster, topic, held.iter().map(|held| Start::At(held.start)).enumerate())?;
        let (mut rows, mut reported, mut probed) = (Rows::default(), None, Instant::now());
        let mut changed: Option<Instant> = None;
        while !outlet.is_stopped() {
            if let Some(Ok(record)) = tail.consumer.poll(POLL) {
                rows.take(&record, &self.unpacking)?;
                changed.get_or_insert_with(Instant::now);
            }
            let schema = outlet.orders.borrow().decoding.declared.clone();
            let is_due = match &reported {
                None => held.iter().enumerate().all(|(at, held)| held.is_empty() || tail.has_reached(at, held.end)),
                Some(last) => *last != schema || changed.is_some_and(|since| since.elapsed() >= GATHER),
            };
            if is_due {
                outlet.send_blocking(Report::Table(rows.decode(outlet)));
                (reported, changed) = (Some(schema), None);
            }
            if probed.elapsed() >= PROBE_INTERVAL {
                if topics.partitions(topic)? != partitions {
                    break;
                }
                probed = Instant::now();
            }
        }
        Ok(())
    }
}
