//! Decides how far the clock may go. This is the only place where the wall and the state of connections affect it.
//!
//! - A source that is down holds the clock, for a bounded time.
//! - Otherwise the clock follows the slowest lane that is still giving events.
//! - With no such lane it goes at the pace of the wall: from where it stood if a source has a time field, and else
//!   with the wall itself.

use std::collections::{BTreeMap, BTreeSet};

use espial_connectors::source::Progress;

use crate::runtime::config::EventTime;
use crate::runtime::entry::Mark;
use crate::runtime::machine::Machine;
use crate::runtime::order::Lane;

/// After an outage, producers get as long as it lasted, up to this, to reconnect and send what they kept.
const LONGEST_GRACE: i64 = 10_000;
/// Before any event, with room for arithmetic.
const NEVER: i64 = i64::MIN / 2;

pub(super) struct Pacer {
    outage_hold: i64,
    sources: BTreeMap<String, Watched>,
    mark: Mark,
    /// The time that an arriving event takes. It runs ahead of a clock that is held.
    present: i64,
    /// Time that passed while the server was not running, counted once it is known that no event came meanwhile.
    downtime: i64,
    awaiting_start: bool,
    /// Whether the clock was last left to go with the wall's pace.
    running: bool,
}

struct Watched {
    event_time: Option<EventTime>,
    /// Whether its records wait for it, with the time of their arrival at the broker.
    replayable: bool,
    connected: bool,
    /// When the present outage, or the first attempt to connect, began. It lasts until the backlog is reached.
    outage: Option<i64>,
    failed: bool,
    grace_until: i64,
    lanes: BTreeMap<String, WatchedLane>,
}

struct WatchedLane {
    progress: Progress,
    /// When it last gave an event, or was connected.
    heard: i64,
    /// For a lane without a time field, the last time given to an event.
    newest: i64,
    paused: bool,
}

impl WatchedLane {
    fn new(progress: Progress, heard: i64) -> WatchedLane {
        WatchedLane { progress, heard, newest: NEVER, paused: false }
    }
}

impl Watched {
    fn is_recovering(&self, lane: &WatchedLane, wall: i64, hold: i64) -> bool {
        // A backlog that gives nothing is an outage by another name.
        wall < self.grace_until || (lane.progress == Progress::Backlog && wall - lane.heard < hold.max(LONGEST_GRACE))
    }

    /// Whether the lane may still give events from before the present.
    fn is_awaited(&self, lane: &WatchedLane, wall: i64, hold: i64) -> bool {
        let patience = |it: EventTime| if lane.progress == Progress::AtEnd { it.idle } else { it.idle.max(hold) };
        lane.paused
            || self.is_recovering(lane, wall, hold)
            || self.event_time.is_some_and(|event_time| wall - lane.heard < patience(event_time))
    }

    fn position(&self, source: &str, name: &str, lane: &WatchedLane, machine: &Machine) -> i64 {
        match self.event_time {
            Some(_) => machine.lane(source, name).and_then(Lane::watermark).unwrap_or(NEVER),
            None => lane.newest,
        }
    }
}

impl Pacer {
    pub fn new(machine: &Machine, outage_hold: i64, wall: i64) -> Pacer {
        let time = machine.engine().now();
        let last = machine.state().mark.unwrap_or(Mark { time, wall, lead: None });
        Pacer {
            outage_hold,
            sources: BTreeMap::new(),
            mark: Mark { time, wall, lead: last.lead },
            present: time,
            downtime: (wall - last.wall).max(0),
            awaiting_start: false,
            running: false,
        }
    }

    /// A source is about to connect.
    pub fn expect(&mut self, source: &str, event_time: Option<EventTime>, replayable: bool, wall: i64) {
        let outage = (replayable || event_time.is_some()).then_some(wall);
        let (connected, failed, lanes) = (outage.is_none(), false, BTreeMap::new());
        let watched = Watched { event_time, replayable, connected, outage, failed, grace_until: NEVER, lanes };
        self.sources.insert(source.to_owned(), watched);
    }

    pub fn forget(&mut self, source: &str) {
        self.sources.remove(source);
    }

    pub fn up<'a>(&mut self, source: &str, lanes: impl Iterator<Item = &'a str>, wall: i64) {
        let Some(watched) = self.sources.get_mut(source) else { return };
        if let Some(began) = watched.outage.filter(|_| watched.failed) {
            watched.grace_until = wall + (wall - began).min(LONGEST_GRACE);
        }
        watched.connected = true;
        watched.lanes = lanes.map(|lane| (lane.to_owned(), WatchedLane::new(Progress::Backlog, wall))).collect();
        if watched.lanes.is_empty() {
            (watched.outage, watched.failed) = (None, false);
        }
    }

    pub fn down(&mut self, source: &str, wall: i64) {
        let Some(watched) = self.sources.get_mut(source) else { return };
        (watched.connected, watched.failed, self.downtime) = (false, true, 0);
        watched.outage.get_or_insert(wall);
    }

    /// Notes a lane's events. Without a time field, turns their times of receipt into times on the clock.
    pub fn events(&mut self, source: &str, lane: &str, times: &mut [i64], progress: Progress, wall: i64) {
        let present = self.present(wall);
        if !times.is_empty() && self.sources.get(source).is_some_and(|it| it.event_time.is_some()) {
            self.wake(wall);
        }
        let Some(watched) = self.sources.get_mut(source) else { return };
        let mut state = watched.lanes.remove(lane).unwrap_or(WatchedLane::new(progress, wall));
        if watched.event_time.is_none() {
            let as_received = !watched.replayable || watched.is_awaited(&state, wall, self.outage_hold);
            for time in times.iter_mut() {
                let age = if as_received { (wall - *time).max(0) } else { 0 };
                state.newest = state.newest.max(present - age);
                *time = state.newest;
            }
        }
        if !times.is_empty() || progress != Progress::AtEnd {
            state.heard = wall;
        }
        state.progress = progress;
        watched.lanes.insert(lane.to_owned(), state);
        if watched.connected && watched.lanes.values().all(|lane| lane.progress != Progress::Backlog) {
            (watched.outage, watched.failed) = (None, false);
        }
    }

    /// A dated event has come. After a silence it may be the first of a burst over all lanes, so all are awaited.
    fn wake(&mut self, wall: i64) {
        self.downtime = 0;
        if std::mem::take(&mut self.running) {
            let dated = self.sources.values_mut().filter(|source| source.event_time.is_some());
            dated.flat_map(|source| source.lanes.values_mut()).for_each(|lane| lane.heard = wall);
        }
    }

    /// The time of an event that arrives now.
    pub fn present(&mut self, wall: i64) -> i64 {
        let dated = self.sources.values().any(|source| source.event_time.is_some());
        let estimate = if dated { self.mark.lead.map_or(NEVER, |lead| wall - lead) } else { wall };
        // While the clock follows events, arrivals do not wait for it.
        self.present =
            self.present.max(self.mark.time).max(if dated && self.is_steady(wall) { NEVER } else { estimate });
        self.present
    }

    fn is_steady(&self, wall: i64) -> bool {
        self.sources.values().all(|source| match source.connected {
            true => !source.lanes.values().any(|lane| source.is_recovering(lane, wall, self.outage_hold)),
            false => !self.holds(source, wall),
        })
    }

    /// Whether a source with a time field is making its first connection or reading its first backlog.
    pub fn awaits_history(&self, wall: i64) -> bool {
        let is_starting = |it: &Watched| !it.failed && it.outage.is_some_and(|began| wall - began < LONGEST_GRACE);
        self.sources.values().any(|source| source.event_time.is_some() && is_starting(source))
    }

    fn holds(&self, source: &Watched, wall: i64) -> bool {
        // Connecting takes a moment even when outages are not waited for.
        let hold = if source.failed { self.outage_hold } else { self.outage_hold.max(LONGEST_GRACE) };
        !source.connected && source.outage.is_some_and(|began| wall - began < hold)
    }

    fn lanes(&self) -> impl Iterator<Item = (&String, &Watched, &String, &WatchedLane)> {
        let connected = self.sources.iter().filter(|(_, watched)| watched.connected);
        connected.flat_map(|(source, it)| it.lanes.iter().map(move |(name, lane)| (source, it, name, lane)))
    }

    pub fn idle_lanes_with_suspects(&self, machine: &Machine, wall: i64) -> Vec<(String, String)> {
        let mut idle = Vec::new();
        for (source, intake) in &machine.state().intakes {
            for (name, _) in intake.lanes.iter().filter(|(_, lane)| lane.has_suspects()) {
                let awaited = self.sources.get(source).is_some_and(|it| match it.lanes.get(name) {
                    Some(lane) if it.connected => it.is_awaited(lane, wall, self.outage_hold),
                    _ => self.holds(it, wall),
                });
                idle.extend((!awaited).then(|| (source.clone(), name.clone())));
            }
        }
        idle
    }

    /// Where the clock should be.
    pub fn read(&mut self, machine: &Machine, wall: i64) -> Mark {
        let elapsed = (wall - std::mem::replace(&mut self.mark.wall, wall)).max(0);
        if !std::mem::replace(&mut self.awaiting_start, machine.awaits_start()) && self.awaiting_start {
            (self.mark.time, self.mark.lead, self.present) = (NEVER, None, NEVER);
            self.sources.values_mut().flat_map(|it| it.lanes.values_mut()).for_each(|lane| lane.newest = NEVER);
        } else if !self.awaiting_start {
            self.mark.time = self.mark.time.max(machine.engine().now());
        }
        let awaited = self.lanes().filter(|(_, watched, _, lane)| watched.is_awaited(lane, wall, self.outage_hold));
        let slowest = awaited.map(|(source, watched, name, lane)| watched.position(source, name, lane, machine)).min();
        let held = self.sources.values().any(|source| self.holds(source, wall));
        let was_running = std::mem::replace(&mut self.running, !held && slowest.is_none());
        let allowed = match slowest {
            _ if held => NEVER,
            Some(slowest) => slowest,
            None => self.unhindered(machine, if was_running { elapsed } else { 0 }),
        };
        self.mark.time = self.mark.time.max(allowed);
        if self.is_steady(wall) && !self.awaiting_start {
            self.mark.lead = Some(wall - self.mark.time);
        }
        self.mark
    }

    fn unhindered(&mut self, machine: &Machine, elapsed: i64) -> i64 {
        let downtime = std::mem::take(&mut self.downtime);
        let dated = || self.sources.iter().filter_map(|(name, source)| Some((name, source.event_time?)));
        let intakes = dated().filter_map(|(name, _)| machine.state().intakes.get(name));
        let idle = dated().map(|(_, event_time)| event_time.idle).max().unwrap_or(0);
        match intakes.flat_map(|intake| intake.lanes.values()).filter_map(Lane::watermark).max() {
            Some(furthest) => furthest.max(self.mark.time + elapsed + (downtime - idle).max(0)),
            // Leaves room for the first dated event to be as late as it may.
            None => self.mark.wall - dated().map(|(_, it)| it.lateness + it.idle).max().unwrap_or(0),
        }
    }

    /// A clock that is not running comes no nearer to a deadline by being read more often.
    pub fn shortest_wait(&self) -> i64 {
        if self.running { 1 } else { 50 }
    }

    /// With `crowded`, pauses the source's lanes that are ahead of the clock, else none. Returns those paused.
    pub fn pause(&mut self, source: &str, crowded: bool, machine: &Machine, wall: i64) -> BTreeSet<String> {
        let leaders = self.lanes().filter(|(name, watched, lane_name, lane)| {
            crowded
                && *name == source
                && watched.replayable
                && watched.position(source, lane_name, lane, machine) > self.mark.time
        });
        let paused: BTreeSet<String> = leaders.map(|(_, _, name, _)| name.clone()).collect();
        for (name, lane) in self.sources.get_mut(source).into_iter().flat_map(|watched| &mut watched.lanes) {
            if std::mem::replace(&mut lane.paused, paused.contains(name)) {
                // Whatever it last said, more may have come while it was not reading.
                lane.heard = wall;
            }
        }
        paused
    }
}

#[cfg(test)]
mod tests;
