//! Windows. Each takes events in, and says which arrived and which left. It can also be told to give an event up,
//! by a delete from a named window or by another window that it is intersected with.

mod batch;
mod combined;
mod conditional;
mod sorted;
mod statistics;

use std::slice::from_ref;

use serde::{Deserialize, Serialize};

pub(super) use self::batch::BatchClock;
use super::NEVER;
use super::collections::prefetch::{self, Keys};
use super::collections::{Identity, Keyed, Queue};
use super::delta::Delta;
use crate::expr::calendar::{Duration, Period};
use crate::expr::{Env, Expr, Previous, Value};
use crate::plan::model::Window;

#[derive(Serialize, Deserialize)]
pub(super) enum WindowState {
    Sliding(Sliding),
    Unique(Keyed<Value>),
    Sorted(Box<sorted::Sorted>),
    Conditional(Box<conditional::Conditional>),
    Batch(Box<batch::Batch>),
    Grouped(Box<combined::Grouped>),
    Combined(Box<combined::Combined>),
    Statistics(Box<statistics::Statistics>),
}

/// The windows that keep events in arrival order, each with the time at which it is due to leave.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sliding {
    events: Queue<i64>,
    size: usize,
    period: Period,
    /// When the clock next matters, or for `firsttime` when it stops taking events.
    due: i64,
}

pub(super) fn size_of(size: &Expr, env: &Env<'_>) -> usize {
    size.eval(env).as_index().unwrap_or(0).max(1)
}

/// A period that turns out to be null or empty is the shortest there is.
pub(super) fn period_of(period: &Duration, env: &Env<'_>) -> Period {
    period.eval(env).filter(|period| period.is_positive()).unwrap_or(Period { months: 0, millis: 1 })
}

impl WindowState {
    pub fn new(plan: &Window, env: &Env<'_>) -> WindowState {
        let sliding = Sliding { size: usize::MAX, due: NEVER, ..Sliding::default() };
        match plan {
            Window::KeepAll => WindowState::Sliding(sliding),
            Window::Length(size) | Window::FirstLength(size) => {
                WindowState::Sliding(Sliding { size: size_of(size, env), ..sliding })
            }
            Window::Time(period) | Window::Accumulating(period) | Window::ExternallyTimed { period, .. } => {
                WindowState::Sliding(Sliding { period: period_of(period, env), ..sliding })
            }
            Window::FirstTime(period) => {
                WindowState::Sliding(Sliding { due: period_of(period, env).after(env.world.now()), ..sliding })
            }
            Window::Unique(_) | Window::FirstUnique(_) => WindowState::Unique(Keyed::default()),
            Window::Sorted { .. } | Window::Expiring { .. } => {
                WindowState::Sorted(sorted::Sorted::new(plan, env).into())
            }
            Window::While(_) => WindowState::Conditional(Box::default()),
            Window::Batch(plan) => WindowState::Batch(batch::Batch::new(plan, env).into()),
            Window::Grouped(..) => WindowState::Grouped(Box::default()),
            Window::Intersection(parts) | Window::Union(parts) => {
                WindowState::Combined(combined::Combined::new(parts, env).into())
            }
            Window::Statistics(inner, plan) => {
                WindowState::Statistics(statistics::Statistics::new(inner.as_deref(), plan, env).into())
            }
        }
    }

    /// Takes `change.new` in and gives `change.old` up.
    #[inline]
    pub fn update(&mut self, plan: &Window, mut change: Delta, env: &Env<'_>) -> Delta {
        match (self, plan) {
            (WindowState::Sliding(state), _) => {
                state.update(plan, &mut change, env);
                change
            }
            (state, _) => state.update_other(plan, change, env),
        }
    }

    #[inline(never)]
    fn update_other(&mut self, plan: &Window, change: Delta, env: &Env<'_>) -> Delta {
        match (self, plan) {
            (WindowState::Unique(latest), Window::Unique(keys)) => unique(latest, keys, false, change, env),
            (WindowState::Unique(first), Window::FirstUnique(keys)) => unique(first, keys, true, change, env),
            (WindowState::Sorted(state), _) => state.update(plan, change, env),
            (WindowState::Conditional(state), Window::While(plan)) => state.update(plan, change, env),
            (WindowState::Batch(state), Window::Batch(plan)) => state.update(plan, change, env),
            (WindowState::Grouped(state), Window::Grouped(keys, inner)) => state.update(keys, inner, change, env),
            (WindowState::Combined(state), Window::Intersection(parts)) => state.intersect(parts, change, env),
            (WindowState::Combined(state), Window::Union(parts)) => state.unite(parts, change, env),
            (WindowState::Statistics(state), Window::Statistics(inner, plan)) => {
                state.update(inner.as_deref(), plan, change, env)
            }
            _ => Delta::default(),
        }
    }

    /// Fetches what events with these keys will change.
    pub fn prefetch_keys(&self, keys: &Keys<'_>) {
        match self {
            WindowState::Grouped(state) => state.prefetch_keys(keys),
            WindowState::Unique(held) => {
                for id in held.prefetch_keys(keys) {
                    prefetch::row(&held[id]);
                    held.prefetch_neighbours(id);
                }
            }
            _ => {}
        }
    }

    #[inline]
    pub fn deadline(&self, plan: &Window) -> i64 {
        match (self, plan) {
            (WindowState::Sliding(state), Window::Time(_) | Window::Accumulating(_)) => state.due,
            (WindowState::Sorted(state), Window::Expiring { .. }) => state.deadline(),
            (WindowState::Conditional(state), _) => state.unsettled.unwrap_or(NEVER),
            (WindowState::Batch(state), _) => state.deadline(),
            (WindowState::Grouped(state), _) => state.deadline(),
            (WindowState::Combined(state), Window::Intersection(parts) | Window::Union(parts)) => state.deadline(parts),
            (WindowState::Statistics(state), Window::Statistics(inner, plan)) => state.deadline(inner.as_deref(), plan),
            _ => NEVER,
        }
    }

    /// Acts on one deadline that has come. There may be more at the same instant.
    pub fn expire(&mut self, plan: &Window, env: &Env<'_>) -> Delta {
        match (self, plan) {
            (WindowState::Sliding(state), _) => state.expire(plan, env.world.now()),
            (WindowState::Sorted(state), _) => state.expire(env.world.now()),
            (WindowState::Conditional(state), Window::While(plan)) => {
                state.unsettled = None;
                state.update(plan, Delta::default(), env)
            }
            (WindowState::Batch(state), Window::Batch(plan)) => state.expire(plan, env),
            (WindowState::Grouped(state), Window::Grouped(_, inner)) => state.expire(inner, env),
            (WindowState::Combined(state), Window::Intersection(parts)) => state.expire(parts, false, env),
            (WindowState::Combined(state), Window::Union(parts)) => state.expire(parts, true, env),
            (WindowState::Statistics(state), Window::Statistics(inner, plan)) => {
                state.expire(inner.as_deref(), plan, env)
            }
            _ => Delta::default(),
        }
    }

    /// A variable that its condition reads has been set. As in Esper, that takes effect when the clock next moves.
    pub fn on_variable(&mut self, plan: &Window, now: i64) {
        match (self, plan) {
            (WindowState::Conditional(state), _) => state.unsettled = Some(now),
            (WindowState::Batch(state), Window::Batch(plan)) if plan.condition.is_some() => {
                state.open.unsettled = Some(now)
            }
            (WindowState::Grouped(state), Window::Grouped(_, inner)) => state.on_variable(inner, now),
            (WindowState::Combined(state), Window::Intersection(parts) | Window::Union(parts)) => {
                state.on_variable(parts, now)
            }
            (WindowState::Statistics(state), Window::Statistics(Some(inner), _)) => state.on_variable(inner, now),
            _ => {}
        }
    }

    /// What it holds while it releases a batch: that batch, and those that other groups have open.
    pub fn events_releasing(&self, batch: &[Value]) -> Vec<Value> {
        let WindowState::Grouped(state) = self else { return batch.to_vec() };
        let releases = |window: &WindowState| matches!((window, batch.first()), (WindowState::Batch(own), Some(first)) if own.released.oldest().is_some_and(|(oldest, _)| oldest.is(first)));
        if !state.windows().any(releases) {
            return batch.iter().chain(self.events()).cloned().collect();
        }
        state
            .windows()
            .flat_map(|window| if releases(window) { batch.to_vec() } else { window.events().cloned().collect() })
            .collect()
    }

    /// What it holds; for a batch window, the batch that is still open.
    pub fn events(&self) -> Box<dyn Iterator<Item = &Value> + '_> {
        match self {
            WindowState::Sliding(state) => Box::new(state.events.events()),
            WindowState::Unique(state) => Box::new(state.iter().map(|(_, event)| event)),
            WindowState::Sorted(state) => Box::new(state.events()),
            WindowState::Conditional(state) => Box::new(state.events.events()),
            WindowState::Batch(state) => Box::new(state.open.events.events()),
            WindowState::Grouped(state) => Box::new(state.windows().flat_map(WindowState::events)),
            WindowState::Combined(state) => Box::new(state.held.events()),
            WindowState::Statistics(state) => state.events(),
        }
    }

    /// The event whose place this one would take in a `unique` window.
    pub fn replaced_by(&self, plan: &Window, event: &Value, env: &Env<'_>) -> Option<Value> {
        let (WindowState::Unique(held), Window::Unique(keys) | Window::FirstUnique(keys)) = (self, plan) else {
            return None;
        };
        held.get(&env.on(from_ref(event)).tuple(keys)).cloned()
    }

    /// Whether a fresh window would behave as this one will, so that a group's can be freed.
    fn is_spent(&self, plan: &Window) -> bool {
        match (self, plan) {
            (_, Window::FirstTime(_) | Window::Batch(_) | Window::Statistics(..) | Window::While(_)) => false,
            (WindowState::Combined(state), Window::Intersection(parts) | Window::Union(parts)) => state.is_spent(parts),
            _ => self.events().next().is_none(),
        }
    }

    /// What a `prev` function means, for the event `current`.
    pub fn previous(
        &self,
        plan: &Window,
        kind: Previous,
        current: &Value,
        offset: usize,
        env: &Env<'_>,
    ) -> Option<Value> {
        fn pick<'a, I: Iterator<Item = &'a Value>, J: Iterator<Item = &'a Value>>(
            (kind, offset, count): (Previous, usize, usize),
            mut from_front: I,
            mut from_back: J,
        ) -> Option<Value> {
            match kind {
                Previous::FromNewest => from_front.nth(offset).cloned(),
                Previous::FromOldest => from_back.nth(offset).cloned(),
                Previous::Window => (count > 0).then(|| Value::list(from_front.cloned())),
                Previous::Count => Some(Value::Long(count as i64)),
            }
        }
        let queued = |events: &Queue<i64>| {
            pick((kind, offset, events.len()), events.newest_first().map(|(event, _)| event), events.events())
        };
        match (self, plan) {
            (WindowState::Sliding(state), _) => queued(&state.events),
            (WindowState::Conditional(state), _) => queued(&state.events),
            (WindowState::Sorted(state), _) => pick((kind, offset, state.len()), state.events(), state.events().rev()),
            (WindowState::Batch(state), _) if kind == Previous::FromNewest => state.released_before(current, offset),
            (WindowState::Batch(state), _) => queued(&state.released),
            (WindowState::Grouped(state), Window::Grouped(keys, inner)) => {
                state.window(&env.on(from_ref(current)).tuple(keys))?.previous(inner, kind, current, offset, env)
            }
            _ => None,
        }
    }
}

impl Sliding {
    /// Takes a change in, and with `timed` lets go what is due. The change becomes what came of that.
    #[inline]
    pub fn slide(&mut self, plan: &Window, change: &mut Delta, timed: bool, env: &Env<'_>) {
        if change.is_change() {
            self.update(plan, change, env);
        }
        if timed && self.due <= env.world.now() && matches!(plan, Window::Time(_) | Window::Accumulating(_)) {
            self.take_due(env.world.now(), change);
            self.reschedule(plan);
        }
    }

    #[inline]
    fn update(&mut self, plan: &Window, change: &mut Delta, env: &Env<'_>) {
        if !change.old.is_empty() {
            change.old.retain(|event| self.events.remove(event).is_some());
        }
        match plan {
            Window::Time(_) | Window::Accumulating(_) => {
                let due = self.period.after(env.world.now());
                for event in &change.new {
                    self.events.push(event.clone(), due);
                }
                // A plain time window's deadline is its oldest event's, which an arrival does not change.
                if self.due == NEVER || !change.old.is_empty() || matches!(plan, Window::Accumulating(_)) {
                    self.reschedule(plan);
                }
            }
            Window::ExternallyTimed { time, .. } => {
                let mut latest = None;
                change.new.retain(|event| {
                    let stamp = time.eval(&env.on(from_ref(event))).as_long();
                    latest = stamp.or(latest);
                    stamp.map(|stamp| self.events.push(event.clone(), self.period.after(stamp))).is_some()
                });
                latest.into_iter().for_each(|latest| self.take_due(latest, change));
            }
            Window::FirstLength(_) | Window::FirstTime(_) => change.new.retain(|event| {
                let open = self.events.len() < self.size && env.world.now() < self.due;
                open.then(|| self.events.push(event.clone(), NEVER)).is_some()
            }),
            _ => {
                change.new.iter().for_each(|event| _ = self.events.push(event.clone(), NEVER));
                while self.events.len() > self.size {
                    change.old.extend(self.events.pop().map(|(event, _)| event));
                }
            }
        }
    }

    #[inline]
    fn reschedule(&mut self, plan: &Window) {
        let deciding = if matches!(plan, Window::Accumulating(_)) {
            self.events.newest_first().next()
        } else {
            self.events.oldest()
        };
        self.due = deciding.map_or(NEVER, |&(_, due)| due);
    }

    fn take_due(&mut self, time: i64, change: &mut Delta) {
        while let Some(id) = self.events.first().filter(|&id| self.events[id].1 <= time) {
            change.old.extend(self.events.take(id).map(|(event, _)| event));
        }
    }

    fn expire(&mut self, plan: &Window, now: i64) -> Delta {
        let mut change = Delta { old: Vec::with_capacity(16), ..Delta::default() };
        self.take_due(now, &mut change);
        self.reschedule(plan);
        change
    }
}

/// It holds its events in the order of their arrival, as any index over them does.
fn unique(held: &mut Keyed<Value>, keys: &[Expr], keeps_first: bool, mut change: Delta, env: &Env<'_>) -> Delta {
    let key = |event: &Value| env.on(from_ref(event)).tuple(keys);
    if let ([new], [old]) = (&change.new[..], &change.old[..])
        && let Some(id) = held.find(&key(new)).filter(|&id| held[id].is(old))
    {
        held[id] = new.clone();
        held.move_to_back(id);
        return change;
    }
    change.old.retain(|event| {
        held.find(&key(event)).filter(|&id| held[id].is(event)).and_then(|id| held.remove(id)).is_some()
    });
    change.new.retain(|event| {
        let key = key(event);
        match held.find(&key) {
            Some(_) if keeps_first => return false,
            Some(id) => {
                change.old.push(std::mem::replace(&mut held[id], event.clone()));
                held.move_to_back(id);
            }
            None => _ = held.push(key, event.clone()),
        }
        true
    });
    change
}
