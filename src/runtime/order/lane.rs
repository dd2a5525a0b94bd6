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
const JURY: u8 = 8;

#[derive(Default, Serialize, Deserialize)]
pub(in crate::runtime) struct Lane {
    newest: Option<i64>,
    lateness: i64,
    drop_late: bool,
    suspects: VecDeque<Suspect>,
    /// The newest time before the first suspect, and so the time it takes if it is wrong.
    anchor: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct Suspect {
    event: Chunk,
    agree: u8,
    disagree: u8,
}

impl Suspect {
    fn time(&self) -> i64 {
        self.event.rows.times[0]
    }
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
    /// `None` if no statement reads `Late`.
    pub late: Option<Vec<LateEvent>>,
}

impl Lane {
    /// No event still to come counts as happening before this.
    pub fn watermark(&self) -> Option<i64> {
        if self.suspects.is_empty() { self.newest } else { self.anchor }.map(|time| time - self.lateness)
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    pub fn admit(&mut self, stream: &str, rows: Rows, timing: Timing, to: &mut Admission<'_>) {
        (self.lateness, self.drop_late) = (timing.lateness, timing.drop_late);
        if self.is_orderly(&rows.times, to.clock) {
            self.newest = self.newest.max(rows.times.last().copied());
            return to.buffer.add(stream, rows, true);
        }
        let writer = RowWriter::new(&rows.batch);
        let mut placed = Vec::with_capacity(rows.times.len());
        for (row, &ts) in (0u32..).zip(&rows.times) {
            let leaps = self.leaps(ts, to.clock);
            if let Some(sane) =
                self.newest.max(to.clock).filter(|it| leaps && ts > timing.horizon && *it <= timing.horizon)
            {
                to.tally.ahead += 1;
                placed.push((sane, row));
                continue;
            }
            for suspect in &mut self.suspects {
                let votes = if ts >= suspect.time() - self.lateness - LEAP {
                    &mut suspect.agree
                } else {
                    &mut suspect.disagree
                };
                *votes = votes.saturating_add(1);
            }
            if leaps {
                if self.suspects.is_empty() {
                    self.anchor = self.newest;
                }
                let event = to.buffer.chunk(stream, gather(&rows.batch, vec![(ts, row)]), true);
                self.suspects.push_back(Suspect { event, agree: 0, disagree: 0 });
            } else {
                placed.extend(self.place(stream, ts, to, || writer.text(row as usize)).map(|time| (time, row)));
            }
            self.review(to, |it| (it.agree >= JURY / 2 || it.disagree > JURY / 2).then_some(it.agree >= JURY / 2));
        }
        to.buffer.add(stream, gather(&rows.batch, placed), true);
    }

    /// Judges the suspects by the events that have come so far.
    pub fn settle(&mut self, horizon: i64, to: &mut Admission<'_>) {
        self.review(to, |it| Some(it.agree >= it.disagree && (it.time() <= horizon || it.agree > 0)));
    }

    fn leaps(&self, ts: i64, clock: Option<i64>) -> bool {
        self.newest.max(clock).is_none_or(|known| ts > known + self.lateness + LEAP)
    }

    fn floor(&self, clock: Option<i64>) -> Option<i64> {
        self.newest.map(|newest| newest - self.lateness).max(clock)
    }

    /// The usual case, in which every event keeps its time and its place.
    fn is_orderly(&self, times: &[i64], clock: Option<i64>) -> bool {
        self.suspects.is_empty()
            && times.first().is_none_or(|first| !self.leaps(*first, clock) && Some(*first) >= self.floor(clock))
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

    /// Resolves suspects from the front for as long as `believe` has a verdict.
    fn review(&mut self, to: &mut Admission<'_>, believe: impl Fn(&Suspect) -> Option<bool>) {
        while let Some(suspect) = self.suspects.front() {
            let ts = suspect.time();
            let Some(believed) = (if self.leaps(ts, to.clock) { believe(suspect) } else { Some(true) }) else { return };
            let Some(Suspect { mut event, .. }) = self.suspects.pop_front() else { return };
            let neighbours = self.anchor.max(to.clock).or_else(|| self.suspects.iter().map(Suspect::time).min());
            let time = match neighbours.filter(|_| !believed) {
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
            self.anchor = self.newest;
        }
    }
}
