//! Joins. Each stream's events are kept in an indexed set; a change on one side is looked up in the others.

use super::collections::{Identity, RowSet};
use super::commons::Cx;
use super::delta::{Delta, Events};
use crate::expr::{Tuple, Value};
use crate::plan::model::{Join, Origin, Step};

pub(super) struct Joiner<'a, 'c> {
    pub plan: &'a Join,
    pub sides: &'a [RowSet],
    pub cx: &'a Cx<'c>,
}

/// Departures are looked up in the sides as they were, and arrivals in the sides as they now are.
pub(super) fn join(
    plan: &Join,
    sides: &mut [RowSet],
    changes: &[Delta],
    wants_removes: bool,
    cx: &Cx<'_>,
) -> Option<Delta> {
    let drives = |stream: &usize| {
        (if wants_removes { changes[*stream].is_change() } else { !changes[*stream].new.is_empty() })
            && (plan.unidirectional.is_empty() || plan.unidirectional.contains(stream))
    };
    let (driving, mut joined) = ((0..changes.len()).filter(drives).count(), Delta::default());
    for stream in (0..changes.len()).filter(drives).filter(|_| wants_removes) {
        changes[stream]
            .old
            .iter()
            .for_each(|event| Joiner { plan, sides, cx }.combinations(stream, event, &mut joined.old));
    }
    for (stream, (side, change)) in sides.iter_mut().zip(changes).enumerate() {
        if !plan.unidirectional.contains(&stream) && cx.plan.feeds[stream].keeps_events() {
            change.new.iter().for_each(|event| _ = side.insert(event.clone()));
            change.old.iter().for_each(|event| _ = side.remove(event));
        }
    }
    let joiner = Joiner { plan, sides, cx };
    for stream in (0..changes.len()).filter(drives) {
        changes[stream].new.iter().for_each(|event| joiner.combinations(stream, event, &mut joined.new));
    }
    if driving > 1 {
        joined.new = joiner.without_repeats(&joined.new);
        joined.old = joiner.without_repeats(&joined.old);
    }
    (driving > 0).then_some(joined)
}

impl Joiner<'_, '_> {
    fn without_repeats(&self, combinations: &[Value]) -> Events {
        let mut seen = foldhash::HashSet::default();
        let is_new = |combination: &&[Value]| seen.insert(combination.addresses().collect::<Vec<_>>());
        combinations.chunks(self.sides.len()).filter(is_new).flatten().cloned().collect()
    }

    /// Every combination that the streams hold now.
    pub fn everything(&self) -> Events {
        let mut found = Events::new();
        for stream in 0..self.sides.len() {
            let (mut own, mut events) = (Events::new(), Vec::new());
            self.candidates(stream, &Default::default(), &[], &mut |event| events.push(event.clone()));
            events.iter().for_each(|event| self.combinations(stream, event, &mut own));
            // Those with an event of an earlier stream were found from there.
            found.extend(
                own.chunks(self.sides.len()).filter(|all| all[..stream].iter().all(Value::is_null)).flatten().cloned(),
            );
            if self.plan.routes.iter().flatten().all(Step::is_inner) {
                break;
            }
        }
        found
    }

    fn combinations(&self, stream: usize, event: &Value, found: &mut Events) {
        let mut known: Tuple = std::iter::repeat_n(Value::Null, self.sides.len()).collect();
        known[stream] = event.clone();
        self.complete(&self.plan.routes[stream], &known, found);
    }

    /// Adds to `found` each way of extending `known` by all these steps.
    fn complete(&self, steps: &[Step], known: &[Value], found: &mut Events) {
        match steps {
            [] if self.cx.can_hold(found.len() * size_of::<Value>()) => found.extend(known.iter().cloned()),
            [] => {}
            [only] => self.extend(only, known, found),
            [first, rest @ ..] => {
                let mut partial = Events::new();
                self.extend(first, known, &mut partial);
                partial.chunks(known.len()).for_each(|known| self.complete(rest, known, found));
            }
        }
    }

    fn extend(&self, step: &Step, known: &[Value], found: &mut Events) {
        let before = found.len();
        let mut extended: Option<Tuple> = None;
        self.candidates(step.stream, &step.lookup, known, &mut |event| {
            let extended = extended.get_or_insert_with(|| known.into());
            extended[step.stream] = event.clone();
            if !self.cx.has_failed() && self.cx.env().on(extended).passes(&step.condition) {
                self.complete(&step.then, extended, found);
            }
        });
        if step.optional && found.len() == before {
            found.extend(known.iter().cloned());
        }
    }

    fn candidates(
        &self,
        stream: usize,
        lookup: &crate::plan::model::Lookup,
        known: &[Value],
        visit: &mut dyn FnMut(&Value),
    ) {
        let (env, feed) = (self.cx.env().on(known), &self.cx.plan.feeds[stream]);
        let mut each = |event: &Value| {
            visit(event);
            true
        };
        match feed.origin {
            Origin::Store(store) => self.cx.search_store(store, &feed.condition, lookup, None, &env, &mut each),
            _ => self.sides[stream].search(lookup, None, &env, |_, event| each(event)),
        }
    }
}

impl Step {
    fn is_inner(&self) -> bool {
        !self.optional && self.then.iter().all(Step::is_inner)
    }
}
