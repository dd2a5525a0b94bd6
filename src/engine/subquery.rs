//! Subqueries. Each follows its own stream, and keeps either its events, indexed, or just its aggregates.

use std::slice::from_ref;

use serde::{Deserialize, Serialize};

use super::collections::{Keyed, RowSet};
use super::commons::Cx;
use super::delta::Events;
use super::feed::FeedState;
use super::groups::Groups;
use super::select::Maker;
use crate::expr::{Env, Value};
use crate::plan::model::{Answer, Lookup, Origin, ResultKind, Subquery};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SubqueryState {
    pub feed: FeedState,
    events: RowSet,
    groups: Groups,
    /// For running groups, one event of each.
    examples: Keyed<Value>,
}

impl SubqueryState {
    pub fn new(plan: &Subquery, cx: &Cx<'_>) -> SubqueryState {
        let mut state = SubqueryState { feed: FeedState::new(&plan.feed, true, cx), ..SubqueryState::default() };
        state.settle(plan, false, cx);
        state
    }

    pub fn settle(&mut self, plan: &Subquery, timed: bool, cx: &Cx<'_>) {
        while let Some(change) = self.feed.next_change(&plan.feed, timed, cx) {
            if !plan.running {
                change.new.iter().for_each(|event| _ = self.events.insert(event.clone()));
                change.old.iter().for_each(|event| _ = self.events.remove(event));
                continue;
            }
            let aggregation = &plan.results.aggregation;
            for (event, entering) in
                change.new.iter().map(|event| (event, true)).chain(change.old.iter().map(|event| (event, false)))
            {
                let env = cx.env().on(from_ref(event));
                if !env.passes(&plan.condition) {
                    continue;
                }
                self.groups.apply(aggregation, entering, &env);
                if plan.results.kind == ResultKind::RowPerGroup {
                    let key = aggregation.key(0, &env);
                    _ = if self.groups.find(&key).is_some() {
                        self.examples.insert(key, event.clone())
                    } else {
                        self.examples.remove_key(&key)
                    };
                }
            }
        }
    }

    pub fn answer(&self, plan: &Subquery, sought: Option<Value>, outer: &Env<'_>, cx: &Cx<'_>) -> Value {
        let env = &Env { outer: Some(outer), locals: outer.locals, ..cx.env() };
        let wanted = match &plan.answer {
            Answer::Contains(lookup) => return self.contains(plan, lookup, sought.unwrap_or_default(), env, cx).into(),
            Answer::Exists => 1,
            Answer::Single => 2,
            Answer::List | Answer::ListOrNull => usize::MAX,
        };
        let mut rows = self.rows(plan, wanted, env, cx);
        match plan.answer {
            Answer::Exists => Value::Bool(!rows.is_empty()),
            Answer::Single if rows.len() == 1 => rows.remove(0),
            Answer::Single => Value::Null,
            Answer::ListOrNull if rows.is_empty() && !self.has_key(plan, env, cx) => Value::Null,
            _ => Value::list(rows),
        }
    }

    /// Whether some row has the key that is asked for, whatever else `where` says of it.
    fn has_key(&self, plan: &Subquery, env: &Env<'_>, cx: &Cx<'_>) -> bool {
        let ((lookup, condition), mut found) = (&plan.keys, false);
        if plan.results.kind != ResultKind::Plain {
            return false;
        }
        self.candidates(plan, lookup, None, env, cx, &mut |event| {
            found = env.on(from_ref(event)).passes(condition);
            !found
        });
        found
    }

    fn candidates(
        &self,
        plan: &Subquery,
        lookup: &Lookup,
        last: Option<&Value>,
        env: &Env<'_>,
        cx: &Cx<'_>,
        visit: &mut dyn FnMut(&Value) -> bool,
    ) {
        match plan.feed.origin {
            Origin::Store(store) => cx.search_store(store, &plan.feed.condition, lookup, last, env, visit),
            _ => self.events.search(lookup, last, env, |_, event| visit(event)),
        }
    }

    /// Visits the events that meet `where`, until the visitor returns false.
    fn each(
        &self,
        plan: &Subquery,
        lookup: &Lookup,
        last: Option<&Value>,
        env: &Env<'_>,
        cx: &Cx<'_>,
        mut visit: impl FnMut(&Env<'_>) -> bool,
    ) {
        self.candidates(plan, lookup, last, env, cx, &mut |event| {
            let env = env.on(from_ref(event));
            !env.passes(&plan.condition) || visit(&env)
        });
    }

    /// Its rows; it may stop once it has as many as are wanted.
    fn rows(&self, plan: &Subquery, wanted: usize, env: &Env<'_>, cx: &Cx<'_>) -> Events {
        let (results, mut rows) = (&plan.results, Events::new());
        let maker = Maker { plan: results, groups: &self.groups, env };
        match (plan.running, results.kind) {
            (true, ResultKind::RowForAll) => {
                rows.extend(maker.row_of(&[], &env.tuple(&plan.lookup.probes), true).map(|made| made.row))
            }
            (true, _) => {
                let made = self.examples.iter().filter_map(|(key, event)| maker.row_of(from_ref(event), key, true));
                rows.extend(made.take(wanted).map(|made| made.row));
            }
            (false, ResultKind::Plain) => self.each(plan, &plan.lookup, None, env, cx, |env| {
                rows.extend(env.passes(&results.having).then(|| results.row.eval(env)));
                rows.len() < wanted
            }),
            (false, _) => {
                let mut events = Events::new();
                self.each(plan, &plan.lookup, None, env, cx, |env| {
                    events.extend(env.streams.iter().cloned());
                    true
                });
                rows = super::select::once(results, &events, 1, env);
            }
        }
        rows
    }

    /// SQL's `in`: unknown if a null is involved and nothing is equal.
    fn contains(&self, plan: &Subquery, lookup: &Lookup, sought: Value, env: &Env<'_>, cx: &Cx<'_>) -> Option<bool> {
        let has = |value: &Value| {
            let mut found = false;
            self.each(plan, lookup, Some(value), env, cx, |env| {
                let selected = lookup.key.equal.last().map(|selected| selected.eval(env)).unwrap_or_default();
                found =
                    crate::expr::operators::compare(crate::epl::ast::Comparison::Is, &selected, value) == Some(true);
                !found
            });
            found
        };
        if sought.is_null() {
            return (!self.has_key(plan, env, cx)).then_some(false);
        }
        if has(&sought) { Some(true) } else { (!has(&Value::Null)).then_some(false) }
    }
}
