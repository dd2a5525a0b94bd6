//! Decides *what* a statement with an `output` clause keeps between outputs, and emits at each.

use serde::{Deserialize, Serialize};

use super::results::{Made, Maker, Moment, Output, process};
use crate::engine::collections::Keyed;
use crate::engine::commons::Cx;
use crate::engine::delta::{Delta, Events};
use crate::engine::groups::Groups;
use crate::epl::ast::Keep;
use crate::expr::{Tuple, Value};
use crate::plan::model::{ResultKind as Kind, Select};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Held {
    /// Changes that wait unprocessed, so that their expressions see the time of output.
    deferred: Vec<Delta>,
    rows: Output,
    /// For `output last`, each group's row on the insert and on the remove stream.
    latest: [Keyed<Made>; 2],
    /// An event of each group that has a row at the next output, and whether the group has made a row since the last.
    groups: Keyed<(Tuple, bool)>,
}

impl Select {
    /// Whether a group whose row fails `having` at the start of a period has no old row. The choice is Esper's.
    fn tries_one_old_row(&self, keep: Keep) -> bool {
        let (plan, is_rollup) = (&self.results, !self.results.aggregation.levels.is_empty());
        !plan.order.is_empty()
            || (plan.kind == Kind::RowPerGroup && keep == if is_rollup { Keep::All } else { Keep::Last })
    }

    /// A unidirectional join's aggregates last for one event, so `output last` cannot wait to read them.
    fn holds_rows_of_groups(&self, keep: Keep) -> bool {
        keep == Keep::Last && self.results.kind == Kind::RowPerGroup && self.is_unidirectional()
    }
}

impl Held {
    /// Lets a change reach the aggregates, and keeps no row of it.
    pub fn pass_over(&mut self, select: &Select, keep: Keep, groups: &mut Groups, change: &Delta, cx: &mut Cx<'_>) {
        let remembers = keep == Keep::Snapshot
            && select.results.kind == Kind::RowPerGroup
            && !cx.plan.feeds.iter().any(|feed| feed.keeps_events());
        process(select, groups, change, cx, |moment, maker, streams, group| {
            if let (Moment::Arrived, true, Some(id)) = (moment, remembers, group) {
                self.groups.insert(maker.groups.key(id).clone(), (streams.into(), false));
            }
        });
    }

    pub fn hold(&mut self, select: &Select, keep: Keep, groups: &mut Groups, change: Delta, cx: &mut Cx<'_>) {
        let (kind, removes) = (select.results.kind, select.results.removes);
        match (keep, kind) {
            (Keep::Snapshot, _) => return self.pass_over(select, keep, groups, &change, cx),
            (Keep::Default, _) | (Keep::All, Kind::Plain) => return self.deferred.push(change),
            (Keep::Last, Kind::Plain) if select.results.having.is_none() => {
                let last = self.deferred.pop().unwrap_or_default();
                let latest = |mut now: Events, before| {
                    if now.is_empty() { before } else { now.split_off(now.len() - select.width()) }
                };
                return self.deferred.push(Delta {
                    new: latest(change.new, last.new),
                    old: latest(change.old, last.old),
                    forced: false,
                });
            }
            (Keep::All, Kind::RowForAll | Kind::RowPerEvent) => {
                return self.rows.append(Output::of_change(select, groups, &change, cx));
            }
            _ => {}
        }
        let mut left = Keyed::default();
        process(select, groups, &change, cx, |moment, maker, streams, group| {
            let key = group.map(|id| maker.groups.key(id).clone()).unwrap_or_default();
            match (keep, kind.is_per_event(), moment) {
                // A group's old row is the first that passes `having`.
                (_, false, Moment::Before) => {
                    let id = self.groups.find_or_insert(key, || (streams.into(), false));
                    if let Some(old) =
                        (removes && !self.groups[id].1).then(|| maker.row(streams, group, false)).flatten()
                    {
                        self.rows.old.push(old);
                        self.groups[id].1 = true;
                    }
                    self.groups[id].1 |= select.tries_one_old_row(keep);
                }
                (_, false, Moment::After) if select.holds_rows_of_groups(keep) => match maker.row(streams, group, true)
                {
                    Some(row) => _ = self.latest[0].insert(key, row),
                    None => _ = self.latest[0].remove_key(&key),
                },
                (Keep::Last, true, Moment::Arrived | Moment::Left) if moment == Moment::Arrived || removes => {
                    let row = maker.row(streams, group, moment == Moment::Arrived);
                    row.into_iter()
                        .for_each(|row| _ = self.latest[usize::from(moment == Moment::Left)].insert(key.clone(), row));
                }
                (Keep::All, true, Moment::Arrived) => {
                    self.groups.insert(key, (streams.into(), true));
                    self.rows.new.extend(maker.row(streams, group, true));
                }
                (Keep::All, true, Moment::Left) => {
                    // As in Esper, departures repeat their group's row once, unless the output is sorted.
                    let repeats = maker.plan.order.is_empty() && left.insert(key.clone(), ()).is_none();
                    let id = self.groups.find_or_insert(key, || (streams.into(), false));
                    self.groups[id].1 |= repeats;
                    self.rows.new.extend(repeats.then(|| maker.row(&self.groups[id].0, group, true)).flatten());
                    self.rows.old.extend(removes.then(|| maker.row(streams, group, false)).flatten());
                }
                _ => {}
            }
        });
    }

    /// `contents` is what the streams hold, for a snapshot.
    pub fn release(
        &mut self,
        select: &Select,
        keep: Keep,
        groups: &mut Groups,
        contents: Option<Events>,
        cx: &mut Cx<'_>,
    ) -> Output {
        let (plan, mut output) = (&select.results, std::mem::take(&mut self.rows));

        for change in std::mem::take(&mut self.deferred) {
            output.append(Output::of_change(select, groups, &change, cx));
        }
        let maker = Maker { plan, groups, env: &cx.env() };
        // A rollup reports its levels in turn.
        let level = |key: &Tuple| key.last().filter(|_| !plan.aggregation.levels.is_empty()).and_then(Value::as_long);
        let of_groups = |held: &Keyed<(Tuple, bool)>, inserting: bool| {
            let mut due: Vec<_> =
                held.iter().filter(|(_, (_, changed))| !(*changed && plan.kind.is_per_event())).collect();
            due.sort_by_key(|(key, _)| level(key));
            due.into_iter().filter_map(|(key, (streams, _))| maker.row_of(streams, key, inserting)).collect::<Vec<_>>()
        };
        if !select.holds_rows_of_groups(keep) {
            output.new.extend(of_groups(&self.groups, true));
        }
        for (rows, latest) in [&mut output.new, &mut output.old].into_iter().zip(std::mem::take(&mut self.latest)) {
            let mut due: Vec<_> = latest.iter().collect();
            due.sort_by_key(|(key, _)| level(key));
            rows.extend(due.into_iter().map(|(_, row)| row.clone()));
        }
        match (keep, plan.kind) {
            (Keep::Snapshot, _) => output.new.extend(maker.standing(&contents.unwrap_or_default(), select.width())),
            (Keep::First, _) => {}
            (_, Kind::RowForAll) => {
                self.groups = Keyed::default();
                let repeats_old =
                    plan.removes && output.old.is_empty() && (output.new.is_empty() || keep != Keep::Default);
                output.new.extend(output.new.is_empty().then(|| maker.row_of(&[], &[], true)).flatten());
                output.old.extend(repeats_old.then(|| maker.row_of(&[], &[], false)).flatten());
            }
            (Keep::Last, _) => self.groups = Keyed::default(),
            (_, kind) => {
                let shows_old = plan.removes && kind == Kind::RowPerGroup;
                for (key, (streams, has_row)) in self.groups.entries_mut() {
                    *has_row =
                        shows_old && (select.tries_one_old_row(keep) || maker.row_of(streams, key, false).is_some());
                }
                self.rows.old = if shows_old { of_groups(&self.groups, false) } else { Vec::new() };
            }
        }
        output
    }
}
