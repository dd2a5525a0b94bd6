//! The clock's policy, under a wall clock that the tests move.

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use espial_connectors::source::Progress::{self, AtEnd, Backlog};

use super::Pacer;
use crate::runtime::config::EventTime;
use crate::runtime::entry::{Entry, Rows, Timing};
use crate::runtime::machine::Machine;

const TODAY: i64 = 1_800_000_000_000;
const HOLD: i64 = 60_000;
const DATED: Option<EventTime> = Some(EventTime { lateness: 0, drop_late: false, idle: 1000 });

/// A server with one Kafka source of the lanes `a` and `b`.
struct Rig {
    machine: Machine,
    pacer: Pacer,
    event_time: Option<EventTime>,
    wall: i64,
}

impl Rig {
    fn new(event_time: Option<EventTime>) -> Rig {
        let machine = Machine::new(TODAY);
        let mut rig = Rig { pacer: Pacer::new(&machine, HOLD, TODAY), machine, event_time, wall: TODAY };
        rig.restart(0);
        rig.catch_up();
        rig
    }

    fn restart(&mut self, after: i64) {
        self.wall += after;
        self.machine = Machine::restore(&self.machine.snapshot()).unwrap();
        self.pacer = Pacer::new(&self.machine, HOLD, self.wall);
        self.pacer.expect("s", self.event_time, true, self.wall);
        self.connect();
    }

    fn connect(&mut self) {
        self.pacer.up("s", ["a", "b"].into_iter(), self.wall);
    }

    fn catch_up(&mut self) {
        self.give("a", &[], AtEnd);
        self.give("b", &[], AtEnd);
    }

    fn give(&mut self, lane: &str, times: &[i64], progress: Progress) -> i64 {
        let mut times = times.to_vec();
        self.pacer.events("s", lane, &mut times, progress, self.wall);
        let options = RecordBatchOptions::new().with_row_count(Some(times.len()));
        let batch = RecordBatch::try_new_with_options(Schema::empty().into(), Vec::new(), &options).unwrap();
        let timing = self.event_time.map(|_| Timing { lateness: 0, drop_late: false, horizon: self.wall });
        let (source, lane, stream) = ("s".into(), lane.into(), "Syslog".into());
        self.apply(Entry::Events { source, lane, stream, rows: Rows { batch, times }, timing });
        self.wait(0)
    }

    fn apply(&mut self, entry: Entry) {
        assert!(self.machine.apply(entry, &mut |_| {}).is_ok());
    }

    /// Returns the clock.
    fn wait(&mut self, millis: i64) -> i64 {
        let end = self.wall + millis;
        loop {
            let mark = self.pacer.read(&self.machine, self.wall);
            self.apply(Entry::Advance(mark));
            if self.wall == end {
                return self.machine.engine().now();
            }
            self.wall += 100;
        }
    }

    /// Both lanes have given events up to the time 5000, just now.
    fn started() -> Rig {
        let mut rig = Rig::new(DATED);
        rig.give("a", &[5000; 5], AtEnd);
        assert_eq!(rig.give("b", &[5000], AtEnd), 5000);
        rig
    }
}

#[test]
fn an_idle_lane_is_left_behind_and_an_idle_clock_goes_on_at_the_walls_pace() {
    let mut rig = Rig::started();
    rig.wait(500);
    assert_eq!(rig.give("a", &[9000], AtEnd), 5000);
    assert_eq!(rig.wait(500), 9000);
    assert_eq!(rig.wait(500 + 3000), 12_000);
}

#[test]
fn a_burst_after_a_silence_waits_for_every_lane() {
    let mut rig = Rig::started();
    assert_eq!(rig.wait(2000), 6000);
    assert_eq!(rig.give("a", &[10_000, 90_000], AtEnd), 6000);
    rig.wait(300);
    assert_eq!(rig.give("b", &[11_000, 80_000], AtEnd), 80_000);
    assert_eq!(rig.machine.state().intakes["s"].tally.late, 0);
}

#[test]
fn a_slow_trickle_on_one_lane_does_not_keep_the_other_awaited() {
    for interval in [900, 1000, 1100] {
        let mut rig = Rig::started();
        for step in 1..=20 {
            rig.wait(interval);
            assert!(rig.give("a", &[5000 + step * interval], AtEnd) >= 5000 + (step - 2) * interval, "{interval}");
        }
    }
}

#[test]
fn an_outage_holds_the_clock_until_producers_are_back_or_the_bound_is_reached() {
    let mut rig = Rig::started();
    rig.pacer.down("s", rig.wall);
    assert_eq!(rig.wait(30_000), 5000);
    rig.connect();
    rig.catch_up();
    assert_eq!(rig.wait(10_000), 5000);
    assert_eq!(rig.wait(1000), 6000);
    rig.pacer.down("s", rig.wall);
    assert_eq!(rig.wait(HOLD), 6000);
    assert_eq!(rig.wait(1000), 7000);
}

#[test]
fn a_source_that_connects_and_fails_again_does_not_renew_its_hold() {
    let mut rig = Rig::new(None);
    for _ in 0..70 {
        rig.pacer.down("s", rig.wall);
        rig.wait(900);
        rig.connect();
        rig.wait(100);
    }
    assert!(rig.machine.engine().now() > TODAY + HOLD);
}

#[test]
fn downtime_counts_only_if_no_event_came_in_it() {
    let mut rig = Rig::started();
    rig.restart(60_000);
    rig.catch_up();
    assert_eq!(rig.wait(1000), 64_000);
    rig.restart(60_000);
    rig.give("a", &[65_000], Backlog);
    rig.catch_up();
    assert_eq!(rig.wait(1000), 65_000);
}

#[test]
fn a_backlog_without_a_time_field_is_played_at_the_times_of_its_records() {
    let mut rig = Rig::new(None);
    rig.restart(60_000);
    assert_eq!(rig.give("a", &[TODAY + 30_000], Backlog), TODAY);
    assert_eq!(rig.give("b", &[TODAY + 20_000], Backlog), TODAY + 20_000);
    assert_eq!(rig.pacer.present(rig.wall), TODAY + 60_000);
    rig.catch_up();
    assert_eq!(rig.wait(0), TODAY + 60_000);
}
