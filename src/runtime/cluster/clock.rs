//! Decides how far a partition's clock may go.
//!
//! - While a lane with a time field gives events, the clock follows the slowest such lane.
//! - When all are idle it follows the slowest partition that is not, as one server's clock would.
//! - When those are idle too, it goes on from the furthest watermark at the pace of the wall.
//!
//! Events with no time field take their records' stamps, or beside dated events the clock's time.
//!
//! A silence counts only as far as the brokers have confirmed it, so a node that was frozen or cut off raises no
//! absence while the event that would cancel it waits in the topic.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::runtime::config::EventTime;

/// Before any event, with room for arithmetic.
pub(super) const NEVER: i64 = i64::MIN / 2;
/// The time of an event that happens whenever the clock starts.
pub(super) const AT_ONCE: i64 = NEVER + 1;
/// A longer gap between confirmations is an outage. Producers then get as long again to send what they kept.
const SHORTEST_OUTAGE: i64 = 2000;
const LONGEST_GRACE: i64 = 10_000;

/// One partition of one topic.
pub(super) struct Lane {
    pub event_time: Option<EventTime>,
    /// Its watermark, or without a time field the time of its last event.
    pub position: Option<i64>,
    /// When it last gave an event, or was opened.
    pub heard: i64,
    /// When another lane last ended a silence, with what may be the first event of a burst over all.
    pub woken: i64,
    /// Beside dated lanes: whether it has old events that the clock should wait for.
    has_backlog: bool,
    /// All that was written before this has been read.
    drained: i64,
    probed: i64,
    grace_until: i64,
}

impl Lane {
    /// `probed` is when it was last known to be reachable, perhaps by another node.
    pub fn new(event_time: Option<EventTime>, probed: i64, wall: i64) -> Lane {
        let (woken, drained, grace_until) = (NEVER, NEVER, NEVER);
        Lane { event_time, position: None, heard: wall, woken, has_backlog: true, drained, probed, grace_until }
    }

    /// The brokers have said where it ended at `wall`.
    pub fn confirm(&mut self, wall: i64, is_at_end: bool) {
        let gap = wall - std::mem::replace(&mut self.probed, wall);
        if gap > SHORTEST_OUTAGE {
            self.grace_until = wall + gap.min(LONGEST_GRACE);
        }
        if is_at_end && wall >= self.grace_until {
            (self.drained, self.has_backlog) = (wall, false);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.is_silent_since(self.heard.max(self.woken))
    }

    fn is_silent_since(&self, wall: i64) -> bool {
        self.event_time.is_some_and(|event_time| self.drained >= wall + event_time.idle)
    }

    /// Turns the stamps of records with no time field into times that rise, from `earliest` on.
    pub fn order(&mut self, times: &mut [i64], earliest: i64) {
        let mut newest = self.position.unwrap_or(NEVER).max(earliest);
        for time in times {
            newest = newest.max(*time);
            *time = newest;
        }
        self.position = Some(newest);
    }

    /// The same beside dated lanes. Fresh records happen at the clock's time, and a backlog keeps its spacing.
    pub fn order_by_clock(&mut self, times: &mut [i64], standing: &Standing, wall: i64) {
        let (clock, is_old) =
            (standing.time.unwrap_or(AT_ONCE), times.last().is_some_and(|it| wall - it > SHORTEST_OUTAGE));
        let lead = standing.lead.filter(|_| is_old);
        times.iter_mut().for_each(|time| *time = lead.map_or(clock, |lead| *time - lead));
        self.has_backlog = times.last() > Some(&clock);
        self.order(times, clock);
    }
}

/// What a partition tells the others of its time.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Standing {
    /// All that happens before this has been done. There is none until some partition has had a dated event.
    pub time: Option<i64>,
    pub watermarks: Watermarks,
    /// While all are idle: the furthest watermark, and how far the wall is ahead of the clock.
    pace: Option<(i64, i64)>,
    /// How far the wall was ahead of the clock when undated lanes last had no backlog.
    lead: Option<i64>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Watermarks {
    /// Of the lanes that are not idle.
    pub slowest: Option<i64>,
    pub furthest: Option<i64>,
}

impl Watermarks {
    pub fn and(self, other: Watermarks) -> Watermarks {
        let slowest = self.slowest.into_iter().chain(other.slowest).min();
        Watermarks { slowest, furthest: self.furthest.max(other.furthest) }
    }
}

#[derive(Default)]
pub(super) struct Clock {
    pub standing: Standing,
    /// The others' watermarks, each with when it was heard of. One counts once this partition is known to have had
    /// nothing for a while after that, since an event for it may have been on its way.
    reported: VecDeque<(i64, Watermarks)>,
    trusted: Option<Watermarks>,
}

impl Clock {
    pub fn new(standing: Standing) -> Clock {
        Clock { standing, ..Clock::default() }
    }

    /// Where the clock may go, and whether that can be promised to later stages.
    pub fn read<'a>(&mut self, lanes: impl Iterator<Item = &'a Lane>, others: Watermarks, wall: i64) -> (i64, bool) {
        let (dated, undated): (Vec<_>, Vec<_>) = lanes.partition(|lane| lane.event_time.is_some());
        let position = |lane: &&Lane| lane.position.unwrap_or(NEVER);
        if dated.is_empty() {
            self.standing.watermarks = Watermarks::default();
            return (undated.iter().map(|lane| position(lane).max(lane.drained)).min().unwrap_or(wall), true);
        }
        if undated.iter().all(|lane| !lane.has_backlog && wall - lane.probed < SHORTEST_OUTAGE) {
            self.standing.lead = self.standing.time.map(|time| wall - time);
        }
        let has_arrivals = undated.iter().any(|lane| lane.position.is_some());
        let (limit, is_promised) = self.read_dated(&dated, has_arrivals, others, wall);
        (undated.iter().filter(|lane| lane.has_backlog).map(position).fold(limit, i64::min), is_promised)
    }

    fn read_dated(&mut self, lanes: &[&Lane], has_arrivals: bool, others: Watermarks, wall: i64) -> (i64, bool) {
        let slowest = |is_idle: fn(&Lane) -> bool| {
            lanes.iter().filter(|lane| !is_idle(lane)).map(|lane| lane.position.unwrap_or(NEVER)).min()
        };
        let furthest = lanes.iter().filter_map(|lane| lane.position).max().or(self.standing.watermarks.furthest);
        // A lane that was only woken holds no other partition.
        self.standing.watermarks = Watermarks { slowest: slowest(|lane| lane.is_silent_since(lane.heard)), furthest };
        let settings = || lanes.iter().filter_map(|lane| lane.event_time);
        let drained = lanes.iter().map(|lane| lane.drained).min().unwrap_or(NEVER);
        let trusted =
            self.trust(others, drained - settings().map(|it| it.idle).max().unwrap_or(0).min(LONGEST_GRACE), wall);
        // The time that an outage takes does not count.
        let is_recovering = lanes.iter().any(|lane| lane.drained < lane.grace_until);
        self.standing.pace.take_if(|_| is_recovering);
        let furthest = furthest.max(trusted.and_then(|trusted| trusted.furthest));
        let limit = match (slowest(Lane::is_idle), trusted.map(|trusted| (trusted.slowest, others.slowest)), furthest) {
            (Some(slowest), ..) => slowest,
            (None, Some((Some(then), now)), _) => now.map_or(then, |now| now.min(then)),
            (None, None | Some((None, Some(_))), _) => NEVER,
            _ if is_recovering => NEVER,
            (None, _, Some(furthest)) => self.pace(furthest, drained),
            (None, _, None) => {
                // Leaves room for the first dated event to be as late as it may.
                let time = drained - settings().map(|it| it.lateness + it.idle).max().unwrap_or(0);
                // An undated event fixes the cluster's time there.
                self.standing.watermarks.furthest = has_arrivals.then_some(time);
                return (time, has_arrivals);
            }
        };
        (limit, true)
    }

    fn trust(&mut self, others: Watermarks, until: i64, wall: i64) -> Option<Watermarks> {
        if self.reported.back().is_none_or(|(heard, _)| wall - heard >= 100) {
            self.reported.push_back((wall, others));
        }
        while let Some((_, watermarks)) = self.reported.pop_front_if(|(heard, _)| *heard <= until) {
            self.trusted = Some(watermarks);
        }
        // A lane that is busy is never drained, and has no use for these.
        self.reported.pop_front_if(|(heard, _)| wall - *heard > 3 * LONGEST_GRACE);
        self.trusted
    }

    fn pace(&mut self, furthest: i64, drained: i64) -> i64 {
        let start = furthest.max(self.standing.time.unwrap_or(NEVER));
        self.standing.pace.take_if(|(from, _)| *from != furthest);
        let (_, lead) = *self.standing.pace.get_or_insert((furthest, drained - start));
        start.max(drained - lead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATED: Option<EventTime> = Some(EventTime { lateness: 0, drop_late: false, idle: 1000 });

    /// Confirms a silent lane every 200 ms, and returns the clock's last reading.
    fn silence(clock: &mut Clock, lane: &mut Lane, others: Watermarks, walls: std::ops::RangeInclusive<i64>) -> i64 {
        let read = |wall| {
            lane.confirm(wall, true);
            clock.read([&*lane].into_iter(), others, wall).0
        };
        walls.step_by(200).map(read).reduce(|_, last| last).unwrap()
    }

    fn at(position: i64) -> Lane {
        Lane { position: Some(position), ..Lane::new(DATED, 0, 0) }
    }

    #[test]
    fn an_idle_partition_follows_a_busy_one_only_as_far_as_its_own_silence_is_known() {
        let (mut clock, mut lane) = (Clock::default(), at(50));
        let busy = |time| Watermarks { slowest: Some(time), furthest: Some(time) };
        assert_eq!(silence(&mut clock, &mut lane, busy(700), 0..=800), 50);
        assert_eq!(silence(&mut clock, &mut lane, busy(700), 1000..=5000), 700);
        assert_eq!(silence(&mut clock, &mut lane, busy(90_000), 5200..=6000), 700);
        assert_eq!(silence(&mut clock, &mut lane, busy(90_000), 6200..=6200), 90_000);
    }

    #[test]
    fn when_all_are_idle_the_clock_goes_on_from_the_furthest_at_the_pace_of_the_wall() {
        let (mut clock, mut lane) = (Clock::default(), at(50));
        let idle = Watermarks { slowest: None, furthest: Some(7000) };
        assert_eq!(silence(&mut clock, &mut lane, idle, 0..=1000), 7000);
        assert_eq!(silence(&mut clock, &mut lane, idle, 1200..=3000), 9000);
    }

    #[test]
    fn a_freeze_moves_no_clock_until_producers_have_had_time_to_send() {
        for event_time in [DATED, None] {
            let (mut clock, mut lane) = (Clock::default(), Lane { event_time, ..at(50) });
            let before = silence(&mut clock, &mut lane, Watermarks::default(), 0..=2000);
            assert_eq!(clock.read([&lane].into_iter(), Watermarks::default(), 7000).0, before);
            clock.standing.time = Some(before);
            assert!(silence(&mut clock, &mut lane, Watermarks::default(), 7000..=11_800) <= before);
            // With a time field, the outage is not counted afterwards either.
            let expected = if event_time.is_some() { before + 400 } else { 12_400 };
            assert_eq!(silence(&mut clock, &mut lane, Watermarks::default(), 12_000..=12_400), expected);
        }
    }

    #[test]
    fn a_lane_that_was_only_woken_holds_its_own_clock_and_no_other() {
        let (mut clock, mut quiet) = (Clock::default(), at(50));
        silence(&mut clock, &mut quiet, Watermarks::default(), 0..=2000);
        let busy = Lane { heard: 2000, ..at(9000) };
        quiet.woken = 2000;
        assert_eq!(clock.read([&quiet, &busy].into_iter(), Watermarks::default(), 2000).0, 50);
        assert_eq!(clock.standing.watermarks.slowest, Some(9000));
    }

    #[test]
    fn beside_dated_events_fresh_records_take_the_clocks_time_and_a_backlog_keeps_its_spacing() {
        let standing = Standing { time: Some(500), lead: Some(100_000), ..Standing::default() };
        let (mut clock, mut lane, mut fresh) = (Clock::new(standing), Lane::new(None, 0, 0), [100_400, 100_500]);
        let mut limit = |lane: &Lane| clock.read([lane, &at(70_000)].into_iter(), Watermarks::default(), 0).0;
        lane.order_by_clock(&mut fresh, &standing, 100_500);
        assert_eq!((fresh, limit(&lane)), ([500, 500], 70_000));
        let mut old = [101_000, 130_000];
        lane.order_by_clock(&mut old, &standing, 170_000);
        assert_eq!((old, limit(&lane)), ([1000, 30_000], 30_000));
    }
}
