//! Turns a change of events into rows of output, for each of Esper's five kinds of query.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::engine::collections::{Id, Keyed, SortKey};
use crate::engine::commons::Cx;
use crate::engine::delta::{Delta, Events};
use crate::engine::groups::Groups;
use crate::expr::{Env, Value};
use crate::plan::model::{Feed, Origin, ResultKind as Kind, Results, Select};

/// A row of output that is not yet sorted.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::engine) struct Made {
    pub row: Value,
    order: SortKey,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Output {
    pub new: Vec<Made>,
    pub old: Vec<Made>,
}

/// Makes rows from the aggregates as they stand.
pub(in crate::engine) struct Maker<'a> {
    pub plan: &'a Results,
    pub groups: &'a Groups,
    pub env: &'a Env<'a>,
}

/// The points in the processing of a change at which a row may be made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Moment {
    /// Once for each group that it touches, before the aggregates change.
    Before,
    /// Once for each event, after they have.
    Arrived,
    Left,
    /// Once for each group, last.
    After,
}

impl Maker<'_> {
    /// The row for these events, unless `having` fails.
    #[inline]
    pub(super) fn row(&self, streams: &[Value], group: Option<Id>, inserting: bool) -> Option<Made> {
        self.groups.reading(&self.plan.aggregation, group, &Env { streams, inserting, ..*self.env }, |env| {
            make(self.plan, env)
        })
    }

    pub fn row_of(&self, streams: &[Value], key: &[Value], inserting: bool) -> Option<Made> {
        let env = Env { streams, inserting, ..*self.env };
        self.groups.reading_key(&self.plan.aggregation, key, self.groups.find(key), &env, |env| make(self.plan, env))
    }

    pub(super) fn passes_having(&self, streams: &[Value], group: Option<Id>, inserting: bool) -> bool {
        self.groups.reading(&self.plan.aggregation, group, &Env { streams, inserting, ..*self.env }, |env| {
            env.passes(&self.plan.having)
        })
    }

    /// The rows that stand for these events now, as a snapshot shows them.
    pub(super) fn standing(&self, events: &[Value], width: usize) -> Vec<Made> {
        let aggregation = &self.plan.aggregation;
        if self.plan.kind == Kind::RowForAll {
            return self.row_of(&[], &[], true).into_iter().collect();
        }
        let (mut seen, mut rows) = (Keyed::default(), Vec::new());
        for level in 0..aggregation.level_count() {
            for streams in events.chunks(width) {
                let key = aggregation.key(level, &self.env.on(streams));
                if self.plan.kind != Kind::RowPerGroup || seen.insert(key.clone(), ()).is_none() {
                    rows.extend(self.row_of(streams, &key, true));
                }
            }
        }
        rows
    }
}

#[inline]
pub(super) fn make(plan: &Results, env: &Env<'_>) -> Option<Made> {
    let order = || if plan.order.is_empty() { SortKey::default() } else { SortKey::of(&plan.order, env) };
    env.passes(&plan.having).then(|| Made { row: plan.row.eval(env), order: order() })
}

impl Select {
    /// Whether all the matches that one event or instant gives a pattern are one change, as they are in Esper when they are sorted or weeded.
    #[inline]
    pub(in crate::engine) fn gathers_matches(&self, feed: &Feed) -> bool {
        matches!(&feed.origin, Origin::Pattern(pattern) if pattern.suppress_overlapping || pattern.discard_partials || (self.rate.is_none() && !self.results.order.is_empty()))
    }
}

impl Kind {
    pub(super) fn is_grouped(self) -> bool {
        matches!(self, Kind::RowPerGroup | Kind::GroupedRowPerEvent)
    }

    #[inline]
    pub(super) fn is_per_event(self) -> bool {
        !matches!(self, Kind::RowForAll | Kind::RowPerGroup)
    }
}

/// Applies a change to the aggregates, calling `at` at each moment with the events and the group that it concerns.
#[inline]
pub(super) fn process(
    select: &Select,
    groups: &mut Groups,
    change: &Delta,
    cx: &mut Cx<'_>,
    mut at: impl FnMut(Moment, &Maker<'_>, &[Value], Option<Id>),
) {
    let (plan, width) = (&select.results, select.width());
    let (aggregation, arrivals) = (&plan.aggregation, change.new.len() / width);
    let count = arrivals + change.old.len() / width;
    let streams = |event: usize| match event.checked_sub(arrivals) {
        None => &change.new[event * width..][..width],
        Some(left) => change.old.get(left * width..(left + 1) * width).unwrap_or_default(),
    };
    let moment = |event: usize| if event < arrivals { Moment::Arrived } else { Moment::Left };
    if plan.kind == Kind::Plain {
        let maker = Maker { plan, groups, env: &cx.env() };
        return (0..count).for_each(|event| at(moment(event), &maker, streams(event), None));
    }
    if select.is_unidirectional() {
        *groups = Groups::default();
    }
    groups.forget_aged(aggregation, &cx.env());
    // The group of each event at each level, and each group that is touched with the last event that touches it.
    let (mut ids, mut touched) = (SmallVec::<[Id; 16]>::new(), SmallVec::<[(Id, usize); 16]>::new());
    for level in 0..aggregation.level_count() {
        for event in 0..if plan.kind == Kind::RowForAll { count.max(1) } else { count } {
            let id = groups.open(aggregation, aggregation.key(level, &cx.env().on(streams(event))));
            let place = &mut groups.group(id).touched;
            if *place == 0 {
                touched.push((id, event));
                *place = touched.len() as u32;
            }
            touched[*place as usize - 1].1 = event;
            ids.push(id);
        }
    }
    let maker = Maker { plan, groups, env: &cx.env() };
    touched.iter().for_each(|&(id, event)| at(Moment::Before, &maker, streams(event), Some(id)));
    if arrivals > 0 {
        groups.forget_emptied();
    }
    for event in 0..count {
        let env = Env { inserting: event < arrivals, ..cx.env().on(streams(event)) };
        (0..aggregation.level_count()).for_each(|level| {
            groups.group(ids[level * count + event]).apply(&aggregation.groupings[0], env.inserting, &env)
        });
        groups.apply_local(aggregation, env.inserting, &env);
        if let Some(table) = &plan.into_table {
            (0..aggregation.level_count()).for_each(|level| {
                cx.accumulate(table, aggregation.levels.get(level), streams(event), event < arrivals)
            });
        }
    }
    let maker = Maker { plan, groups, env: &cx.env() };
    for level in 0..aggregation.level_count() {
        (0..count).for_each(|event| at(moment(event), &maker, streams(event), Some(ids[level * count + event])));
    }
    touched.iter().for_each(|&(id, event)| at(Moment::After, &maker, streams(event), Some(id)));
    for &(id, _) in &touched {
        groups.note_activity(id, cx.now());
        groups.close(aggregation, id);
    }
}

impl Output {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.new.is_empty() && self.old.is_empty()
    }

    /// The rows that a change makes when nothing holds them back.
    #[inline]
    pub fn of_change(select: &Select, groups: &mut Groups, change: &Delta, cx: &mut Cx<'_>) -> Output {
        if select.is_by_group() && !change.forced {
            return Output::of_groups(&select.results, groups, change, cx);
        }
        Output::of_any_change(select, groups, change, cx)
    }

    /// [`process`] for a select that [is by group](Select::is_by_group).
    fn of_groups(plan: &Results, groups: &mut Groups, change: &Delta, cx: &Cx<'_>) -> Output {
        let (aggregation, mut env, mut output) = (&plan.aggregation, cx.env(), Output::default());
        let (grouping, mut touched) = (&aggregation.groupings[0], std::mem::take(&mut groups.touched));
        let event =
            |at: usize| std::slice::from_ref(change.new.get(at).unwrap_or_else(|| &change.old[at - change.new.len()]));
        if !change.new.is_empty() {
            groups.forget_emptied();
        }
        groups.open_all(grouping, change, env, &mut touched);
        for (at, &(id, _)) in touched.iter().enumerate() {
            (env.streams, env.inserting) = (event(at), at < change.new.len());
            groups.group(id).apply(grouping, env.inserting, &env);
        }
        env.inserting = true;
        for (at, &(id, _)) in touched.iter().enumerate().filter(|(_, (_, is_first))| *is_first) {
            env.streams = event(at);
            if let Some(made) = groups.reading(aggregation, Some(id), &env, |env| make(plan, env)) {
                output.new.push(made);
            }
            groups.close(aggregation, id);
        }
        touched.clear();
        groups.touched = touched;
        output
    }

    #[inline(never)]
    fn of_any_change(select: &Select, groups: &mut Groups, change: &Delta, cx: &mut Cx<'_>) -> Output {
        let (mut output, per_event, removes) =
            (Output::default(), select.results.kind.is_per_event(), select.results.removes);
        process(select, groups, change, cx, |moment, maker, streams, group| match (moment, per_event) {
            (Moment::Arrived, true) | (Moment::After, false) => output.new.extend(maker.row(streams, group, true)),
            (Moment::Left, true) | (Moment::Before, false) if removes => {
                output.old.extend(maker.row(streams, group, false))
            }
            _ => {}
        });
        output
    }

    /// A row that is taken back and given again, because columns that it does not show were revised, is no news.
    #[inline(never)]
    pub fn drop_unchanged(&mut self) {
        let mut leaving = foldhash::HashMap::<Value, (usize, usize)>::default();
        self.old.iter().for_each(|made| leaving.entry(made.row.clone()).or_default().0 += 1);
        self.new.retain(|made| {
            leaving.get_mut(&made.row).filter(|(old, paired)| paired < old).map(|(_, paired)| *paired += 1).is_none()
        });
        self.old.retain(|made| {
            leaving.get_mut(&made.row).filter(|(_, paired)| *paired > 0).map(|(_, paired)| *paired -= 1).is_none()
        });
    }

    pub fn append(&mut self, mut later: Output) {
        self.new.append(&mut later.new);
        self.old.append(&mut later.old);
    }
}

/// Sorts and limits the rows of the insert or the remove stream, and removes repeats.
#[inline]
pub(super) fn finished(mut made: Vec<Made>, plan: &Results, env: &Env<'_>) -> Events {
    if made.is_empty() {
        return Events::new();
    }
    let [offset, limit] =
        [&plan.offset, &plan.limit].map(|count| count.as_ref().and_then(|count| count.eval(env).as_index()));
    if !plan.order.is_empty() {
        made.sort_by(|a, b| a.order.cmp(&b.order));
    }
    let rows = made.into_iter().skip(offset.unwrap_or(0)).take(limit.unwrap_or(usize::MAX)).map(|made| made.row);
    if !plan.distinct {
        return rows.collect();
    }
    let mut seen = foldhash::HashSet::default();
    rows.filter(|row| seen.insert(row.clone())).collect()
}

/// The rows of a select that runs once over these events.
pub(in crate::engine) fn once(plan: &Results, events: &[Value], width: usize, env: &Env<'_>) -> Events {
    let mut groups = Groups::default();
    if plan.kind != Kind::Plain {
        events.chunks(width).for_each(|streams| groups.apply(&plan.aggregation, true, &env.on(streams)));
    }
    finished(Maker { plan, groups: &groups, env }.standing(events, width), plan, env)
}
