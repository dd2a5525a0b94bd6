//! How a pattern's instances wait for events and for time.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Claim, Handle, Hit, Instance, Machine, Run, Tags};
use crate::engine::NEVER;
use crate::engine::collections::prefetch::{self, Keys};
use crate::engine::collections::{Chains, Id, Ring, sortable};
use crate::engine::commons::Cx;
use crate::engine::feed::{nested_events, project};
use crate::expr::calendar::Duration;
use crate::expr::schedule::Schedule;
use crate::expr::{Env, Expr, Input, Value, World};
use crate::plan::model::{Capture, Node, Pairing, Pattern, PatternFilter, Range, Timer, Wait};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Timers {
    /// Timers of one fixed delay fall due in the order in which they were set: a queue for each such node,
    /// with the time of its first.
    queues: SmallVec<[(u32, i64, Ring); 1]>,
    others: BTreeSet<(i64, u64, Id)>,
}

impl Timers {
    #[inline]
    pub fn deadline(&self) -> i64 {
        let other = self.others.first().map_or(NEVER, |&(due, ..)| due);
        self.queues.iter().fold(other, |earliest, &(_, due, _)| earliest.min(due))
    }
}

/// Waiting instances by their filter, the value that its range tests, and their age.
#[derive(Default)]
pub(super) struct Ranged {
    order: BTreeMap<(usize, Value, u64), Id>,
    values: foldhash::HashMap<Id, Value>,
}

impl Ranged {
    fn between(&self, filter: usize, [low, high]: &[Option<Value>; 2]) -> impl Iterator<Item = Id> {
        let bounded = !low.as_ref().is_some_and(Value::is_null);
        let from = self.order.range((filter, low.clone().unwrap_or_default(), 0)..);
        from.take_while(move |((own, value, _), _)| {
            bounded && *own == filter && high.as_ref().is_none_or(|high| value <= high)
        })
        .map(|(_, &id)| id)
    }
}

impl PatternFilter {
    #[inline]
    fn indexed_range(&self) -> Option<&Range> {
        self.range.as_ref().filter(|_| self.key.is_empty())
    }
}

impl Timer {
    /// When it is next due. A schedule with no date of its own counts from `started`.
    pub(in crate::engine) fn due(&self, started: i64, env: &Env<'_>) -> Option<i64> {
        let now = env.world.now();
        match self {
            Timer::After(period) => period.eval(env).map(|period| period.after(now)),
            Timer::At(crontabs) => crontabs.iter().filter_map(|crontab| crontab.next(now, env)).min(),
            Timer::Schedule { iso: Some(iso), .. } => Schedule::parse(iso.eval(env).as_text()?)?.next(started, now),
            Timer::Schedule { date, period, repetitions, .. } => {
                let number = |expr: &Option<Expr>| expr.as_ref().and_then(|expr| expr.eval(env).as_long());
                Schedule {
                    date: number(date),
                    period: period.as_ref().and_then(|period| period.eval(env)),
                    repetitions: number(repetitions),
                }
                .next(started, now)
            }
        }
    }

    #[inline]
    pub(super) fn fixed_delay(&self) -> Option<i64> {
        match self {
            Timer::After(Duration { months: Expr::Const(Value::Long(0)), millis: Expr::Const(Value::Long(delay)) }) => {
                Some(*delay)
            }
            _ => None,
        }
    }
}

#[inline]
fn filter_of(plan: &Pattern, instance: &Instance) -> Option<usize> {
    if let Node::Wait(Wait { filter, .. }) = plan.nodes.get(instance.node as usize)? { *filter } else { None }
}

/// Side 0 of a filter's key is the event's; side 1 is the waiting instance's.
#[inline]
fn key_hash(waiting: &Chains, plan: &Pattern, filter: usize, side: usize, env: &Env<'_>) -> u32 {
    let key = &plan.filters[filter].key;
    let hash = if key.is_empty() { 0 } else { waiting.hash_of(key.iter().map(|pair| &pair[side]), env) };
    at_filter(hash, filter)
}

/// All filters share one index.
#[inline]
fn at_filter(key_hash: u32, filter: usize) -> u32 {
    key_hash.wrapping_add(filter as u32)
}

impl Machine {
    /// Fetches the instances that wait for these keys, the events that they hold, and the neighbours that their end changes.
    pub fn prefetch_keys(&self, filter: usize, keys: &Keys<'_>) {
        let Machine { instances, waiting: Some(waiting), .. } = self else { return };
        if !prefetch::outgrows_cache::<Instance>(instances.len()) {
            return;
        }
        let ids = waiting.prefetch_keys(keys, |hash| at_filter(hash, filter));
        ids.iter().for_each(|&id| instances.prefetch(id));
        for instance in ids.iter().filter_map(|&id| instances.get(id)) {
            instance.tags.iter().for_each(prefetch::row);
            instances.prefetch_linked(instance.siblings);
            if instance.due != NEVER {
                instances.prefetch_linked(instance.timer);
            }
        }
    }

    /// Notes which instances an event satisfies. Nothing changes until every filter has been offered it.
    pub fn offer(&mut self, plan: &Pattern, filter: usize, event: Input<'_>, cx: &Cx<'_>) {
        if self.waiting.is_none() {
            self.run(plan, cx);
        }
        let Some(waiting) = &self.waiting else { return };
        let (mut env, wanted) = (cx.env().reading(event), &plan.filters[filter]);
        let (first_hit, pairing) = (self.hits.len(), if wanted.cancels { Pairing::All } else { plan.pairing });
        let hash = key_hash(waiting, plan, filter, 0, &env);
        let bounds = wanted
            .indexed_range()
            .map(|range| [&range.low, &range.high].map(|bound| bound.as_ref().map(|bound| sortable(bound.eval(&env)))));
        let mut try_instance = |id: Id| {
            let instance = &self.instances[id];
            env.streams = &instance.tags;
            let Node::Wait(wait) = &plan.nodes[instance.node as usize] else { return false };
            let fits = wait.filter == Some(filter) && env.passes(&wanted.condition);
            if fits {
                // An event that cancels a wait passes no tags on.
                let tags = if wait.wants_timer { Tags::default() } else { instance.tags.clone() };
                self.hits.push(Hit {
                    instance: Handle(id, instance.serial),
                    tags,
                    consume: wanted.consume,
                    claim: Claim::Sure,
                });
            }
            fits
        };
        match bounds {
            None => _ = waiting.ids(hash).any(|id| try_instance(id) && pairing == Pairing::Chronicle),
            Some(bounds) => self
                .ranged
                .iter()
                .for_each(|ranged| ranged.between(filter, &bounds).for_each(|id| _ = try_instance(id))),
        }
        if let (Some(range), hits @ [_, _, ..]) = (&wanted.range, &mut self.hits[first_hit..]) {
            hits.sort_by_cached_key(|hit| range.value.eval(&cx.env().on(&self.instances[hit.instance.0].tags)));
        }
        if self.hits.len() == first_hit {
            return;
        }
        if pairing != Pairing::All {
            self.hits[first_hit..].sort_by_key(|hit| hit.instance.1);
        }
        match (pairing, &mut self.hits[first_hit..]) {
            (Pairing::Chronicle, [oldest, ..]) => {
                oldest.claim = Claim::Contested(filter);
                self.hits.truncate(first_hit + 1);
            }
            (Pairing::Recent, [older @ .., _]) => older.iter_mut().for_each(|hit| hit.claim = Claim::Displaced),
            _ => {}
        }
        let nested =
            (!wanted.contained.is_empty()).then(|| nested_events(&wanted.contained, event.to_row().into(), &env));
        if nested.as_ref().is_some_and(Vec::is_empty) {
            return self.hits.truncate(first_hit);
        }
        for &(tag, how) in &wanted.captures {
            let capture = |env: &Env<'_>| match how {
                Capture::Whole => cx.whole(env.input),
                Capture::Projected(projection) => project(&cx.plan.projections[projection], env).into(),
                Capture::Evidence => cx.evidence_of(env.input),
            };
            let captured = match nested.as_ref().filter(|_| !matches!(how, Capture::Evidence)) {
                None => capture(&env),
                Some(nested) => Value::list(
                    nested.iter().filter_map(Value::as_row).map(|row| capture(&env.reading(Input::Row(row)))),
                ),
            };
            let Some((last, others)) = self.hits[first_hit..].split_last_mut() else { return };
            others.iter_mut().for_each(|hit| hit.tags.set(tag, captured.clone()));
            last.tags.set(tag, captured);
        }
    }
}

impl Run<'_, '_> {
    pub(super) fn index_waiting(&mut self) {
        self.machine.waiting = Some(Chains::default());
        let instances = self.machine.instances.iter();
        let mut all: Vec<_> = instances
            .filter_map(|(id, instance)| Some((instance.serial, id, filter_of(self.plan, instance)?)))
            .collect();
        all.sort_unstable();
        all.into_iter().for_each(|(_, id, filter)| self.await_event(id, filter));
    }

    #[inline]
    pub(super) fn await_event(&mut self, id: Id, filter: usize) {
        let Machine { instances, waiting: Some(waiting), ranged, .. } = self.machine else { return };
        let env = self.cx.env().on(&instances[id].tags);
        let Some(range) = self.plan.filters[filter].indexed_range() else {
            return waiting.insert(id, key_hash(waiting, self.plan, filter, 1, &env));
        };
        let (ranged, value) = (ranged.get_or_insert_default(), sortable(range.value.eval(&env)));
        ranged.order.insert((filter, value.clone(), instances[id].serial), id);
        ranged.values.insert(id, value);
    }

    /// Gives the filter that the instance waited for.
    #[inline]
    fn ignore_events(&mut self, id: Id) -> Option<usize> {
        let Machine { instances, waiting, ranged, .. } = self.machine;
        let filter = filter_of(self.plan, &instances[id])?;
        match ranged.as_mut().and_then(|ranged| Some((ranged.values.remove(&id)?, ranged))) {
            Some((value, ranged)) => _ = ranged.order.remove(&(filter, value, instances[id].serial)),
            None => waiting.as_mut()?.remove(id),
        }
        Some(filter)
    }

    /// Changes tags of an instance and of all below it, which may change the keys that they wait under.
    pub(super) fn retag(&mut self, id: Id, changes: &[(usize, Value)]) {
        let instances = &mut self.machine.instances;
        changes.iter().for_each(|(tag, value)| instances[id].tags.set(*tag, value.clone()));
        let children: Vec<_> = instances[id].children.ids(|child| instances[child].siblings.next).collect();
        if let Some(filter) = self.ignore_events(id) {
            self.await_event(id, filter);
        }
        children.into_iter().for_each(|child| self.retag(child, changes));
    }

    #[inline]
    pub(super) fn await_time(&mut self, id: Id, timer: &Timer, due: i64) {
        let Machine { instances, timers, .. } = self.machine;
        let instance = &mut instances[id];
        instance.due = due;
        if due == NEVER {
            return;
        }
        if timer.fixed_delay().is_none() {
            timers.others.insert((due, instance.serial, id));
            return;
        }
        let at = timers.queues.iter().position(|&(node, ..)| node == instance.node).unwrap_or_else(|| {
            timers.queues.push((instance.node, NEVER, Ring::default()));
            timers.queues.len() - 1
        });
        let (_, first_due, queue) = &mut timers.queues[at];
        *first_due = due.min(*first_due);
        queue.push(id, instances, |instances, id| &mut instances[id].timer);
    }

    #[inline]
    pub(super) fn stop_waiting(&mut self, id: Id) {
        self.ignore_events(id);
        self.cancel_timer(id);
    }

    #[inline]
    pub(super) fn cancel_timer(&mut self, id: Id) {
        let Machine { instances, timers, .. } = self.machine;
        let instance = &mut instances[id];
        let due = std::mem::replace(&mut instance.due, NEVER);
        if due == NEVER {
            return;
        }
        let Some((_, first_due, queue)) = timers.queues.iter_mut().find(|(node, ..)| *node == instance.node) else {
            timers.others.remove(&(due, instance.serial, id));
            return;
        };
        let was_first = queue.first() == Some(id);
        queue.remove(id, instances, |instances, id| &mut instances[id].timer);
        if was_first {
            *first_due = queue.first().map_or(NEVER, |first| instances[first].due);
        }
    }

    /// Of the instances whose time has come, the one that was made first.
    pub(super) fn next_due(&mut self) -> Option<Id> {
        let Machine { instances, timers, .. } = &*self.machine;
        let now = self.cx.now();
        let queued = timers.queues.iter().filter(|&&(_, due, _)| due <= now).filter_map(|(.., queue)| queue.first());
        let other = timers.others.first().filter(|&&(due, ..)| due <= now).map(|&(.., id)| id);
        let id = queued.chain(other).min_by_key(|&id| instances[id].serial)?;
        self.cancel_timer(id);
        Some(id)
    }
}
