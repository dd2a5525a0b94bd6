//! A select that only aggregates one window, and so keeps no events. For a sliding window it keeps, in two flat
//! queues, each event's group and the values that its aggregates read. For a batch it keeps one event of each group.

use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::results::{Made, Output, make};
use crate::engine::NEVER;
use crate::engine::collections::{Fifo, Id};
use crate::engine::commons::Cx;
use crate::engine::groups::Groups;
use crate::engine::spare::refill;
use crate::engine::window::{BatchClock, period_of, size_of};
use crate::expr::calendar::Period;
use crate::expr::{Env, Value};
use crate::plan::model::{Batch, ResultKind, Select, Window};

#[derive(Serialize, Deserialize)]
pub(super) struct Summary {
    window: Kept,
}

#[derive(Serialize, Deserialize)]
enum Kept {
    Sliding(Sliding),
    Tumbling(Tumbling),
}

#[derive(Default, Serialize, Deserialize)]
struct Sliding {
    size: usize,
    period: Option<Period>,
    /// When each event leaves, and its group unless it failed `where`.
    entries: Fifo<(i64, Option<Id>)>,
    /// The kept slots of each event in turn.
    values: Fifo<Value>,
    /// For each event that leaves at one instant, the place of its group's first.
    #[serde(skip)]
    firsts: Vec<u32>,
}

#[derive(Default, Serialize, Deserialize)]
struct Tumbling {
    clock: BatchClock,
    /// How many events the open batch has, and the one before it.
    counts: [usize; 2],
    /// The first event of each of their groups.
    open: Vec<(Id, Value)>,
    released: Vec<(Id, Value)>,
}

#[inline]
fn row_of(select: &Select, groups: &Groups, group: Option<Id>, env: &Env<'_>) -> Option<Made> {
    groups.reading(&select.results.aggregation, group, env, |env| make(&select.results, env))
}

/// How many slots an event that leaves has.
#[inline]
fn width_of(select: &Select) -> usize {
    select.summary.as_ref().map_or(0, |plan| plan.kept.len() + plan.keyed.len())
}

fn batch_of<'a>(cx: &Cx<'a>) -> Option<&'a Batch> {
    if let Some(Window::Batch(batch)) = &cx.plan.feeds[0].window { Some(batch) } else { None }
}

impl Summary {
    pub fn new(window: &Window, env: &Env<'_>) -> Summary {
        let window = match window {
            Window::Batch(batch) => {
                Kept::Tumbling(Tumbling { clock: BatchClock::new(batch, env), ..Tumbling::default() })
            }
            Window::Length(size) => Kept::Sliding(Sliding { size: size_of(size, env), ..Sliding::default() }),
            _ => {
                let period = if let Window::Time(period) = window { Some(period_of(period, env)) } else { None };
                Kept::Sliding(Sliding { size: usize::MAX, period, ..Sliding::default() })
            }
        };
        Summary { window }
    }

    #[inline]
    pub fn deadline(&self) -> i64 {
        match &self.window {
            Kept::Sliding(Sliding { period: None, .. }) => NEVER,
            Kept::Sliding(window) => window.entries.front().map_or(NEVER, |&(due, _)| due),
            Kept::Tumbling(window) => window.clock.deadline(),
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        if let Kept::Sliding(window) = &self.window {
            window.entries.prefetch_ends();
            window.values.prefetch_ends();
        }
    }

    #[inline]
    pub fn arrive(&mut self, event: &Value, select: &Select, groups: &mut Groups, cx: &Cx<'_>) -> Output {
        let (env, grouping) = (cx.env().on(from_ref(event)), &select.results.aggregation.groupings[0]);
        let group = env.passes(&select.condition).then(|| {
            groups.forget_emptied();
            let id = groups.open_for(grouping, &env);
            groups.group(id).apply(grouping, true, &env);
            id
        });
        match &mut self.window {
            Kept::Sliding(window) => window.arrive(select, groups, group, &env, cx),
            Kept::Tumbling(window) => {
                window.open.extend(group.filter(|&id| groups.group(id).is_alone()).map(|id| (id, event.clone())));
                window.counts[0] += 1;
                let is_full = batch_of(cx)
                    .is_some_and(|batch| window.clock.is_full_after_arrival(batch, window.counts[0], cx.now()));
                if is_full { window.release(select, groups, cx) } else { Output::default() }
            }
        }
    }

    /// The plan has gained or lost the slot of evidence, which comes last.
    pub fn refit(&mut self, kept: usize) {
        let Kept::Sliding(window) = &mut self.window else { return };
        let events = window.entries.iter().filter(|(_, group)| group.is_some()).count();
        let width = window.values.len().checked_div(events).unwrap_or(0);
        for _ in 0..events {
            let mut values = Vec::from_iter((0..width).filter_map(|_| window.values.pop_front()));
            values.resize(kept, Value::Null);
            values.into_iter().for_each(|value| window.values.push_back(value));
        }
    }

    /// Its deadline has come.
    pub fn expire(&mut self, select: &Select, groups: &mut Groups, cx: &Cx<'_>) -> Output {
        match &mut self.window {
            Kept::Sliding(window) => window.expire(select, groups, cx),
            Kept::Tumbling(window) => window.release(select, groups, cx),
        }
    }
}

impl Sliding {
    #[inline]
    fn arrive(
        &mut self,
        select: &Select,
        groups: &mut Groups,
        group: Option<Id>,
        env: &Env<'_>,
        cx: &Cx<'_>,
    ) -> Output {
        self.entries.push_back((self.period.map_or(NEVER, |period| period.after(cx.now())), group));
        if let (Some(_), Some(plan), [Value::Event(row)]) = (group, &select.summary, env.streams) {
            plan.kept.iter().for_each(|&slot| self.values.push_back(row[slot].clone()));
        }
        let (mut output, mut leaving) = (Output::default(), None);
        let left = (self.entries.len() > self.size)
            .then(|| self.pop(leaving.insert(cx.commons.leaving.take(width_of(select))), select, groups, cx))
            .flatten();
        if let Some(made) = group.and_then(|_| row_of(select, groups, group, env)) {
            output.new.push(made);
        }
        if let Some(leaving) = leaving {
            if let Some(id) = left.filter(|_| left != group) {
                output.new.extend(row_of(select, groups, left, &env.on(from_ref(&leaving))));
                groups.close(&select.results.aggregation, id);
            }
            cx.commons.leaving.give_back(width_of(select), leaving);
        }
        output
    }

    /// Takes the oldest event out of its group, which it gives, and puts the event together again in `leaving`.
    #[inline]
    fn pop(&mut self, leaving: &mut Value, select: &Select, groups: &mut Groups, cx: &Cx<'_>) -> Option<Id> {
        let (id, plan) = (self.entries.pop_front()?.1?, select.summary.as_ref()?);
        refill(leaving, width_of(select), |values| {
            plan.kept.iter().for_each(|&slot| values[slot] = self.values.pop_front().into());
            plan.keyed.iter().for_each(|&(slot, part)| values[slot] = groups.key(id)[part].clone());
        });
        let env = Env { inserting: false, ..cx.env().on(from_ref(leaving)) };
        groups.group(id).apply(&select.results.aggregation.groupings[0], false, &env);
        Some(id)
    }

    /// A group makes its row when the last of its due events has left. The rows go in the order of their first.
    fn expire(&mut self, select: &Select, groups: &mut Groups, cx: &Cx<'_>) -> Output {
        self.firsts.clear();
        // This tight loop also lets the processor fetch many groups at once.
        for (&(_, group), place) in self.entries.iter().take_while(|(due, _)| *due <= cx.now()).zip(0..) {
            let earlier =
                group.and_then(|id| std::mem::replace(&mut groups.group(id).touched, place + 1).checked_sub(1));
            self.firsts.push(earlier.map_or(place, |earlier| self.firsts[earlier as usize]));
        }
        let due = self.entries.iter().take(self.firsts.len()).filter_map(|&(_, group)| group);
        groups.prefetch_large(&select.results.aggregation, due);
        let next = self.entries.iter().skip(self.firsts.len()).take(self.firsts.len().min(64));
        next.filter_map(|&(_, group)| group).for_each(|id| groups.all().prefetch(id));
        let (mut rows, mut leaving) = (Vec::new(), cx.commons.leaving.take(width_of(select)));
        for place in 0..self.firsts.len() {
            let left = self.pop(&mut leaving, select, groups, cx);
            if let Some(id) = left.filter(|&id| groups.group(id).touched as usize == place + 1) {
                if let Some(made) = row_of(select, groups, Some(id), &cx.env().on(from_ref(&leaving))) {
                    rows.push((self.firsts[place], made));
                }
                groups.close(&select.results.aggregation, id);
            }
        }
        cx.commons.leaving.give_back(width_of(select), leaving);
        rows.sort_by_key(|&(first, _)| first);
        Output { new: rows.into_iter().map(|(_, made)| made).collect(), old: Vec::new() }
    }
}

impl Tumbling {
    /// The groups of the batch make their rows, and then those that only the batch before had.
    #[inline(never)]
    fn release(&mut self, select: &Select, groups: &mut Groups, cx: &Cx<'_>) -> Output {
        let Some(batch) = batch_of(cx) else { return Output::default() };
        let (env, keys) = (cx.env(), &select.results.aggregation.groupings[0].keys);
        let present = self.open.iter().map(|(id, event)| (Some(*id), event));
        let gone =
            self.released.iter().filter(|(_, event)| groups.find(&env.on(from_ref(event)).tuple(keys)).is_none());
        let all = present.chain(gone.map(|(_, event)| (None, event)));
        let mut rows: Vec<_> =
            all.filter_map(|(group, event)| row_of(select, groups, group, &env.on(from_ref(event)))).collect();
        let is_forced =
            batch.force_update && select.condition.is_none() && select.results.kind == ResultKind::RowForAll;
        if is_forced && self.open.is_empty() && self.released.is_empty() {
            rows.extend(row_of(select, groups, None, &env));
        }
        self.clock.restart(batch, self.counts != [0; 2], cx.now());
        (*groups, self.counts, self.released) =
            (Groups::default(), [0, self.counts[0]], std::mem::take(&mut self.open));
        Output { new: rows, old: Vec::new() }
    }
}
