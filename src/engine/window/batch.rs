//! The batch windows. They release their events together, as the batch before leaves.

use std::cell::OnceCell;
use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::conditional::Conditional;
use crate::engine::NEVER;
use crate::engine::collections::Queue;
use crate::engine::delta::Delta;
use crate::expr::calendar::Period;
use crate::expr::{Env, Value};
use crate::plan::model::Batch as Plan;

/// Says when a batch is complete.
#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct BatchClock {
    size: usize,
    period: Option<Period>,
    origin: Option<i64>,
    due: Option<i64>,
}

impl BatchClock {
    pub fn new(plan: &Plan, env: &Env<'_>) -> BatchClock {
        let mut clock = BatchClock {
            size: plan.size.as_ref().map_or(usize::MAX, |size| super::size_of(size, env)),
            period: plan.period.as_ref().map(|period| super::period_of(period, env)),
            origin: plan.origin.as_ref().and_then(|origin| origin.eval(env).as_long()),
            due: None,
        };
        if plan.start_eager {
            // As in Esper, the start itself is then the reference point.
            clock.origin = None;
            clock.schedule(plan, env.world.now());
        }
        clock
    }

    #[inline]
    pub fn deadline(&self) -> i64 {
        self.due.unwrap_or(NEVER)
    }

    /// `time_batch` keeps the phase of its first event; `time_length_batch` counts from now.
    fn schedule(&mut self, plan: &Plan, now: i64) {
        let origin = if plan.size.is_some() { now } else { *self.origin.get_or_insert(now) };
        self.due = self.period.filter(|_| plan.time.is_none()).map(|period| period.next(origin, now));
    }

    /// Whether a batch of so many events is full. If not, its time starts to run.
    #[inline]
    pub fn is_full_after_arrival(&mut self, plan: &Plan, events: usize, now: i64) -> bool {
        if events < self.size && self.due.is_none() && self.period.is_some() {
            self.schedule(plan, now);
        }
        events >= self.size
    }

    /// A batch has been released. The clock stops if it and the one before were empty.
    pub fn restart(&mut self, plan: &Plan, had_events: bool, now: i64) {
        self.due = None;
        if had_events || plan.force_update {
            self.schedule(plan, now);
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(in crate::engine) struct Batch {
    pub open: Conditional,
    pub released: Queue<i64>,
    clock: BatchClock,
    /// For `ext_timed_batch`, the time at which the open batch ends.
    boundary: Option<i64>,
    /// For `prev`: the released events in order, and each one's place by its address.
    #[serde(skip)]
    places: OnceCell<(Vec<Value>, foldhash::HashMap<usize, usize>)>,
}

impl Batch {
    pub fn new(plan: &Plan, env: &Env<'_>) -> Batch {
        Batch { clock: BatchClock::new(plan, env), ..Batch::default() }
    }

    pub fn deadline(&self) -> i64 {
        self.open.unsettled.unwrap_or(self.clock.deadline())
    }

    fn release(&mut self, plan: &Plan, now: i64, out: &mut Delta) {
        let (had_events, before) = (self.released.len() + self.open.events.len() > 0, out.new.len());
        out.old.extend(self.released.drain());
        self.released = self.open.clear(std::mem::take(&mut self.released));
        self.places.take();
        out.new.reserve(self.released.len() + before);
        out.new.extend(self.released.events().cloned());
        out.forced |= plan.force_update;
        self.clock.restart(plan, had_events, now);
    }

    pub fn update(&mut self, plan: &Plan, mut change: Delta, env: &Env<'_>) -> Delta {
        let (now, condition) = (env.world.now(), plan.condition.as_ref().map(|(condition, _)| condition));
        let mut out = Delta::default();
        change.old.iter().for_each(|event| _ = self.open.remove(condition, event, env));
        let arrived = !change.new.is_empty();
        for event in change.new.drain(..) {
            if let (Some(time), Some(period)) = (&plan.time, self.clock.period) {
                let Some(time) = time.eval(&env.on(from_ref(&event))).as_long() else { continue };
                if self.boundary.is_some_and(|boundary| time >= boundary) {
                    self.release(plan, now, &mut out);
                    self.boundary = None;
                }
                let origin = *self.clock.origin.get_or_insert(time);
                self.boundary.get_or_insert_with(|| period.next(origin, time));
            }
            self.open.add(condition, event.clone(), now, env);
            if let Some((condition, includes_last)) = &plan.condition
                && self.open.holds(condition, false, 0, env)
            {
                let held_back = !includes_last && self.open.remove(Some(condition), &event, env);
                self.release(plan, now, &mut out);
                out.forced |= held_back;
                if held_back {
                    self.open.add(Some(condition), event, now, env);
                }
            }
        }
        if arrived && self.clock.is_full_after_arrival(plan, self.open.events.len(), now) {
            self.release(plan, now, &mut out);
        }
        // The emptied buffer goes back to be used again.
        if out.is_change() { out } else { Delta { new: change.new, ..out } }
    }

    pub fn expire(&mut self, plan: &Plan, env: &Env<'_>) -> Delta {
        let mut out = Delta::default();
        self.open.unsettled = None;
        if plan.condition.as_ref().is_none_or(|(condition, _)| self.open.holds(condition, false, 0, env)) {
            self.release(plan, env.world.now(), &mut out);
        }
        out
    }

    /// The event so many places before this one in the batch that was last released.
    pub fn released_before(&self, event: &Value, offset: usize) -> Option<Value> {
        let (events, places) = self.places.get_or_init(|| {
            let addresses = self.released.events().filter_map(Value::as_row).map(|row| row.address());
            (self.released.events().cloned().collect(), addresses.zip(0..).collect())
        });
        events.get(places.get(&event.as_row()?.address())?.checked_sub(offset)?).cloned()
    }
}
