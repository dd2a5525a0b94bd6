//! Traces a select from its streams, through `match_recognize` or `diagnose`, to what it inserts.

use std::rc::Rc;

use super::reads::of_duration;
use super::refusals::listed;
use super::terms::{Home, Scope, Term, nth};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::plan::model::{Diagnose, Owner, Recognize, Select, Window};

impl Tracer<'_> {
    pub fn select(&mut self, select: &Select) -> Result<()> {
        let mut streams = Vec::new();
        for (at, feed) in self.plan.feeds.iter().enumerate() {
            let mut stream = self.feed(feed, Owner::Feed(at))?;
            // In a join, statistics have a row before their first event.
            if select.join.is_some()
                && stream.home == Home::Nowhere
                && matches!(feed.window, Some(Window::Statistics(..)))
            {
                stream.home = Home::Everywhere;
            }
            streams.push(stream);
        }
        let reads_streams = select.recognize.is_none() && select.diagnose.is_none();
        let mut scope = self.combine(select, &streams, select.condition.as_ref().filter(|_| reads_streams))?;
        if let Some(recognize) = &select.recognize {
            scope.streams = vec![self.recognize(recognize, &scope)?];
        }
        if let Some(diagnose) = &select.diagnose {
            self.diagnose(diagnose, &scope)?;
            scope.streams.clear();
        }
        self.reads(&select.condition, &scope)?;
        let row = self.results(select, &scope)?;
        select.insert.iter().try_for_each(|insert| self.insert(insert, &row, &scope))
    }

    /// Gives the row of measures.
    fn recognize(&mut self, plan: &Recognize, scope: &Scope) -> Result<Term> {
        let values = scope.terms(&plan.partition_by);
        if !self.separates(scope.home, &values) {
            let cause = match values.is_empty() {
                true => "`match_recognize` reads the events of all keys as one sequence".to_owned(),
                false => format!("`match_recognize` is partitioned by {}", listed(&values)),
            };
            return Err(self.mixes(scope.home, &cause, Some("add `KEY` to `partition by`"), &values));
        }
        self.reads(&plan.partition_by, scope)?;
        self.settings(plan.interval.iter().flat_map(of_duration))?;
        // The rows of a match have only the key in common.
        let row = match scope.home {
            Home::With(event) => self.equal.key_parts(&nth(&scope.streams, 0), event, event),
            _ => Term::Unknown,
        };
        let mut testing = scope.on([]);
        testing.set(plan.variables.len(), row.clone());
        let conditions = plan.variables.iter().flat_map(|variable| &variable.condition);
        self.reads(conditions.chain(plan.lookbacks.iter().map(|(read, _)| read)), &testing)?;
        let matched = scope.on(plan.variables.iter().enumerate().map(|(at, variable)| match variable.many {
            _ if can_match_without(plan, at) => Term::Unknown,
            true => Term::List(Rc::new(row.clone())),
            false => row.clone(),
        }));
        self.reads([&plan.measures], &matched)?;
        Ok(matched.term(&plan.measures))
    }

    fn diagnose(&mut self, plan: &Diagnose, scope: &Scope) -> Result<()> {
        if !self.has_one_key(scope.home) {
            return Err(self.mixes(scope.home, "`diagnose` weighs the symptoms of all keys together", None, &[]));
        }
        self.settings(plan.weights.iter().chain(plan.settle.iter().flat_map(of_duration)))?;
        self.reads(&plan.symptom, scope)
    }
}

fn can_match_without(plan: &Recognize, variable: usize) -> bool {
    let (mut seen, mut next) = (vec![false; plan.states.len()], plan.first.clone());
    while let Some(at) = next.pop() {
        let state = &plan.states[at];
        if state.variable != variable && !std::mem::replace(&mut seen[at], true) {
            if state.accepts {
                return true;
            }
            next.extend(&state.next);
        }
    }
    false
}
