//! A select at run time: the join or row pattern, `where`, and then results, at once or at a rate.

mod holding;
mod lasting;
mod rate;
mod results;
mod summary;

use serde::{Deserialize, Serialize};

use self::lasting::Lasting;
use self::rate::RateState;
pub(super) use self::results::{Maker, once};
use self::results::{Output, finished};
use self::summary::Summary;
use super::NEVER;
use super::collections::{RowSet, prefetch};
use super::commons::Cx;
use super::delta::{Delta, Events};
use super::diagnosis::Diagnoser;
use super::feed::{FeedState, project_in_place};
use super::groups::Groups;
use super::join::{Joiner, join};
use super::outbox::Kind;
use super::recognize::Recognizer;
use super::window::WindowState;
use crate::epl::ast::{Direction, Keep};
use crate::expr::{Input, Value};
use crate::plan::model::{Diagnose, Feed, Join, Select, Window};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SelectState {
    groups: Groups,
    /// For a join, each stream's events.
    sides: Vec<RowSet>,
    summary: Option<Box<Summary>>,
    recognizer: Option<Box<Recognizer>>,
    rate: Option<Box<RateState>>,
    diagnoser: Option<Box<Diagnoser>>,
    lasting: Option<Box<Lasting>>,
}

impl Select {
    /// How many events make one combination.
    fn width(&self) -> usize {
        self.join.as_ref().map_or(1, |join| join.routes.len())
    }

    #[inline]
    fn is_unidirectional(&self) -> bool {
        self.join.as_ref().is_some_and(|join| !join.unidirectional.is_empty())
    }

    fn passing(&self, events: &mut Events, inserting: bool, cx: &Cx<'_>) {
        let (Some(condition), env) = (&self.condition, crate::expr::Env { inserting, ..cx.env() }) else { return };
        match self.width() {
            1 => events.retain(|event| condition.holds(&env.on(std::slice::from_ref(event)))),
            width => {
                *events = events
                    .chunks(width)
                    .filter(|streams| condition.holds(&env.on(streams)))
                    .flatten()
                    .cloned()
                    .collect()
            }
        }
    }

    #[inline]
    fn publish_any(&self, output: Output, cx: &mut Cx<'_>) {
        if !output.is_empty() {
            self.publish(output, cx);
        }
    }

    fn publish(&self, output: Output, cx: &mut Cx<'_>) {
        let [new, old] = [output.new, output.old].map(|rows| finished(rows, &self.results, &cx.env()));
        match self.direction {
            Direction::Removes => cx.report(Kind::Insert, &old),
            _ => cx.report(Kind::Insert, &new),
        }
        if self.direction == Direction::Both {
            cx.report(Kind::Remove, &old);
        }
        if let Some(insert) = &self.insert {
            let [new, old] = [(&new, Direction::Removes), (&old, Direction::Inserts)]
                .map(|(rows, not)| rows.iter().filter(move |_| insert.direction != not));
            new.chain(old).for_each(|row| cx.insert(insert, row));
        }
    }
}

impl SelectState {
    pub fn new(plan: &Select, cx: &Cx<'_>) -> SelectState {
        SelectState {
            groups: Groups::default(),
            summary: plan
                .summary
                .as_ref()
                .and(cx.plan.feeds.first())
                .and_then(|feed| Some(Summary::new(feed.window.as_ref()?, &cx.env()).into())),
            sides: plan.join.iter().flat_map(|join| &join.routes).map(|_| RowSet::default()).collect(),
            recognizer: plan.recognize.as_ref().map(|_| Box::default()),
            diagnoser: plan.diagnose.as_ref().map(|_| Box::default()),
            lasting: plan.lasting.as_ref().map(|_| Box::default()),
            rate: plan.rate.as_ref().map(|rate| RateState::new(rate, cx).into()),
        }
    }

    /// In a join, statistics have a row before their first event.
    pub fn seed(&mut self, states: &mut [FeedState], feeds: &[Feed]) {
        for (side, (state, feed)) in self.sides.iter_mut().zip(states.iter_mut().zip(feeds)) {
            if let (Some(WindowState::Statistics(state)), Some(Window::Statistics(_, plan))) =
                (&mut state.window, &feed.window)
            {
                state.seed(plan).into_iter().for_each(|row| _ = side.insert(row));
            }
        }
    }

    /// The statement has become traced, or has stopped being so. What it holds has no evidence yet.
    pub fn refit(&mut self, plan: &Select) {
        self.groups.refit(&plan.results.aggregation);
        self.summary.iter_mut().zip(&plan.summary).for_each(|(state, summary)| state.refit(summary.kept.len()));
        self.diagnoser.iter_mut().for_each(|diagnoser| diagnoser.forget_evidence());
    }

    /// A change of the statement's only stream.
    #[inline]
    pub fn update(&mut self, plan: &Select, change: &mut Delta, cx: &mut Cx<'_>) {
        if let Some(summary) = &mut self.summary {
            for event in change.new.drain(..) {
                let output = summary.arrive(&event, plan, &mut self.groups, cx);
                plan.publish_any(output, cx);
            }
            return;
        }
        match self.recognizer.as_mut().zip(plan.recognize.as_ref()) {
            Some((recognizer, recognize)) => {
                let matches = &mut recognizer.update(recognize, change, cx);
                self.process(plan, matches, cx);
            }
            None if plan.diagnose.is_some() => {
                self.diagnose(plan, cx, |state, plan, cx| state.update(plan, change, cx))
            }
            None => self.process(plan, change, cx),
        }
    }

    #[inline(never)]
    fn diagnose(
        &mut self,
        plan: &Select,
        cx: &mut Cx<'_>,
        act: impl FnOnce(&mut Diagnoser, &Diagnose, &Cx<'_>) -> Delta,
    ) {
        if let Some((state, diagnose)) = self.diagnoser.as_mut().zip(plan.diagnose.as_ref()) {
            let causes = &mut act(state, diagnose, cx);
            // Codes that were cut short would name wrong causes.
            if !cx.has_failed() {
                self.process(plan, causes, cx);
            }
        }
    }

    /// The rows of `diagnose` that stand, before `where`.
    pub fn diagnoses(&self) -> Events {
        self.diagnoser.as_ref().map(|diagnoser| diagnoser.rows()).unwrap_or_default()
    }

    /// The tables of its causal model have changed.
    pub fn on_model(&mut self, plan: &Select, cx: &mut Cx<'_>) {
        self.diagnose(plan, cx, Diagnoser::review);
    }

    /// An event for a select that [reuses its rows](Select::reuses_rows).
    #[inline]
    pub fn take_in_place(&mut self, plan: &Select, event: Input<'_>, cx: &mut Cx<'_>) {
        let project = |row: &mut Value, cx: &mut Cx<'_>| {
            cx.filtering.set(true);
            let is_taken = project_in_place(cx.plan, &cx.env().reading(event), row);
            cx.filtering.set(false);
            is_taken
        };
        if let Some(summary) = &mut self.summary {
            let width = cx.plan.projections[cx.plan.feeds[0].projection].slots.len();
            let mut row = cx.commons.arriving.take(width);
            if project(&mut row, cx) {
                let output = summary.arrive(&row, plan, &mut self.groups, cx);
                plan.publish_any(output, cx);
            }
            cx.commons.arriving.give_back(width, row);
        } else if let Some((recognizer, recognize)) = self.recognizer.as_mut().zip(plan.recognize.as_ref())
            && project(recognizer.tested_row(recognize), cx)
        {
            let mut matches = Events::new();
            recognizer.test(recognize, cx, &mut matches);
            if !matches.is_empty() {
                self.process(plan, &mut Delta { new: matches, ..Delta::default() }, cx);
            }
        }
    }

    #[inline]
    pub fn prefetch_keys(&self, plan: &Select, keys: &prefetch::Keys<'_>) {
        match &self.recognizer {
            Some(recognizer) => recognizer.prefetch_keys(keys),
            None => {
                self.groups.prefetch_large(&plan.results.aggregation, self.groups.all().prefetch_keys(keys).into_iter())
            }
        }
    }

    #[inline]
    pub fn prefetch_parts(&self) {
        self.summary.as_deref().into_iter().for_each(prefetch::item);
        self.groups.all().prefetch(0);
    }

    #[inline]
    pub fn prefetch_window(&self) {
        self.summary.iter().for_each(|summary| summary.prefetch());
    }

    /// The changes of all the streams of a join.
    pub fn update_join(&mut self, plan: &Select, join_plan: &Join, changes: &[Delta], cx: &mut Cx<'_>) {
        let Some(mut joined) = join(join_plan, &mut self.sides, changes, plan.wants_removes(), cx) else { return };

        if !cx.has_failed() {
            self.process(plan, &mut joined, cx);
        }
    }

    #[inline]
    fn process(&mut self, plan: &Select, change: &mut Delta, cx: &mut Cx<'_>) {
        if plan.condition.is_some() {
            plan.passing(&mut change.new, true, cx);
            plan.passing(&mut change.old, false, cx);
            change.forced = false;
        }
        if !change.is_change() {
            return;
        }
        if self.rate.is_some() {
            return self.hold(plan, std::mem::take(change), cx);
        }
        let mut output = match self.lasting.as_mut().zip(plan.lasting.as_ref()) {
            Some((lasting, period)) => lasting.update(plan, period, &mut self.groups, change, cx),
            None => Output::of_change(plan, &mut self.groups, change, cx),
        };
        if plan.diagnose.is_some() {
            output.drop_unchanged();
        }
        plan.publish_any(output, cx);
    }

    #[inline(never)]
    fn hold(&mut self, plan: &Select, change: Delta, cx: &mut Cx<'_>) {
        let Some((state, rate)) = self.rate.as_mut().zip(plan.rate.as_ref()) else { return };
        // While a batch is being released, it is still what the window holds.
        let releasing = match cx.plan.feeds.first().and_then(|feed| feed.window.as_ref()) {
            _ if rate.keep != Keep::Snapshot
                || plan.join.is_some()
                || plan.recognize.is_some()
                || plan.diagnose.is_some() =>
            {
                None
            }
            Some(Window::Batch(batch)) if batch.time.is_some() || matches!(batch.condition, Some((_, false))) => None,
            Some(window) if window.is_batch() => cx.feeds[0].window.as_ref().map(|window| {
                let mut events = window.events_releasing(&change.new);
                plan.passing(&mut events, true, cx);
                events
            }),
            Some(Window::Accumulating(_)) if change.new.is_empty() => Some(change.old.clone()),
            _ => None,
        };
        if state.update(plan, rate, &mut self.groups, change, cx) {
            self.release(plan, releasing, cx);
        }
    }

    /// Emits what the output rate has held back.
    fn release(&mut self, plan: &Select, contents: Option<Events>, cx: &mut Cx<'_>) {
        let contents = plan
            .rate
            .as_ref()
            .filter(|rate| rate.keep == Keep::Snapshot)
            .and_then(|_| contents.or_else(|| self.contents(plan, cx)));
        if let Some((state, rate)) = self.rate.as_mut().zip(plan.rate.as_ref()) {
            let output = state.held.release(plan, rate.keep, &mut self.groups, contents, cx);
            plan.publish(output, cx);
        }
    }

    /// The combinations that the streams hold now and that meet `where`; none for a stream that holds nothing.
    pub fn contents(&self, plan: &Select, cx: &Cx<'_>) -> Option<Events> {
        let mut events = match &plan.join {
            Some(join) => Joiner { plan: join, sides: &self.sides, cx }.everything(),
            None if plan.recognize.is_some() => return None,
            None if let Some(diagnoser) = &self.diagnoser => diagnoser.rows(),
            None if cx.feeds.is_empty() => [Value::Null].into_iter().collect(),
            None => cx.feeds[0].events(cx)?,
        };
        plan.passing(&mut events, true, cx);
        Some(events)
    }

    #[inline]
    pub fn deadline(&self) -> i64 {
        if let Some(summary) = &self.summary {
            return summary.deadline();
        }
        let rate = self.rate.as_ref().map_or(NEVER, |rate| rate.deadline());
        let rate = self.diagnoser.as_ref().map_or(rate, |diagnoser| diagnoser.deadline().min(rate));
        let rate = self.lasting.as_ref().map_or(rate, |lasting| lasting.deadline().min(rate));
        self.recognizer.as_ref().map_or(rate, |recognizer| recognizer.deadline().min(rate))
    }

    pub fn on_time(&mut self, plan: &Select, cx: &mut Cx<'_>) {
        if let Some(summary) = self.summary.as_mut().filter(|summary| summary.deadline() <= cx.now()) {
            let output = summary.expire(plan, &mut self.groups, cx);
            plan.publish_any(output, cx);
        }
        if let Some((recognizer, recognize)) = self.recognizer.as_mut().zip(plan.recognize.as_ref()) {
            let matches = &mut recognizer.expire(recognize, cx);
            self.process(plan, matches, cx);
        }
        self.diagnose(plan, cx, Diagnoser::expire);
        if let Some(lasting) = &mut self.lasting {
            plan.publish_any(lasting.expire(cx.now()), cx);
        }
        self.output_if_due(plan, cx);
    }

    pub fn output_if_due(&mut self, plan: &Select, cx: &mut Cx<'_>) {
        if self.rate.as_mut().zip(plan.rate.as_ref()).is_some_and(|(state, rate)| state.on_time(rate, cx)) {
            self.release(plan, None, cx);
        }
    }

    /// A variable that `output when` reads has been set.
    pub fn on_variable(&mut self, plan: &Select, cx: &Cx<'_>) {
        self.rate.iter_mut().zip(&plan.rate).for_each(|(state, rate)| state.on_variable(plan, rate, cx));
    }

    /// The statement's context partition is ending.
    pub fn terminate(&mut self, plan: &Select, cx: &mut Cx<'_>) {
        if self.rate.as_mut().zip(plan.rate.as_ref()).is_some_and(|(state, rate)| state.terminate(rate, cx)) {
            self.release(plan, None, cx);
        }
    }
}
