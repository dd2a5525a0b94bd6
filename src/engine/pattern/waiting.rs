//! How a pattern's instances wait for events and for time.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Handle, Hit, Instance, Machine, Run, set_tag};
use crate::engine::NEVER;
use crate::engine::collections::{Chains, Id, Ring};
use crate::engine::commons::Cx;
use crate::engine::feed::{nested_events, project};
use crate::expr::schedule::Schedule;
use crate::expr::{Env, Input, Value};
use crate::plan::model::{Capture, Node, Pattern, Timer, Wait};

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

impl Timer {
    /// When it is next due. A schedule with no date of its own counts from `started`.
    pub(in crate::engine) fn due(&self, started: i64, env: &Env<'_>) -> Option<i64> {
        let now = env.world.now();
        match self {
            Timer::After(period) => period.eval(env).map(|period| period.after(now)),
            Timer::At(crontabs) => crontabs.iter().filter_map(|crontab| crontab.next(now, env)).min(),
            Timer::Schedule { iso: Some(iso), .. } => Schedule::parse(iso.eval(env).as_text()?)?.next(started, now),
            Timer::Schedule { date, period, repetitions, .. } => {
                let number = |expr: &Option<crate::expr::Expr>| expr.as_ref().and_then(|expr| expr.eval(env).as_long());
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
    fn is_fixed(&self) -> bool {
        matches!(self, Timer::After(period) if period.fixed().is_some_and(|period| period.months == 0))
    }
}

fn filter_of(plan: &Pattern, instance: &Instance) -> Option<usize> {
    if let Node::Wait(Wait { filter, .. }) = plan.nodes.get(instance.node as usize)? { *filter } else { None }
}

/// Side 0 of a filter's key is the event's; side 1 is the waiting instance's.
#[inline]
fn key_hash(waiting: &Chains, plan: &Pattern, filter: usize, side: usize, env: &Env<'_>) -> u32 {
    let key = &plan.filters[filter].key;
    let hash = if key.is_empty() { 0 } else { waiting.hash(key.iter().map(|pair| pair[side].eval(env))) };
    hash.wrapping_add(filter as u32)
}

impl Machine {
    /// Notes which instances an event satisfies. Nothing changes until every filter has been offered it.
    pub fn offer(&mut self, plan: &Pattern, filter: usize, event: Input<'_>, cx: &Cx<'_>) {
        self.run(plan, cx);
        let Some(waiting) = &self.waiting else { return };
        let (env, wanted) = (cx.env().reading(event), &plan.filters[filter]);
        let mut captured: SmallVec<[Value; 1]> = SmallVec::new();
        for id in waiting.ids(key_hash(waiting, plan, filter, 0, &env)) {
            let instance = &self.instances[id];
            if filter_of(plan, instance) != Some(filter) || !env.on(&instance.tags).passes(&wanted.condition) {
                continue;
            }
            if captured.is_empty() {
                let capture = |event: Input<'_>, how: Capture| match how {
                    Capture::Whole => cx.whole(event),
                    Capture::Projected(projection) => {
                        project(&cx.plan.projections[projection], &env.reading(event)).into()
                    }
                };
                if wanted.contained.is_empty() {
                    captured.extend(wanted.captures.iter().map(|&(_, how)| capture(event, how)));
                } else {
                    let nested = nested_events(&wanted.contained, event.to_row().into(), &env);
                    if nested.is_empty() {
                        return;
                    }
                    let all = |how| {
                        Value::list(
                            nested.iter().filter_map(Value::as_row).map(|nested| capture(Input::Row(nested), how)),
                        )
                    };
                    captured.extend(wanted.captures.iter().map(|&(_, how)| all(how)));
                }
            }
            let cancels = matches!(plan.nodes[instance.node as usize], Node::Wait(Wait { wants_timer: true, .. }));
            let mut tags = if cancels { SmallVec::new() } else { instance.tags.clone() };
            wanted.captures.iter().zip(&captured).for_each(|(&(tag, _), value)| set_tag(&mut tags, tag, value.clone()));
            self.hits.push(Hit { instance: Handle(id, instance.serial), tags, consume: wanted.consume });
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
        let Machine { instances, waiting: Some(waiting), .. } = self.machine else { return };
        waiting.insert(id, key_hash(waiting, self.plan, filter, 1, &self.cx.env().on(&instances[id].tags)));
    }

    /// Changes tags of an instance and of all below it, which may change the keys that they wait under.
    pub(super) fn retag(&mut self, id: Id, changes: &[(usize, Value)]) {
        let Machine { instances, waiting, .. } = self.machine;
        changes.iter().for_each(|(tag, value)| set_tag(&mut instances[id].tags, *tag, value.clone()));
        let children: Vec<_> = instances[id].children.ids(|child| instances[child].siblings.next).collect();
        if let (Some(waiting), Some(filter)) = (waiting, filter_of(self.plan, &instances[id])) {
            waiting.remove(id);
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
        if !timer.is_fixed() {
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
        let Machine { instances, waiting, .. } = self.machine;
        if let (Some(waiting), Some(_)) = (waiting, filter_of(self.plan, &instances[id])) {
            waiting.remove(id);
        }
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
