//! What an `on` statement does with one triggering event.

use super::commons::Cx;
use super::delta::{Delta, Events};
use super::feed::nested_events;
use super::outbox::Kind;
use super::select::once;
use crate::expr::{Row, Tuple, Value, World};
use crate::plan::catalog::Space;
use crate::plan::model::{Action, Assignment, Branch, Clause, InsertTarget, Report, Rows, Trigger};

pub(super) fn fire(plan: &Trigger, event: Value, cx: &mut Cx<'_>) {
    let mut streams = [Value::Null, event, Value::Null];
    match plan {
        Trigger::Select { rows, results, insert, delete } => {
            let found = matching(rows, &streams, cx);
            let pairs: Events = found.iter().flat_map(|row| [row.clone(), streams[1].clone()]).collect();
            let mut selected = once(results, &pairs, 2, &cx.env());
            // An aggregate of no rows has not seen the trigger.
            add_trigger(&mut selected, &streams[1], cx);
            cx.report(Kind::Insert, &selected);
            insert.iter().for_each(|insert| selected.iter().for_each(|row| cx.insert(insert, row)));
            if *delete {
                let mut change = Delta::default();
                found.into_iter().for_each(|row| replace(rows.store, row, None, &[], &mut change, cx));
                commit(rows.store, change, cx);
            }
        }
        Trigger::Switch(switch) => cx.commons.switches.push_back((switch.statement.text.as_str().into(), switch.on)),
        Trigger::Merge { rows, clauses, report } => {
            let mut change = Delta::default();
            let found = if clauses.iter().all(|clause| clause.matched.is_none()) {
                Tuple::new()
            } else {
                matching(rows, &streams, cx)
            };
            if found.is_empty() {
                merge(rows.store, clauses, &mut streams, &mut change, cx);
            }
            for row in found {
                (streams[0], streams[2]) = (row.clone(), row);
                merge(rows.store, clauses, &mut streams, &mut change, cx);
            }
            cx.report(Kind::Insert, &change.new);
            let mut shown = cx.plan.evidence.map(|_| change.old.clone());
            shown.iter_mut().for_each(|rows| add_trigger(rows, &streams[1], cx));
            let kind = if *report == Report::Deleted { Kind::Insert } else { Kind::Remove };
            cx.report(kind, shown.as_ref().unwrap_or(&change.old));
            commit(rows.store, change, cx);
        }
        Trigger::Set(assignments) => {
            cx.assign(assignments, &streams);
            if let Some(shape) = cx.commons.outbox.shape(cx.statement) {
                let id = |name: &String| cx.commons.catalog.find(Space::Variable, name);
                let values = shape.fields.iter().map(|name| id(name).map(|id| cx.variable(id)).into());
                let row = cx.traced(Row::new(&shape, values).into(), &streams);
                cx.report(Kind::Insert, [&row]);
            }
        }
        Trigger::Split { branches, all, unclaimed } => {
            let mut claimed = false;
            for branch in branches {
                claimed |= (*all || !claimed) && take_branch(branch, &mut streams, cx);
            }
            if !claimed {
                let row = cx.traced(unclaimed.eval(&cx.env().on(&streams)), &streams[1..]);
                cx.report(Kind::Insert, [&row]);
            }
        }
    }
}

#[inline]
fn add_trigger(rows: &mut [Value], trigger: &Value, cx: &Cx<'_>) {
    if let Some(limit) = cx.plan.traced {
        rows.iter_mut().for_each(|row| *row = cx.add_evidence(row, std::slice::from_ref(trigger), limit));
    }
}

fn take_branch(branch: &Branch, streams: &mut [Value; 3], cx: &mut Cx<'_>) -> bool {
    let nested = match branch.contained.is_empty() {
        true => vec![Value::Null],
        false => nested_events(&branch.contained, branch.parent.eval(&cx.env().on(streams)), &cx.env()),
    };
    let mut taken = false;
    for event in nested {
        streams[0] = event;
        if cx.env().on(streams).passes(&branch.condition) {
            let row = cx.traced(branch.row.eval(&cx.env().on(streams)), &streams[1..]);
            cx.insert(&branch.insert, &row);
            taken = true;
        }
    }
    taken
}

fn matching(plan: &Rows, streams: &[Value; 3], cx: &Cx<'_>) -> Tuple {
    let (mut found, mut pair) = (Tuple::new(), [Value::Null, streams[1].clone()]);
    cx.search_store(plan.store, &None, &plan.lookup, None, &cx.env().on(streams), &mut |row| {
        pair[0] = row.clone();
        if cx.env().on(&pair).passes(&plan.condition) {
            found.push(std::mem::take(&mut pair[0]));
        }
        true
    });
    found
}

/// A copy of the row in stream 0 with each assignment made in turn.
fn update(assignments: &[Assignment], streams: &mut [Value], cx: &Cx<'_>) {
    for Assignment { field, value } in assignments {
        let Some((row, at)) = streams[0].as_row().and_then(|row| Some((row, row.shape()?.position(field)?))) else {
            continue;
        };
        streams[0] = row.with(at, value.eval(&cx.env().on(streams))).into();
    }
}

/// Runs the first clause that applies to the row in stream 0, or to there being none.
fn merge(store: usize, clauses: &[Clause], streams: &mut [Value; 3], change: &mut Delta, cx: &mut Cx<'_>) {
    let matched = !streams[0].is_null();
    let applies = |clause: &&Clause| {
        clause.matched.is_none_or(|wanted| wanted == matched) && cx.env().on(streams).passes(&clause.condition)
    };
    let Some(clause) = clauses.iter().find(applies) else { return };
    let (mut updated, mut deleted, mut reset) = (false, false, Vec::new());
    for (action, guard) in &clause.actions {
        if !cx.env().on(streams).passes(guard) {
            continue;
        }
        match action {
            Action::Insert(insert, row) => {
                let row = cx.traced(row.eval(&cx.env().on(streams)), streams);
                match (
                    insert.target == InsertTarget::Store(store),
                    cx.commons.catalog.stores[store].table().is_some(),
                    row.as_row(),
                ) {
                    (true, true, Some(event)) => {
                        change.new.extend(cx.insert_in_table(store, event).map(|_| row.clone()))
                    }
                    (true, false, Some(event)) => change.new.extend(
                        cx.admits(store, &row, &change.old)
                            .then(|| if event.is_shared() { event.copy() } else { event.clone() }.into()),
                    ),
                    _ => cx.insert(insert, &row),
                }
            }
            Action::Update(assignments) => {
                update(assignments, streams, cx);
                updated = true;
            }
            Action::Reset(aggregates) => reset.extend(aggregates),
            Action::Set(assignments) => cx.assign(assignments, streams),
            Action::Delete => deleted = true,
        }
    }
    if updated || deleted {
        let new = streams[0]
            .as_row()
            .filter(|_| !deleted)
            .map(|row| if streams[2].as_row().is_some_and(|old| old.is(row)) { row.copy() } else { row.clone() });
        let new = new.map(|row| cx.traced(row.into(), streams));
        replace(store, std::mem::take(&mut streams[2]), new, &reset, change, cx);
    }
}

/// A table changes at once. A named window's changes are gathered, so that its consumers see them as one.
fn replace(store: usize, old: Value, new: Option<Value>, reset: &[usize], change: &mut Delta, cx: &mut Cx<'_>) {
    let done = match cx.commons.catalog.stores[store].table() {
        Some(_) => cx.change_table(store, &old, new.as_ref(), reset),
        None => new.as_ref().is_none_or(|new| cx.admits(store, new, std::slice::from_ref(&old))),
    };
    if done {
        change.old.push(old);
        change.new.extend(new);
    }
}

fn commit(store: usize, change: Delta, cx: &mut Cx<'_>) {
    if change.is_change() && cx.commons.catalog.stores[store].table().is_none() {
        cx.change_window(store, change);
    }
}
