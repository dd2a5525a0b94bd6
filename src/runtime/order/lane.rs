//! One sequence of dated events, such as a partition or a file, and its watermark.
//!
//! The watermark trails the newest time by the lateness. An event behind it is late, and counts as happening at the
//! watermark. An event that leaps far ahead is a suspect until the next few events agree or disagree with it, so that
//! one wrong date cannot move the watermark. Events are judged one by one: how they were batched does not matter.

use std::collections::VecDeque;

use espial_connectors::json::RowWriter;
use serde::{Deserialize, Serialize};

use super::buffer::{Buffer, Chunk, gather};
use crate::runtime::entry::{Rows, Timing};

/// How far past the lateness an event may be ahead of the newest before it needs others to agree.
pub(in crate::runtime) const LEAP: i64 = 10 * 60_000;
/// The events that are asked. A tie is agreement.
const JURY: usize = 8;

#[derive(Default, Serialize, Deserialize)]
pub(in crate::runtime) struct Lane {
    newest: Option<i64>,
    lateness: i64,
    drop_late: bool,
    /// A suspect and the events that came after it, one to a chunk.
    waiting: VecDeque<Chunk>,
}

/// What became of a source's events.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub received: u64,
    pub late: u64,
    /// Late events that were not processed.
    pub dropped: u64,
    /// Events whose date was not believed.
    pub ahead: u64,
    /// The lateness with which no event would have been late.
    pub lateness_needed: i64,
}

pub(in crate::runtime) struct LateEvent {
    /// When it counts as happening.
    pub time: i64,
    pub stream: String,
    pub ts: i64,
    pub behind: i64,
    pub json: String,
}

/// What a lane works with while it judges events.
pub(in crate::runtime) struct Admission<'a> {
    pub buffer: &'a mut Buffer,
    pub tally: &'a mut Tally,
    /// `None` before the first event.
    pub clock: Option<i64>,
    /// The last resort for an event whose time is not believed. A replay has none.
    pub wall: Option<i64>,
    /// `None` if no statement reads `Late`.
    pub late: Option<Vec<LateEvent>>,
}

impl Lane {
    /// No event still to come counts as happening before this.
    pub fn watermark(&self) -> Option<i64> {
        self.newest.map(|newest| newest - self.lateness)
    }

    pub fn newest(&self) -> Option<i64> {
        self.newest
    }

    pub fn has_suspects(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn admit(&mut self, stream: &str, rows: Rows, timing: Timing, to: &mut Admission<'_>) {
        (self.lateness, self.drop_late) = (timing.lateness, timing.drop_late);
        if self.is_orderly(&rows.times, to) {
            self.newest = self.newest.max(rows.times.last().copied());
            return to.buffer.add(stream, rows, true);
        }
        let writer = RowWriter::new(&rows.batch);
        let mut placed = Vec::with_capacity(rows.times.len());
        for (row, &ts) in (0u32..).zip(&rows.times) {
            if self.waiting.is_empty() && !self.leaps(ts, to) {
                placed.extend(self.place(stream, ts, to, || writer.text(row as usize)).map(|time| (time, row)));
                continue;
            }
            // The rows so far arrived before this one.
            if !placed.is_empty() {
                to.buffer.add(stream, gather(&rows.batch, std::mem::take(&mut placed)), true);
            }
            self.waiting.push_back(to.buffer.chunk(stream, gather(&rows.batch, vec![(ts, row)]), true));
            self.review(timing.horizon, false, to);
        }
        to.buffer.add(stream, gather(&rows.batch, placed), true);
    }

    /// Judges the suspects by the events that have come so far.
    pub fn settle(&mut self, horizon: i64, to: &mut Admission<'_>) {
        self.review(horizon, true, to);
    }

    /// A time that is believed: the lane's own, the clock's, or before either exists another lane's.
    fn known(&self, to: &Admission<'_>) -> Option<i64> {
        self.newest.max(to.clock).or_else(|| to.buffer.first_dated_time())
    }

    fn leaps(&self, ts: i64, to: &Admission<'_>) -> bool {
        self.known(to).is_none_or(|known| ts > known + self.lateness + LEAP)
    }

    fn floor(&self, clock: Option<i64>) -> Option<i64> {
        self.watermark().max(clock)
    }

    /// The usual case, in which every event keeps its time and its place.
    fn is_orderly(&self, times: &[i64], to: &Admission<'_>) -> bool {
        self.waiting.is_empty()
            && times.first().is_none_or(|first| !self.leaps(*first, to) && Some(*first) >= self.floor(to.clock))
            && times.windows(2).all(|pair| (0..=LEAP).contains(&(pair[1] - pair[0])))
    }

    /// The time at which a believed event counts as happening, unless it is dropped.
    fn place(&mut self, stream: &str, ts: i64, to: &mut Admission<'_>, json: impl FnOnce() -> String) -> Option<i64> {
        let floor = self.floor(to.clock);
        self.newest = self.newest.max(Some(ts));
        let Some(time) = floor.filter(|floor| ts < *floor) else { return Some(ts) };
        let behind = time - ts + self.lateness;
        to.tally.late += 1;
        to.tally.dropped += u64::from(self.drop_late);
        to.tally.lateness_needed = to.tally.lateness_needed.max(behind);
        if let Some(late) = &mut to.late {
            late.push(LateEvent { time, stream: stream.to_owned(), ts, behind, json: json() });
        }
        (!self.drop_late).then_some(time)
    }

    /// Whether the first waiting event's time is believed, or `None` if more events must be heard first.
    fn verdict(&self, ts: i64, horizon: i64, last_chance: bool, to: &Admission<'_>) -> Option<bool> {
        if !self.leaps(ts, to) {
            return Some(true);
        }
        if ts > horizon && self.known(to).is_some_and(|it| it <= horizon) {
            return Some(false);
        }
        let jury = self.waiting.iter().skip(1).take(JURY);
        let agree = jury.clone().filter(|it| it.rows.times[0] >= ts - self.lateness - LEAP).count();
        let disagree = jury.count() - agree;
        let believed = agree >= disagree && (agree > 0 || ts <= horizon);
        (last_chance || agree >= JURY / 2 || disagree > JURY / 2).then_some(believed)
    }

    /// The time for an event whose own is not believed.
    fn neighbours_time(&self, to: &Admission<'_>) -> Option<i64> {
        let following = self.waiting.iter().map(|event| event.rows.times[0]);
        self.newest.max(to.clock).or_else(|| following.chain(to.buffer.first_dated_time()).chain(to.wall).min())
    }

    /// Lets the waiting events go, for as long as the first has a verdict.
    fn review(&mut self, horizon: i64, last_chance: bool, to: &mut Admission<'_>) {
        while let Some(ts) = self.waiting.front().map(|event| event.rows.times[0]) {
            let Some(believed) = self.verdict(ts, horizon, last_chance, to) else { return };
            let Some(mut event) = self.waiting.pop_front() else { return };
            let time = match (!believed).then(|| self.neighbours_time(to)).flatten() {
                Some(time) => {
                    to.tally.ahead += 1;
                    Some(time)
                }
                None => self.place(&event.stream, ts, to, || RowWriter::new(&event.rows.batch).text(0)),
            };
            if let Some(time) = time {
                event.rows.times[0] = time;
                to.buffer.insert(event);
            }
        }
    }
}
