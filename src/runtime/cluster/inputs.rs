//! A partition's side of the Kafka sources: starts their readers, and turns their reports into entries.

use std::collections::{BTreeMap, BTreeSet};

use espial_connectors::kafka::{KafkaSource, Slice};
use espial_connectors::records::Decoded;
use espial_connectors::source::{Orders, Outlet, Report};
use tokio::sync::{mpsc, watch};

use super::brief::Brief;
use super::clock::{AT_ONCE, Clock, Lane, NEVER, Watermarks};
use super::engines::Engines;
use super::registry::Terms;
use super::status::Reading;
use crate::engine::Stage;
use crate::runtime::config::SourceSettings;
use crate::runtime::entry::{Entry, Origin, RejectedRecord, Rows, Timing};
use crate::runtime::live::Counts;
use crate::runtime::order::{self, BUFFER_LIMIT, CROWDED, LEAP};

pub(super) struct Inputs {
    slice: Slice,
    reports: mpsc::Sender<(u64, Report)>,
    readers: BTreeMap<String, Reader>,
    last_id: u64,
    pub readings: BTreeMap<String, Reading>,
    pub clock: Clock,
    /// When the partition was last known to work, before this owner.
    resumed: Option<i64>,
    has_overflowed: bool,
}

struct Reader {
    id: u64,
    settings: SourceSettings,
    keyed_by: String,
    orders: watch::Sender<Orders>,
    lanes: BTreeMap<String, Lane>,
    counts: Counts,
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.orders.send_modify(|orders| orders.stop = true);
    }
}

impl Inputs {
    pub fn new(
        slice: Slice,
        reports: mpsc::Sender<(u64, Report)>,
        mut readings: BTreeMap<String, Reading>,
        clock: Clock,
        resumed: Option<i64>,
    ) -> Inputs {
        readings.values_mut().for_each(|reading| (reading.keys, reading.fault) = Default::default());
        Inputs { slice, reports, readers: BTreeMap::new(), last_id: 0, readings, clock, resumed, has_overflowed: false }
    }

    /// Brings the readers in line with the registry, whose modules the engines already run.
    pub fn assume(&mut self, brief: &Brief, engines: &mut Engines, wall: i64) -> Result<(), String> {
        let sources = &brief.registry.sources;
        let is_gone = |name: &String, it: &mut Reading| sources.get(name).is_none_or(|source| source.added != it.added);
        for (name, _) in self.readings.extract_if(.., is_gone) {
            self.readers.remove(&name);
            engines.record(Stage::Sourced, Entry::Source { name, origin: None });
        }
        let probed = self.resumed.take().unwrap_or(wall);
        for (name, source) in sources {
            let Terms::Stream { stream, keyed_by, topics } = &source.terms else { continue };
            let settings = brief.source(name)?;
            let schema = engines.sourced().engine().schema(stream).map_err(|error| error.to_string())?;
            let decoding = settings.decoding(schema)?;
            if let Some(reader) = self.readers.get(name).filter(|reader| reader.settings == settings) {
                reader.orders.send_modify(|orders| orders.decoding = decoding);
                continue;
            }
            let SourceSettings::Kafka(kafka) = &settings else { continue };
            let reading = self.readings.entry(name.clone()).or_default();
            (reading.added, reading.keys) = (source.added, Default::default());
            let lanes = BTreeSet::from_iter(topics.iter().map(|topic| format!("{topic}/{}", self.slice.partition)));
            let first = |lane: &String| reading.offsets.get(lane).or(source.starts.get(lane)).copied().unwrap_or(0);
            reading.offsets = lanes.iter().map(|lane| (lane.clone(), first(lane))).collect();
            let (cluster, unpacking, offsets) = (kafka.cluster()?, kafka.unpacking()?, reading.offsets.clone());
            let (topics, slice) = (topics.clone(), Some(self.slice));
            let reader = KafkaSource { cluster, topics, unpacking, from_earliest: true, offsets, slice };
            let (orders, receiver) = watch::channel(Orders { decoding, paused: BTreeSet::new(), stop: false });
            self.last_id += 1;
            let outlet = Outlet {
                id: self.last_id,
                name: name.as_str().into(),
                reports: self.reports.clone(),
                orders: receiver,
            };
            std::thread::spawn(move || reader.run(&outlet));
            engines.record(Stage::Sourced, Entry::Source { name: name.clone(), origin: Some(Origin::File) });
            let lanes = lanes.into_iter().map(|lane| (lane, Lane::new(settings.event_time(), probed, wall))).collect();
            let (id, keyed_by, counts) = (self.last_id, keyed_by.clone(), Counts::default());
            self.readers.insert(name.clone(), Reader { id, settings, keyed_by, orders, lanes, counts });
        }
        Ok(())
    }

    pub fn take(&mut self, id: u64, report: Report, engines: &mut Engines, wall: i64) {
        let Some((name, reader)) = self.readers.iter_mut().find(|(_, reader)| reader.id == id) else { return };
        let (source, partition) = (name.clone(), self.slice.partition);
        let reading = self.readings.get_mut(&source).expect("each reader has a reading");
        let mut tell = |told: &mut Option<bool>, reason: Option<String>| {
            let up = reason.is_none();
            if told.replace(up) != Some(up) && partition == 0 {
                engines.record(Stage::Sourced, Entry::Status { source: source.clone(), up, reason });
            }
        };
        match report {
            Report::Up { lanes, .. } => {
                reading.offsets.extend(lanes);
                if reading.fault.take().is_some() {
                    tracing::info!("partition {partition} of source `{source}` is up");
                }
                tell(&mut reading.was_up, None);
            }
            Report::Down { reason } => {
                if reading.fault.replace(reason.clone()).is_none() {
                    tracing::warn!("partition {partition} of source `{source}` is down: {reason}");
                }
                tell(&mut reading.was_up, Some(reason));
            }
            Report::Ends { wall, ends } => {
                reading.behind = 0;
                for (name, end) in ends {
                    let behind = u64::try_from(end - reading.offsets.get(&name).unwrap_or(&0)).unwrap_or(0);
                    reader.lanes.get_mut(&name).into_iter().for_each(|lane| lane.confirm(wall, behind == 0));
                    reading.behind += behind;
                }
            }
            Report::Events { lane, decoded, offset, .. } => {
                let before = offset.and_then(|offset| reading.offsets.insert(lane.clone(), offset));
                reading.behind = reading.behind.saturating_sub(offset.zip(before).map_or(0, |(a, b)| a.abs_diff(b)));
                reader.counts.note_records(&source, &reader.settings, &lane, &decoded, wall);
                *reading.counts.entry("failed".into()).or_default() += decoded.rejects.len() as u64;
                reading.last_reject = reader.counts.last_reject.take().or(reading.last_reject.take());
                decoded.batch.column_by_name(&reader.keyed_by).into_iter().for_each(|keys| reading.keys.add(keys));
                self.admit(source, lane, decoded, engines, wall);
            }
            Report::Warning(warning) => reader.counts.warn(&source, warning),
            _ => {}
        }
    }

    fn admit(&mut self, source: String, lane: String, decoded: Decoded, engines: &mut Engines, wall: i64) {
        let Decoded { batch, mut times, rejects, .. } = decoded;
        let settings = &self.readers[&source].settings;
        let (stream, event_time) = (settings.stream().to_owned(), settings.event_time());
        if !times.is_empty() {
            let is_history = matches!(settings, SourceSettings::Kafka(kafka) if kafka.starts_earliest());
            let earliest = if is_history { NEVER } else { engines.sourced().engine().now() };
            let has_dates = self.readers.values().any(|reader| reader.settings.event_time().is_some());
            let (standing, ends_silence) = (self.clock.standing, self.clock.standing.watermarks.slowest.is_none());
            for (own, name, state) in self.lanes_mut() {
                match event_time {
                    Some(_) if (own, name) == (&source, &lane) => state.heard = wall,
                    Some(_) if ends_silence => state.woken = wall,
                    _ if (own, name) != (&source, &lane) => {}
                    _ if has_dates => state.order_by_clock(&mut times, &standing, wall),
                    _ => state.order(&mut times, earliest),
                }
            }
            let timing =
                event_time.map(|it| Timing { lateness: it.lateness, drop_late: it.drop_late, horizon: wall + LEAP });
            let (source, lane, stream, rows) = (source.clone(), lane.clone(), stream.clone(), Rows { batch, times });
            engines.record(Stage::Sourced, Entry::Events { source, lane, stream, rows, timing });
        }
        if !rejects.is_empty() && engines.sourced().reads_rejected() {
            let placed = |reject| RejectedRecord { part: Some(lane.clone()), ..RejectedRecord::of(reject) };
            let records = rejects.iter().map(placed).collect();
            engines.record(Stage::Sourced, Entry::Rejected { source, lane, stream, records, time: None });
        }
    }

    fn lanes_mut(&mut self) -> impl Iterator<Item = (&String, &String, &mut Lane)> {
        let readers = self.readers.iter_mut();
        readers.flat_map(|(source, it)| it.lanes.iter_mut().map(move |(name, lane)| (source, name, lane)))
    }

    /// Moves the first stage's clock as far as the lanes allow, and returns where it is.
    pub fn advance(&mut self, engines: &mut Engines, others: Watermarks, wall: i64) -> i64 {
        for (source, name, lane) in self.lanes_mut().filter(|(.., lane)| lane.event_time.is_some()) {
            if lane.is_idle() && engines.sourced().lane(source, name).is_some_and(order::Lane::has_suspects) {
                let (source, lane) = (source.clone(), name.clone());
                engines.record(Stage::Sourced, Entry::Settle { source, lane, horizon: wall + LEAP });
            }
            lane.position = engines.sourced().lane(source, name).and_then(order::Lane::watermark);
        }
        let lanes = self.readers.values().flat_map(|reader| reader.lanes.values());
        let (limit, is_promised) = self.clock.read(lanes, others, wall);
        let promised = &mut self.clock.standing.time;
        if is_promised {
            engines.start(Stage::Sourced, limit);
        }
        let mut reached = engines.advance(Stage::Sourced, limit.max(promised.unwrap_or(NEVER)), wall);
        while let Some(due) = engines.sourced().next_due()
            && engines.sourced().buffer().bytes() > BUFFER_LIMIT
            && !engines.is_full()
        {
            if !std::mem::replace(&mut self.has_overflowed, true) {
                tracing::warn!("over {} MiB of events wait for the clock, which now moves early", BUFFER_LIMIT >> 20);
            }
            reached = engines.advance(Stage::Sourced, due.max(reached).saturating_add(1), wall);
        }
        if is_promised && reached > AT_ONCE {
            *promised = Some(reached).max(*promised);
        }
        reached
    }

    /// Pauses the lanes that are ahead of a crowded clock, or with `is_too_far_ahead` all that have brought it there.
    pub fn pause(&self, engines: &Engines, is_too_far_ahead: bool) {
        let time = self.clock.standing.time;
        for Reader { orders, lanes, .. } in self.readers.values() {
            let most = if orders.borrow().paused.is_empty() { CROWDED } else { CROWDED / 2 };
            let is_crowded = engines.sourced().buffer().bytes() > most;
            // One that is behind the clock may be what other partitions wait for.
            let waits =
                |lane: &Lane| (is_crowded && lane.position > time) || (is_too_far_ahead && lane.position >= time);
            let paused = lanes.iter().filter(|(_, lane)| waits(lane)).map(|(name, _)| name.clone()).collect();
            orders.send_if_modified(|orders| std::mem::replace(&mut orders.paused, paused) != orders.paused);
        }
    }

    /// Copies the machine's counters into the readings.
    pub fn count(&mut self, engines: &Engines) {
        for (name, reading) in &mut self.readings {
            let order::Tally { received, late, dropped, ahead, .. } =
                engines.sourced().state().intakes.get(name).map(|intake| intake.tally).unwrap_or_default();
            let counts = [
                ("received", received),
                ("sent", received - dropped),
                ("late", late),
                ("dropped", dropped),
                ("ahead", ahead),
            ];
            reading.counts.extend(counts.map(|(key, count)| (key.to_owned(), count)));
        }
    }
}
