//! The aggregates of each group. A group is freed when its last event has left.

use std::slice::from_ref;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::accumulator::Accumulator;
use super::collections::prefetch::{AHEAD, Ahead};
use super::collections::{Id, Keyed};
use super::delta::Delta;
use crate::expr::{Aggregates, Env, Tuple, Value};
use crate::plan::model::{Aggregate, AggregateFunction as F, Aggregation, Grouping, Reclaim, Slot};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Groups {
    /// With a rollup, a key ends with the number of its level.
    main: Keyed<Group>,
    /// One for each `group_by:` argument.
    local: Vec<Keyed<Group>>,
    /// Groups with no events that still have something to say, such as a `maxever`. The next arrival frees them.
    emptied: Vec<Id>,
    ages: Option<Box<Ages>>,
    /// A spare buffer: the group of each event of a change, and whether it is that group's first.
    #[serde(skip)]
    pub touched: Vec<(Id, bool)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Group {
    events: u64,
    accumulators: SmallVec<[Accumulator; 2]>,
    /// While a change is processed: its place, from 1, among the groups that the change touches.
    #[serde(skip)]
    pub touched: u32,
}

/// For groups that are freed by age: when each last had an event, oldest first, and when they are next checked.
#[derive(Default, Serialize, Deserialize)]
struct Ages {
    latest: Keyed<i64>,
    next_check: Option<i64>,
}

impl Group {
    fn new(plan: &Grouping) -> Group {
        Group { events: 0, accumulators: plan.aggregates.iter().map(|_| Accumulator::Empty).collect(), touched: 0 }
    }

    /// Whether it has just one event.
    pub fn is_alone(&self) -> bool {
        self.events == 1
    }

    #[inline(always)]
    pub fn apply(&mut self, plan: &Grouping, entering: bool, env: &Env<'_>) {
        self.events = if entering { self.events + 1 } else { self.events.saturating_sub(1) };
        for (state, aggregate) in self.accumulators.iter_mut().zip(&plan.aggregates) {
            state.apply(aggregate, entering, env);
        }
    }
}

impl Aggregation {
    pub(super) fn level_count(&self) -> usize {
        self.levels.len().max(1)
    }

    /// The key of the event's group at one level.
    #[inline]
    pub(super) fn key(&self, level: usize, env: &Env<'_>) -> Tuple {
        let keys = &self.groupings[0].keys;
        let Some(kept) = self.levels.get(level) else { return env.tuple(keys) };
        keys.iter()
            .zip(kept)
            .map(|(key, kept)| kept.then(|| key.eval(env)).into())
            .chain([Value::Int(level as i32)])
            .collect()
    }
}

impl Groups {
    #[inline]
    pub fn all(&self) -> &Keyed<Group> {
        &self.main
    }

    /// Fetches the aggregates that these groups keep apart from themselves.
    #[inline]
    pub fn prefetch_large(&self, plan: &Aggregation, ids: impl Iterator<Item = Id>) {
        let is_sum = |it: &Aggregate| {
            !it.distinct
                && matches!(it.function, F::Count | F::SumInt | F::SumLong | F::SumFloat | F::SumDouble | F::Average)
        };
        if self.main.outgrows_cache() && !plan.groupings[0].aggregates.iter().all(is_sum) {
            let ids = Ahead::from_iter(ids.take(AHEAD));
            let accumulators = || ids.iter().flat_map(|&id| &self.main[id].accumulators);
            accumulators().for_each(Accumulator::prefetch);
            accumulators().for_each(Accumulator::prefetch_values);
        }
    }

    pub fn find(&self, key: &[Value]) -> Option<Id> {
        self.main.find(key)
    }

    #[inline]
    pub fn open(&mut self, plan: &Aggregation, key: Tuple) -> Id {
        self.main.find_or_insert(key, || Group::new(&plan.groupings[0]))
    }

    /// Puts the group of each event in `touched`, with whether the event is its first.
    #[inline]
    pub fn open_all(&mut self, plan: &Grouping, change: &Delta, env: Env<'_>, touched: &mut Vec<(Id, bool)>) {
        for event in change.new.iter().chain(&change.old) {
            let id = self.open_for(plan, &env.on(from_ref(event)));
            touched.push((id, std::mem::replace(&mut self.main[id].touched, 1) == 0));
        }
    }

    /// The group of the event in `env`.
    #[inline]
    pub fn open_for(&mut self, plan: &Grouping, env: &Env<'_>) -> Id {
        self.main.find_or_insert_by(&plan.keys, env, || Group::new(plan))
    }

    #[inline]
    pub fn group(&mut self, id: Id) -> &mut Group {
        &mut self.main[id]
    }

    pub fn key(&self, id: Id) -> &Tuple {
        self.main.key(id)
    }

    /// Ends a change's use of a group. The one group of a statement without `group by` is never freed.
    #[inline]
    pub fn close(&mut self, plan: &Aggregation, id: Id) {
        let group = &mut self.main[id];
        group.touched = 0;
        if group.events == 0 {
            self.release(plan, id);
        }
    }

    #[inline(never)]
    fn release(&mut self, plan: &Aggregation, id: Id) {
        let level = self.main.key(id).last().and_then(Value::as_index).and_then(|level| plan.levels.get(level));
        let is_grand_total = level.is_some_and(|kept| !kept.contains(&true));
        if is_grand_total || matches!(plan.reclaim, Reclaim::Never) {
            return;
        }
        if plan.groupings[0].aggregates.iter().any(Aggregate::outlives_events) {
            self.emptied.push(id);
        } else if !self.main.key(id).is_empty() {
            self.main.remove(id);
        }
    }

    /// Frees the groups that have been idle for too long, if it is time to look.
    pub fn forget_aged(&mut self, plan: &Aggregation, env: &Env<'_>) {
        let Reclaim::Aged { age, every } = &plan.reclaim else { return };
        let (ages, now) = (self.ages.get_or_insert_default(), env.world.now());
        let Some((age, every)) = age.eval(env).zip(every.eval(env)) else { return };
        if ages.next_check.is_some_and(|next| now < next) {
            return;
        }
        ages.next_check = Some(every.after(now));
        let is_idle = |latest: &i64| age.after(*latest) < now;
        ages.latest.iter().take_while(|(_, latest)| is_idle(latest)).for_each(|(key, _)| _ = self.main.remove_key(key));
        ages.latest.remove_oldest_while(is_idle);
    }

    pub fn note_activity(&mut self, id: Id, now: i64) {
        if let Some(ages) = &mut self.ages {
            ages.latest.remove_key(self.main.key(id));
            ages.latest.insert(self.main.key(id).clone(), now);
        }
    }

    /// The plan has gained or lost the aggregates of evidence, which come last.
    pub fn refit(&mut self, plan: &Aggregation) {
        for (groups, grouping) in std::iter::once(&mut self.main).chain(&mut self.local).zip(&plan.groupings) {
            for (_, group) in groups.entries_mut() {
                group.accumulators.resize_with(grouping.aggregates.len(), Accumulator::default);
            }
        }
    }

    /// Called before an event arrives.
    #[inline]
    pub fn forget_emptied(&mut self) {
        while let Some(id) = self.emptied.pop() {
            match self.main.get_mut(id) {
                Some((key, group)) if group.events > 0 || key.is_empty() => {}
                Some((_, group)) if group.touched > 0 => group.accumulators.fill_with(Accumulator::default),
                _ => _ = self.main.remove(id),
            }
        }
    }

    #[inline]
    pub fn apply_local(&mut self, plan: &Aggregation, entering: bool, env: &Env<'_>) {
        for (at, grouping) in plan.groupings.iter().skip(1).enumerate() {
            self.local.resize_with(plan.groupings.len() - 1, Keyed::default);
            let groups = &mut self.local[at];
            let id = groups.find_or_insert(env.tuple(&grouping.keys), || Group::new(grouping));
            groups[id].apply(grouping, entering, env);
            if groups[id].events == 0 && !grouping.keys.is_empty() {
                groups.remove(id);
            }
        }
    }

    /// Counts one event in or out of all its groups.
    pub fn apply(&mut self, plan: &Aggregation, entering: bool, env: &Env<'_>) {
        if entering {
            self.forget_emptied();
        }
        for level in 0..plan.level_count() {
            let id = self.open(plan, plan.key(level, env));
            self.main[id].apply(&plan.groupings[0], entering, env);
            self.close(plan, id);
        }
        self.apply_local(plan, entering, env);
    }

    /// Evaluates with the aggregates of a group, or with those of no events.
    #[inline]
    pub fn reading<T>(
        &self,
        plan: &Aggregation,
        group: Option<Id>,
        env: &Env<'_>,
        read: impl FnOnce(&Env<'_>) -> T,
    ) -> T {
        // Only a rollup reads its key.
        let key = group.filter(|_| !plan.levels.is_empty()).map_or(&[][..], |id| self.main.key(id));
        self.reading_key(plan, key, group, env, read)
    }

    #[inline]
    pub fn reading_key<T>(
        &self,
        plan: &Aggregation,
        key: &[Value],
        group: Option<Id>,
        env: &Env<'_>,
        read: impl FnOnce(&Env<'_>) -> T,
    ) -> T {
        let reader = Reader { plan, groups: self, key, group: group.map(|id| &self.main[id]) };
        read(&Env { aggregates: Some(&reader), ..*env })
    }
}

struct Reader<'a> {
    plan: &'a Aggregation,
    groups: &'a Groups,
    key: &'a [Value],
    group: Option<&'a Group>,
}

impl Aggregates for Reader<'_> {
    fn value(&self, slot: usize, env: &Env<'_>) -> Value {
        if let (Some(Slot::Aggregate { grouping: 0, index, pick }), Some(group)) =
            (self.plan.slots.get(slot), self.group)
        {
            return group.accumulators[*index].value(&self.plan.groupings[0].aggregates[*index], pick, env);
        }
        self.value_rarer(slot, env)
    }
}

impl Reader<'_> {
    #[inline(never)]
    fn value_rarer(&self, slot: usize, env: &Env<'_>) -> Value {
        match self.plan.slots.get(slot) {
            Some(Slot::Aggregate { grouping, index, pick }) => {
                let plan = &self.plan.groupings[*grouping];
                let group = match grouping.checked_sub(1) {
                    None => self.group,
                    Some(local) => self.groups.local.get(local).and_then(|groups| groups.get(&env.tuple(&plan.keys))),
                };
                group.and_then(|group| group.accumulators.get(*index)).unwrap_or(&Accumulator::Empty).value(
                    &plan.aggregates[*index],
                    pick,
                    env,
                )
            }
            Some(Slot::Key(key)) => self.key.get(*key).cloned().into(),
            Some(Slot::RolledUp(key)) => {
                let level = self.key.last().and_then(Value::as_index).and_then(|level| self.plan.levels.get(level));
                level.map(|kept| i32::from(!kept[*key])).into()
            }
            None => Value::Null,
        }
    }
}
