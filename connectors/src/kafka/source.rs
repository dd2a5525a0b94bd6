//! Reads every partition of some topics, or one of each, from offsets that the runtime stores with its own state.
//!
//! The source works in sessions. A session ends when the brokers stop answering or the set of partitions changes, and
//! the next begins from the offsets reached, so that each partition reports its backlog and its end afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::types::RDKafkaErrorCode as Code;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Cluster, Context, POLL, Unpacking, position_of};
use crate::avro::{Fault, Registry};
use crate::records::RecordDecoder;
use crate::source::{Outlet, Progress, Report};
use crate::time;

const PATIENCE: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A cluster's clock passes a silence only as far as a probe has confirmed it.
const SLICE_PROBE_INTERVAL: Duration = Duration::from_millis(200);
const BATCH_BYTES: usize = 1 << 20;
const BATCH_RECORDS: usize = 8192;

pub struct KafkaSource {
    pub cluster: Cluster,
    pub topics: Vec<String>,
    pub unpacking: Unpacking,
    /// Where to begin in a topic that has no stored offsets.
    pub from_earliest: bool,
    /// The next offset of each lane, `TOPIC/PARTITION`. A topic's own name marks it as seen before.
    pub offsets: BTreeMap<String, i64>,
    pub slice: Option<Slice>,
}

/// The one partition that is read of each topic, and how many each must have.
#[derive(Clone, Copy)]
pub struct Slice {
    pub partition: usize,
    pub of: usize,
}

struct Partition {
    lane: String,
    next: i64,
    /// Where the partition ended when the session began.
    backlog_end: i64,
    /// The records since the last report, and whether the end came after them.
    pending: Option<(RecordDecoder, bool)>,
}

/// A consumer has one topic, because the notice of a partition's end does not name the topic.
struct TopicReader {
    topic: String,
    consumer: Arc<BaseConsumer<Context>>,
    partitions: BTreeMap<i32, Partition>,
    paused: BTreeSet<i32>,
}

impl KafkaSource {
    /// Blocks until the outlet is stopped.
    pub fn run(mut self, outlet: &Outlet) {
        while !outlet.is_stopped() {
            if let Err(reason) = self.session(outlet) {
                outlet.send_blocking(Report::Down { reason });
                thread::sleep(5 * POLL);
            }
        }
    }

    fn client(&self, outlet: &Outlet) -> Result<BaseConsumer<Context>, String> {
        let mut config = self.cluster.consumer_config(&format!("espial-{}", outlet.name));
        config.set("enable.partition.eof", "true").set("auto.offset.reset", "earliest");
        if config.get("fetch.queue.backoff.ms").is_none() {
            config.set("fetch.queue.backoff.ms", "10");
        }
        config.create_with_context(Context::default()).map_err(|error| error.to_string())
    }

    fn session(&mut self, outlet: &Outlet) -> Result<(), String> {
        self.unpacking.registry.as_ref().map_or(Ok(()), Registry::check)?;
        let probe = self.client(outlet)?;
        let layout = self.layout(&probe)?;
        let mut offsets = self.offsets.clone();
        let mut readers = Vec::new();
        for (topic, numbers) in self.topics.iter().zip(&layout) {
            // All that a partition holds is new if it appeared after its topic was first looked at.
            let from_earliest = offsets.insert(topic.clone(), 0).is_some() || self.from_earliest;
            let mut partitions = BTreeMap::new();
            for &number in numbers {
                let (low, high) = probe.fetch_watermarks(topic, number, PATIENCE).map_err(|e| explain(&probe, &e))?;
                let lane = format!("{topic}/{number}");
                let next = *offsets.entry(lane.clone()).or_insert(if from_earliest { low } else { high });
                if next < low {
                    let warning = format!("{} records left {lane} before they were read", low - next);
                    outlet.send_blocking(Report::Warning(warning));
                }
                partitions.insert(number, Partition { lane, next: next.max(low), backlog_end: high, pending: None });
            }
            if !partitions.is_empty() {
                let consumer = self.client(outlet)?.into();
                readers.push(TopicReader { topic: topic.clone(), consumer, partitions, paused: BTreeSet::new() });
            }
        }
        self.offsets = offsets;
        let lanes = readers.iter().flat_map(|reader| reader.partitions.values()).map(|it| (it.lane.clone(), it.next));
        let (lanes, marks) = (lanes.collect(), self.topics.clone());
        outlet.send_blocking(Report::Up { lanes, marks });

        let ended = AtomicBool::new(false);
        let consumers = Vec::from_iter(readers.iter().map(|reader| reader.consumer.clone()));
        let outcome = thread::scope(|scope| {
            let reading = readers.iter_mut().map(|reader| scope.spawn(|| reader.run(&self.unpacking, outlet, &ended)));
            let reading = Vec::from_iter(reading);
            let watched = report_fault(self.watch(&probe, &layout, &consumers, outlet, &ended), outlet);
            ended.store(true, Ordering::Relaxed);
            let read: Vec<_> = reading.into_iter().map(|thread| thread.join()).collect();
            read.into_iter().try_for_each(|read| read.unwrap_or_else(|_| Err("a reader failed".into()))).and(watched)
        });
        let reached = readers.iter().flat_map(|reader| reader.partitions.values()).map(|it| (it.lane.clone(), it.next));
        self.offsets.extend(reached);
        outcome
    }

    /// Each topic's partitions; none if it does not exist yet.
    fn layout(&self, probe: &BaseConsumer<Context>) -> Result<Vec<BTreeSet<i32>>, String> {
        let partitions = |name: &String| match (partitions_of(probe, name)?, self.slice) {
            (all, None) => Ok(all),
            (all, Some(Slice { partition, of })) if all.len() == of => Ok([partition as i32].into()),
            (all, Some(Slice { of, .. })) => {
                Err(format!("`{name}` has {} partitions, and the cluster's state is divided into {of}", all.len()))
            }
        };
        self.topics.iter().map(partitions).collect()
    }

    /// A silent topic and a frozen broker look alike to a consumer, so the brokers are asked.
    fn watch(
        &self,
        probe: &BaseConsumer<Context>,
        layout: &[BTreeSet<i32>],
        consumers: &[Arc<BaseConsumer<Context>>],
        outlet: &Outlet,
        ended: &AtomicBool,
    ) -> Result<(), String> {
        let (mut probed, mut reported) = (Instant::now(), None);
        while !outlet.is_stopped() && !ended.load(Ordering::Relaxed) {
            probe.poll(POLL);
            if probed.elapsed() < self.slice.map_or(PROBE_INTERVAL, |_| SLICE_PROBE_INTERVAL) {
                continue;
            }
            if self.layout(probe)? != layout {
                break;
            }
            // A failure here costs only a report, and a real outage fails the next probe.
            let report = match self.slice {
                Some(slice) => self.ends(probe, slice).ok(),
                None => {
                    let records = consumers.iter().map(|it| self.unread(probe, it)).sum::<KafkaResult<u64>>().ok();
                    let records = records.filter(|records| reported.replace(*records) != Some(*records));
                    records.map(|records| Report::Behind { records })
                }
            };
            report.into_iter().for_each(|report| outlet.send_blocking(report));
            probed = Instant::now();
        }
        Ok(())
    }

    fn ends(&self, probe: &BaseConsumer<Context>, Slice { partition, .. }: Slice) -> KafkaResult<Report> {
        let (mut asked, wall) = (TopicPartitionList::new(), time::now());
        self.topics.iter().try_for_each(|topic| asked.add_partition_offset(topic, partition as i32, Offset::End))?;
        let found = probe.offsets_for_times(asked, PATIENCE)?;
        let ends = found.elements().into_iter().filter_map(|end| match (end.error(), end.offset()) {
            (Ok(()), Offset::Offset(offset)) => Some((format!("{}/{partition}", end.topic()), offset)),
            _ => None,
        });
        Ok(Report::Ends { wall, ends: ends.collect() })
    }

    /// The offsets between where a consumer is and the ends of its partitions.
    fn unread(&self, probe: &BaseConsumer<Context>, consumer: &BaseConsumer<Context>) -> KafkaResult<u64> {
        let positions = consumer.position()?;
        let mut asked = positions.clone();
        asked.set_all_offsets(Offset::End)?;
        let ends = probe.offsets_for_times(asked, PATIENCE)?;
        let (ends, positions) = (ends.elements(), positions.elements());
        let behind = ends.iter().zip(&positions).filter_map(|(end, position)| {
            let next = match position.offset() {
                Offset::Offset(next) => next,
                _ => *self.offsets.get(&format!("{}/{}", position.topic(), position.partition()))?,
            };
            u64::try_from(end.offset().to_raw()? - next).ok()
        });
        Ok(behind.sum())
    }
}

/// The clock must be held at once, not when the session's threads and clients have ended.
fn report_fault(outcome: Result<(), String>, outlet: &Outlet) -> Result<(), String> {
    outcome.inspect_err(|reason| outlet.send_blocking(Report::Down { reason: reason.clone() }))
}

/// A topic that does not exist has none.
pub(super) fn partitions_of(probe: &BaseConsumer<Context>, name: &str) -> Result<BTreeSet<i32>, String> {
    let metadata = probe.fetch_metadata(Some(name), PATIENCE).map_err(|error| explain(probe, &error))?;
    let Some(topic) = metadata.topics().first() else { return Ok(BTreeSet::new()) };
    if let Some(code) = topic.error().map(Code::from).filter(|code| *code != Code::UnknownTopicOrPartition) {
        return Err(format!("topic `{name}`: {code}"));
    }
    match topic.partitions().iter().find(|partition| partition.leader() < 0) {
        Some(partition) => Err(format!("partition {} of `{name}` has no leader", partition.id())),
        None => Ok(topic.partitions().iter().map(|partition| partition.id()).collect()),
    }
}

pub(super) fn explain(client: &BaseConsumer<Context>, error: &KafkaError) -> String {
    // The details wait in the client's queue.
    for _ in 0..16 {
        client.poll(Duration::ZERO);
    }
    client.context().explain(error)
}

impl TopicReader {
    fn run(&mut self, unpacking: &Unpacking, outlet: &Outlet, ended: &AtomicBool) -> Result<(), String> {
        let mut outcome = self.assign().map_err(|error| self.explain(&error));
        while outcome.is_ok() && !outlet.is_stopped() && !ended.load(Ordering::Relaxed) {
            outcome =
                self.obey_pauses(outlet).map_err(|e| self.explain(&e)).and_then(|()| self.gather(unpacking, outlet));
            self.report(outlet);
        }
        ended.store(true, Ordering::Relaxed);
        report_fault(outcome, outlet)
    }

    fn explain(&self, error: &KafkaError) -> String {
        self.consumer.context().explain(error)
    }

    fn assign(&self) -> KafkaResult<()> {
        let mut list = TopicPartitionList::new();
        for (number, partition) in &self.partitions {
            list.add_partition_offset(&self.topic, *number, Offset::Offset(partition.next))?;
        }
        self.consumer.assign(&list)
    }

    fn obey_pauses(&mut self, outlet: &Outlet) -> KafkaResult<()> {
        let wanted: BTreeSet<i32> = {
            let paused = &outlet.orders.borrow().paused;
            self.partitions.iter().filter(|(_, it)| paused.contains(&it.lane)).map(|(number, _)| *number).collect()
        };
        for number in wanted.symmetric_difference(&self.paused) {
            let mut list = TopicPartitionList::new();
            list.add_partition(&self.topic, *number);
            if wanted.contains(number) { self.consumer.pause(&list)? } else { self.consumer.resume(&list)? }
        }
        self.paused = wanted;
        Ok(())
    }

    /// Waits briefly for a first record, then takes those that are at hand.
    fn gather(&mut self, unpacking: &Unpacking, outlet: &Outlet) -> Result<(), String> {
        let (mut wait, mut bytes, mut now, mut buffer) = (POLL, 0, None, Vec::new());
        for _ in 0..BATCH_RECORDS {
            let Some(polled) = self.consumer.poll(std::mem::take(&mut wait)) else { break };
            let (number, record) = match polled {
                Ok(record) => (record.partition(), Some(record)),
                Err(KafkaError::PartitionEOF(number)) => (number, None),
                // One broker of several, or an idle connection: librdkafka reconnects.
                Err(KafkaError::MessageConsumption(Code::BrokerTransportFailure | Code::Resolve)) => continue,
                Err(error) => return Err(self.explain(&error)),
            };
            let Some(partition) = self.partitions.get_mut(&number) else { continue };
            let (decoder, at_end) = partition.pending.get_or_insert_with(|| (outlet.decoder(), false));
            *at_end = record.is_none();
            if let Some(record) = record {
                let now = *now.get_or_insert_with(time::now);
                let received = record.timestamp().to_millis().map_or(now, |stamp| stamp.clamp(0, now));
                match unpacking.unpack(&record, &mut buffer) {
                    Ok(text) => {
                        bytes += text.len();
                        decoder.push(text, record.offset() as u64, received, None);
                    }
                    Err(Fault::Record(cause)) => decoder.reject(record.offset() as u64, cause),
                    // The next session reads this record again.
                    Err(Fault::Registry(reason)) => return Err(reason),
                }
                partition.next = record.offset() + 1;
            } else {
                partition.next = partition.next.max(position_of(&self.consumer, &self.topic, number).unwrap_or(0));
            }
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(())
    }

    fn report(&mut self, outlet: &Outlet) {
        for partition in self.partitions.values_mut() {
            let Some((mut decoder, at_end)) = partition.pending.take() else { continue };
            let progress = match at_end {
                true => Progress::AtEnd,
                false if partition.next < partition.backlog_end => Progress::Backlog,
                false => Progress::Flowing,
            };
            let (lane, offset) = (partition.lane.clone(), Some(partition.next));
            outlet.send_blocking(Report::Events { lane, decoded: decoder.finish(), offset, progress });
        }
    }
}
