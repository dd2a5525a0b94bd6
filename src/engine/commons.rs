//! What all statements share, and the view of it that one running statement has.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::alarms::Alarms;
use super::collections::Id;
use super::delta::Delta;
use super::evidence::Witnessed;
use super::feed::FeedState;
use super::outbox::{Kind, Outbox};
use super::spare::SpareRows;
use super::store::Store;
use super::subquery::SubqueryState;
use crate::expr::{Env, Expr, Input, Look, Previous, Row, Value, World};
use crate::plan::catalog::Catalog;
use crate::plan::model::{IndexKey, Insert, InsertTarget, Plan};

/// A context partition. A statement with no context has just the default one.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Partition {
    /// Its number in the order of creation.
    pub serial: u64,
    /// Its place in every [`Partitioned`] of its context, which a later partition may reuse.
    pub slot: Id,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Partitioned<T>(Vec<Option<Box<T>>>);

impl<T> Default for Partitioned<T> {
    fn default() -> Self {
        Partitioned(Vec::new())
    }
}

impl<T> Partitioned<T> {
    #[inline]
    pub fn get(&self, slot: Id) -> Option<&T> {
        self.0.get(slot as usize)?.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Id) -> Option<&mut T> {
        self.0.get_mut(slot as usize)?.as_deref_mut()
    }

    #[inline]
    pub fn prefetch(&self, slot: Id) {
        self.0.get(slot as usize).into_iter().for_each(super::collections::prefetch::item);
    }

    pub fn insert(&mut self, slot: Id, item: T) {
        self.0.resize_with(self.0.len().max(slot as usize + 1), || None);
        self.0[slot as usize] = Some(item.into());
    }

    pub fn remove(&mut self, slot: Id) -> Option<Box<T>> {
        self.0.get_mut(slot as usize)?.take()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().filter_map(Option::as_deref_mut)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(Option::as_deref)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Variable {
    pub value: Value,
    /// The step that last changed it, and its value before that step, which the step's filters still see.
    #[serde(skip)]
    pub before: (u64, Value),
}

/// An event that a statement has made, waiting its turn.
pub(super) struct Work {
    pub target: InsertTarget,
    pub row: Row,
    /// The context and the partition of the statement that made it.
    pub origin: (Option<usize>, Partition),
    precedence: i64,
}

#[derive(Default)]
pub(super) struct Commons {
    pub now: i64,
    /// Counts the events and the instants that have been processed.
    pub step: u64,
    pub catalog: Catalog,
    pub variables: Vec<Partitioned<Variable>>,
    pub stores: Vec<Partitioned<Store>>,
    /// The statement that declared each variable, and each store.
    pub variable_owners: Vec<usize>,
    pub store_owners: Vec<usize>,
    /// For each store, the keys of its unique indexes, and of a table its primary key.
    pub unique_keys: Vec<Vec<IndexKey>>,
    /// For each variable, the statements whose windows or `output when` read it.
    pub watchers: Vec<Vec<usize>>,
    pub changed_variables: Vec<(usize, Partition)>,
    /// Events for named windows, which go before the others.
    pub urgent: VecDeque<Work>,
    pub queue: VecDeque<Work>,
    /// Changes of named windows that their consumers have yet to see.
    pub changes: Vec<(usize, Partition, Delta)>,
    /// The tables, and the named windows with no consumer, whose statements have yet to be told of a change.
    pub written_stores: Vec<usize>,
    /// What is known of each causal model, and the models whose tables have changed since their statements ran.
    pub models: Vec<RefCell<super::diagnosis::Codes>>,
    pub changed_models: Vec<usize>,
    /// The statements that are to be switched, each with whether on.
    pub switches: VecDeque<(Arc<str>, bool)>,
    /// For each store, whether any statement consumes its changes.
    pub consumed: Vec<bool>,
    /// Empty buffers for a join's changes.
    pub spare_changes: Vec<Delta>,
    /// For the event that enters a summary, and for the one that leaves it.
    pub arriving: SpareRows,
    pub leaving: SpareRows,
    pub alarms: Alarms,
    pub outbox: Outbox,
    /// While statements are being deployed, no one listens to them.
    pub muted: bool,
    pub state_cap: usize,
    /// Why the running statement cannot go on.
    pub failure: Cell<Option<&'static str>>,
    /// Whether a row has been refused for repeating a unique key.
    pub refused_duplicate: bool,
    pub witnessed: Witnessed,
    /// The step's event, once something has needed all of it as a row.
    whole: RefCell<Option<(u64, Row)>>,
}

pub(super) const OVER_CAP: &str = "its state is over the cap";

pub(super) struct Cx<'a> {
    pub commons: &'a mut Commons,
    pub plan: &'a Plan,
    pub statement: usize,
    pub partition: Partition,
    pub properties: &'a [Value],
    /// These two are empty while they are themselves being changed.
    pub subqueries: &'a [SubqueryState],
    pub feeds: &'a [FeedState],
    /// Filters see variables as they were when the event arrived.
    pub filtering: Cell<bool>,
    /// The subquery whose expressions are being evaluated.
    pub inside: Cell<Option<usize>>,
}

impl<'a> Cx<'a> {
    #[inline]
    pub fn new(
        commons: &'a mut Commons,
        plan: &'a Plan,
        statement: usize,
        partition: Partition,
        properties: &'a [Value],
    ) -> Cx<'a> {
        Cx {
            commons,
            plan,
            statement,
            partition,
            properties,
            subqueries: &[],
            feeds: &[],
            filtering: Cell::new(false),
            inside: Cell::new(None),
        }
    }

    /// The same, with these parts of the statement to read.
    #[inline]
    pub fn seeing<'b>(&'b mut self, subqueries: &'b [SubqueryState], feeds: &'b [FeedState]) -> Cx<'b> {
        Cx { subqueries, feeds, ..Cx::new(self.commons, self.plan, self.statement, self.partition, self.properties) }
    }

    #[inline]
    pub fn env(&self) -> Env<'_> {
        Env::new(self)
    }

    #[inline]
    pub fn now(&self) -> i64 {
        self.commons.now
    }

    pub fn fail(&self, reason: &'static str) {
        self.commons.failure.set(Some(reason));
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.commons.failure.get().is_some()
    }

    /// Guards what one event can multiply, such as a join's combinations.
    #[inline]
    pub fn can_hold(&self, bytes: usize) -> bool {
        if bytes > self.commons.state_cap {
            self.fail(OVER_CAP);
        }
        !self.has_failed()
    }

    /// This statement's partition of something that may or may not be in a context.
    #[inline]
    pub fn partition_of(&self, context: Option<usize>) -> Partition {
        if context.is_some() { self.partition } else { Partition::default() }
    }

    /// Shows rows to whoever listens to this statement.
    #[inline]
    pub fn report<'v>(&mut self, kind: Kind, rows: impl IntoIterator<Item = &'v Value>) {
        self.commons.report(self.statement, kind, rows);
    }

    pub fn insert(&mut self, insert: &Insert, row: &Value) {
        let Some(event) = row.as_row() else { return };
        let level = insert
            .precedence
            .as_ref()
            .and_then(|level| level.eval(&self.env().on(std::slice::from_ref(row))).as_long());
        let work = Work {
            target: insert.target,
            row: event.clone(),
            origin: (self.plan.context, self.partition),
            precedence: level.unwrap_or(0),
        };
        let queue = match insert.target {
            InsertTarget::Store(store) if self.commons.catalog.stores[store].table().is_some() => {
                self.insert_in_table(store, event);
                return;
            }
            InsertTarget::Store(_) => &mut self.commons.urgent,
            InsertTarget::Stream(_) => &mut self.commons.queue,
        };
        let later = queue.iter().rev().take_while(|waiting| waiting.precedence < work.precedence).count();
        queue.insert(queue.len() - later, work);
    }

    /// Runs assignments in order, each seeing those before it.
    pub fn assign(&mut self, assignments: &[(usize, Expr)], streams: &[Value]) {
        for (id, value) in assignments {
            let (value, step) = (value.eval(&self.env().on(streams)), self.commons.step);
            let declared = self.commons.catalog.variables[*id].clone();
            let partition = self.partition_of(declared.context);
            let Some(variable) = self.commons.variables[*id].get_mut(partition.slot) else { continue };
            let old = std::mem::replace(&mut variable.value, value.clone());
            if variable.before.0 != step {
                variable.before = (step, old.clone());
            }
            let owner = self.commons.variable_owners[*id];
            if let Some(shape) = self.commons.outbox.shape(owner) {
                self.commons.report(owner, Kind::Insert, [&Row::new(&shape, [value]).into()]);
                self.commons.report(owner, Kind::Remove, [&Row::new(&shape, [old]).into()]);
            }
            self.commons.changed_variables.extend((!self.commons.watchers[*id].is_empty()).then_some((*id, partition)));
        }
    }
}

impl Commons {
    /// A table's rows are changing.
    pub fn outdate_models(&mut self, table: usize) {
        for (id, _) in self.catalog.models.iter().enumerate().filter(|(_, model)| model.stores.contains(&table)) {
            self.models[id].take();
            self.changed_models.extend((!self.changed_models.contains(&id)).then_some(id));
        }
    }

    #[inline]
    pub fn report<'v>(&mut self, statement: usize, kind: Kind, rows: impl IntoIterator<Item = &'v Value>) {
        if !self.muted {
            rows.into_iter().filter_map(Value::as_row).for_each(|row| self.outbox.push(statement, kind, self.now, row));
        }
    }
}

impl World for Cx<'_> {
    fn now(&self) -> i64 {
        self.commons.now
    }

    /// The event as one row, which is the same row for everything that asks.
    fn whole(&self, event: Input<'_>) -> Value {
        let Input::Cell(batch, row) = event else { return event.to_row().into() };
        let mut whole = self.commons.whole.borrow_mut();
        whole.take_if(|(step, _)| *step != self.commons.step);
        whole.get_or_insert_with(|| (self.commons.step, batch.row(row))).1.clone().into()
    }

    fn variable(&self, id: usize) -> Value {
        let slot = self.partition_of(self.commons.catalog.variables[id].context).slot;
        let seen = |variable: &Variable| {
            if self.filtering.get() && variable.before.0 == self.commons.step {
                &variable.before.1
            } else {
                &variable.value
            }
            .clone()
        };
        self.commons.variables[id].get(slot).map(seen).into()
    }

    fn context(&self, property: usize) -> Value {
        self.properties.get(property).cloned().into()
    }

    fn subquery(&self, id: usize, sought: Option<Value>, outer: &Env<'_>) -> Value {
        let around = self.inside.replace(Some(id));
        let answer = self.subqueries.get(id).map(|state| state.answer(&self.plan.subqueries[id], sought, outer, self));
        self.inside.set(around);
        answer.into()
    }

    fn table(&self, id: usize, look: Look, key: &[Value]) -> Value {
        self.store(id).and_then(|store| store.look(&self.commons.catalog.stores[id], look, key, &self.env())).into()
    }

    fn graph(&self, question: &crate::expr::graph::Question, args: &[Value]) -> Value {
        self.answer(question, args).into()
    }

    fn evidence(&self, env: &Env<'_>) -> Value {
        self.evidence_in(env)
    }

    #[inline]
    fn traced(&self, row: Value, sources: &[Value]) -> Value {
        match self.plan.traced {
            Some(limit) => self.add_evidence(&row, sources, limit),
            None => row,
        }
    }

    fn previous(&self, kind: Previous, stream: usize, current: &Row, offset: usize, env: &Env<'_>) -> Value {
        let (state, plan) = match self.inside.get().filter(|_| env.outer.is_some()) {
            Some(id) => (self.subqueries.get(id).map(|state| &state.feed), &self.plan.subqueries[id].feed),
            None => (self.feeds.get(stream), &self.plan.feeds[stream]),
        };
        let window = state.and_then(|state| state.window.as_ref()).zip(plan.window.as_ref());
        window.and_then(|(state, window)| state.previous(window, kind, &current.clone().into(), offset, env)).into()
    }
}
