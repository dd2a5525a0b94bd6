//! One stream of a statement at run time: it filters events, keeps what is needed of them, and passes them through
//! its window.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::NEVER;
use super::collections::{Identity, Queue};
use super::commons::Cx;
use super::delta::{Delta, Events};
use super::pattern::{Machine, Tags};
use super::spare::refill;
use super::window::WindowState;
use crate::expr::operators::parse;
use crate::expr::{Env, Expr, Input, Row, Tuple, Type, Value};
use crate::plan::model::{Body, Contained, Extract, Feed, Origin, Plan, Projection};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct FeedState {
    pub window: Option<WindowState>,
    machine: Option<Box<Machine>>,
    /// For each row of a named window, the rows that were made of it, which leave when it does.
    mirror: Option<Box<Queue<Events>>>,
    /// For each `prior`, the values that it has yet to hand on.
    priors: Vec<VecDeque<Value>>,
    #[serde(skip)]
    inbox: Delta,
}

/// The row that a statement keeps of the arriving event, unless its regex does not match.
#[inline]
pub(super) fn project(plan: &Projection, env: &Env<'_>) -> Option<Row> {
    match &plan.extract {
        None => Some(Row::bare(plan.slots.iter().map(|slot| slot.eval(env)))),
        Some(extract) => project_groups(plan, extract, env),
    }
}

/// Writes the event in `env` over `row`, if it passes the filter of the statement's only stream.
#[inline]
pub(super) fn project_in_place(plan: &Plan, env: &Env<'_>, row: &mut Value) -> bool {
    let projection = &plan.projections[plan.feeds[0].projection];
    if !env.passes(&plan.feeds[0].condition) {
        return false;
    }
    if projection.extract.is_some() {
        *row = project(projection, env).into();
        return !row.is_null();
    }
    refill(row, projection.slots.len(), |values| {
        values.iter_mut().zip(&projection.slots).for_each(|(value, slot)| *value = slot.eval(env))
    });
    true
}

#[inline(never)]
fn project_groups(plan: &Projection, extract: &Extract, env: &Env<'_>) -> Option<Row> {
    let groups = extract.text.with_text(env, |text| {
        extract.regex.search(text, 0, |group| {
            let value = |(number, ty): &(usize, Type)| match (group(*number).map(|range| &text[range]), ty) {
                (Some(found), Type::Text) => Value::text(found),
                (found, _) => found.and_then(|found| parse(found, ty)).into(),
            };
            extract.groups.iter().map(value).collect::<smallvec::SmallVec<[Value; 6]>>()
        })
    })??;
    Some(Row::bare(plan.slots.iter().map(|slot| slot.eval(&env.on(&groups)))))
}

pub(super) fn nested_events(steps: &[Contained], event: Value, env: &Env<'_>) -> Vec<Value> {
    fn descend(steps: &[Contained], path: &mut Tuple, env: &Env<'_>, found: &mut Vec<Value>) {
        let Some((step, deeper)) = steps.split_first() else { return };
        let events = step.events.eval(&env.on(path));
        for event in events.as_list().unwrap_or(std::slice::from_ref(&events)).iter().filter(|event| !event.is_null()) {
            path.push(event.clone());
            if env.on(path).passes(&step.condition) {
                found.extend(deeper.is_empty().then(|| step.row.eval(&env.on(path))));
                descend(deeper, path, env, found);
            }
            path.pop();
        }
    }
    let mut found = Vec::new();
    descend(steps, &mut [event].into_iter().collect(), env, &mut found);
    found
}

impl FeedState {
    /// A feed whose statement has no use for the remove stream does not mirror a named window.
    pub fn new(plan: &Feed, wants_removes: bool, cx: &Cx<'_>) -> FeedState {
        let is_summarised = matches!(&cx.plan.body, Body::Select(select) if select.summary.is_some());
        let mut state = FeedState {
            window: plan.window.as_ref().filter(|_| !is_summarised).map(|window| WindowState::new(window, &cx.env())),
            ..FeedState::default()
        };
        match &plan.origin {
            Origin::Pattern(pattern) => _ = state.machine.insert(Box::default()).start(pattern, 0, Tags::default(), cx),
            Origin::Changes(store) if wants_removes || matches!(cx.plan.body, Body::Select(_)) => {
                state.mirror = wants_removes.then(Box::default);
                let held = cx
                    .store(*store)
                    .map(|found| found.released(&cx.commons.catalog.stores[*store]))
                    .unwrap_or_default();
                state.accept_changes(plan, &Delta { new: held, ..Delta::default() }, cx);
            }
            _ => {}
        }
        state
    }

    #[inline]
    pub fn machine(&self) -> Option<&Machine> {
        self.machine.as_deref()
    }

    /// Takes an event that has passed the port's conditions.
    #[inline]
    pub fn accept(&mut self, plan: &Feed, filter: usize, event: Input<'_>, cx: &Cx<'_>) {
        if let (Origin::Pattern(pattern), Some(machine)) = (&plan.origin, &mut self.machine) {
            return machine.offer(pattern, filter, event, cx);
        }
        let env = cx.env().reading(event);
        if !env.passes(&plan.condition) {
            return;
        }
        if plan.contained.is_empty() {
            return self.admit(plan, &env, cx);
        }
        self.admit_nested(plan, env, cx);
    }

    #[inline(never)]
    fn admit_nested(&mut self, plan: &Feed, env: Env<'_>, cx: &Cx<'_>) {
        let event = Value::from(env.input.to_row());
        // As in Esper, an empty array still counts as a change, unless there is a select in the brackets.
        if let [only @ Contained { row: Expr::Stream(_), .. }] = &plan.contained[..] {
            self.inbox.forced |= !only.events.eval(&env.on(std::slice::from_ref(&event))).is_null();
        }
        for nested in nested_events(&plan.contained, event, &env).iter().filter_map(Value::as_row) {
            let traced = cx.plan.traced.map(|_| nested.with_evidence(cx.evidence_of(env.input)));
            self.admit(plan, &env.reading(Input::Row(traced.as_ref().unwrap_or(nested))), cx);
        }
    }

    #[inline]
    fn admit(&mut self, plan: &Feed, env: &Env<'_>, cx: &Cx<'_>) {
        let projection = &cx.plan.projections[plan.projection];
        let Some(mut row) = project(projection, env) else { return };
        if !projection.priors.is_empty() {
            row = self.with_priors(projection, &row);
        }
        self.inbox.new.push(row.into());
    }

    #[inline(never)]
    fn with_priors(&mut self, projection: &Projection, row: &Row) -> Row {
        let mut values = row.to_vec();
        self.priors.resize_with(projection.priors.len(), VecDeque::new);
        for (&(slot, back), history) in projection.priors.iter().zip(&mut self.priors) {
            history.push_back(std::mem::take(&mut values[slot]));
            values[slot] = (history.len() > back).then(|| history.pop_front()).flatten().into();
        }
        Row::bare(values)
    }

    pub fn accept_changes(&mut self, plan: &Feed, change: &Delta, cx: &Cx<'_>) {
        for (event, row) in change.new.iter().filter_map(|event| Some((event, event.as_row()?))) {
            let before = self.inbox.new.len();
            self.accept(plan, 0, Input::Row(row), cx);
            if let Some(mirror) = self.mirror.as_mut().filter(|_| self.inbox.new.len() > before) {
                mirror.push(event.clone(), self.inbox.new[before..].into());
            }
        }
        if let Some(mirror) = &mut self.mirror {
            self.inbox.old.extend(change.old.iter().filter_map(|event| mirror.remove(event)).flatten());
        }
    }

    /// The next change for the statement to process. With `timed`, deadlines that have come make changes too.
    #[inline]
    pub fn next_change(&mut self, plan: &Feed, timed: bool, cx: &Cx<'_>) -> Option<Delta> {
        if !timed && self.machine.is_none() && !self.inbox.is_change() {
            return None;
        }
        self.work_out_change(plan, timed, cx)
    }

    /// Adds to a change all that come after it at this instant.
    pub fn gather(&mut self, plan: &Feed, timed: bool, all: &mut Delta, cx: &Cx<'_>) {
        while let Some(change) = self.next_change(plan, timed, cx) {
            all.append(change);
        }
    }

    /// [`FeedState::gather`] into an empty change, whose buffers are used again.
    #[inline]
    pub fn gather_all(&mut self, plan: &Feed, timed: bool, all: &mut Delta, cx: &Cx<'_>) {
        match (&mut self.window, &plan.window, &self.machine) {
            (Some(WindowState::Sliding(state)), Some(window), None) => {
                if self.inbox.is_change() {
                    std::mem::swap(&mut self.inbox, all);
                }
                state.slide(window, all, timed, &cx.env());
            }
            _ => self.gather(plan, timed, all, cx),
        }
    }

    fn work_out_change(&mut self, plan: &Feed, timed: bool, cx: &Cx<'_>) -> Option<Delta> {
        loop {
            if let (Origin::Pattern(pattern), Some(machine)) = (&plan.origin, &mut self.machine) {
                machine.deliver(pattern, cx);
                if timed && machine.deadline() <= cx.now() {
                    machine.fire_timers(pattern, cx);
                }
                if let Some((_, tags)) = machine.matches.pop_front() {
                    self.admit(plan, &cx.env().on(&tags), cx);
                }
            }
            let change = match (self.window.as_mut().zip(plan.window.as_ref()), self.inbox.is_change()) {
                (None, true) => return Some(std::mem::take(&mut self.inbox)),
                (Some((state, window)), true) => state.update(window, std::mem::take(&mut self.inbox), &cx.env()),
                (Some((state, window)), false) if timed && state.deadline(window) <= cx.now() => {
                    state.expire(window, &cx.env())
                }
                _ => return None,
            };
            if change.is_change() {
                return Some(change);
            }
            self.recycle(change);
        }
    }

    /// Takes back a change that has been processed, so that the next needs no allocation.
    #[inline]
    pub fn recycle(&mut self, mut change: Delta) {
        const KEPT: usize = 4;
        if change.new.capacity() <= KEPT && self.inbox.new.capacity() == 0 {
            change.new.clear();
            self.inbox.new = change.new;
        }
    }

    #[inline]
    pub fn deadline(&self, plan: &Feed) -> i64 {
        let window =
            self.window.as_ref().zip(plan.window.as_ref()).map_or(NEVER, |(state, window)| state.deadline(window));
        self.machine.as_ref().map_or(window, |machine| machine.deadline().min(window))
    }

    /// The events that it holds, or none if it is a plain stream. A named window's rows that have left at this very
    /// instant are not among them, though the statement has yet to be told.
    pub fn events(&self, cx: &Cx<'_>) -> Option<Vec<Value>> {
        let mirrored = || {
            let changes = cx.commons.changes.iter();
            let left: foldhash::HashSet<_> = changes.flat_map(|(.., change)| change.old.addresses()).collect();
            let staying = self
                .mirror
                .as_ref()?
                .iter()
                .filter(|(_, (event, _))| !event.addresses().any(|address| left.contains(&address)));
            Some(staying.flat_map(|(_, (_, rows))| rows).cloned().collect())
        };
        self.window.as_ref().map(|window| window.events().cloned().collect()).or_else(mirrored)
    }
}
