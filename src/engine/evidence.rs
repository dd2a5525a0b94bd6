//! Evidence at run time: where an outside event becomes an entry, and how rows and groups gather entries.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use serde::{Deserialize, Serialize};

use super::commons::{Commons, Cx};
use crate::expr::{Env, Input, Row, Value, World, evidence};
use crate::plan::model::Gathering;

#[derive(Default)]
pub(super) struct Witnessed {
    /// How many outside events have become entries.
    pub count: Cell<i64>,
    /// The step's event, once a statement has asked for its evidence.
    latest: RefCell<Option<(u64, Value)>>,
}

/// The evidence of a set of rows that come and go. Each entry has the number of times that they hold it.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Witnesses(BTreeMap<(i64, i64), (Value, u64)>);

impl Witnesses {
    pub fn change(&mut self, plan: Gathering, rows: &[Value], entering: bool) {
        for entry in evidence::lists(rows).flat_map(|list| &list[..]) {
            match (self.0.entry(evidence::key(entry)), entering) {
                (held, true) => held.or_insert_with(|| (entry.clone(), 0)).1 += 1,
                (Entry::Occupied(mut held), false) if held.get().1 > 1 => held.get_mut().1 -= 1,
                (Entry::Occupied(held), false) => _ = held.remove(),
                (Entry::Vacant(_), false) => {}
            }
        }
        while plan.ever && self.0.len() > plan.limit {
            self.0.pop_first();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn newest(&self, limit: usize) -> Value {
        let entries = Vec::from_iter(self.0.values().rev().take(limit));
        (!entries.is_empty()).then(|| Value::Evidence(Row::bare(entries.iter().rev().map(|it| it.0.clone())))).into()
    }
}

impl Commons {
    /// The evidence of the outside event that is being processed.
    pub fn witness(&self, event: Value) -> Value {
        self.witnessed.count.update(|count| count + 1);
        evidence::of_event(self.witnessed.count.get(), self.now, event)
    }
}

impl Cx<'_> {
    /// An event that is still in its batch is an outside one. Any other has its evidence with it.
    pub(super) fn evidence_of(&self, event: Input<'_>) -> Value {
        let Input::Cell(..) = event else {
            return event.to_row().and_then(|row| row.evidence().cloned()).map(Value::Evidence).into();
        };
        let (step, mut latest) = (self.commons.step, self.commons.witnessed.latest.borrow_mut());
        latest.take_if(|(known, _)| *known != step);
        latest.get_or_insert_with(|| (step, self.commons.witness(self.whole(event)))).1.clone()
    }

    pub(super) fn evidence_in(&self, env: &Env<'_>) -> Value {
        match env.input {
            Input::None => evidence::newest(env.streams, self.plan.traced.unwrap_or_default()),
            event => self.evidence_of(event),
        }
    }

    /// Adds to a row's evidence that in `sources`, and that of the context partition.
    #[inline(never)]
    pub(super) fn add_evidence(&self, row: &Value, sources: &[Value], limit: usize) -> Value {
        // The other properties may be events with evidence too, such as the first of a key.
        let is_evidence = |property: &&Value| {
            matches!(property.as_list().and_then(<[Value]>::first).unwrap_or(property), Value::Evidence(_))
        };
        let all = sources.iter().chain([row]).chain(self.properties.iter().filter(is_evidence));
        row.as_row().map(|own| own.with_evidence(evidence::newest(all, limit))).into()
    }
}
