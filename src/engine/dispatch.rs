//! The order of things. Timers fire before the event of their instant; statements take an event by priority and then
//! by age; and all that an event or an instant causes is done before the next begins.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Engine;
use super::commons::{Commons, Cx, Partition, Work};
use super::delta::Delta;
use super::instance::{Cause, Instance};
use super::outbox::Kind;
use super::routing::{Hit, Routes};
use super::statement::Statement;
use crate::expr::{Input, Row, Value};
use crate::plan::catalog::StoreKind;
use crate::plan::model::{Assignment, Body, InsertTarget, Plan};

/// An event with its stream and, if it is still in a batch of that very type, which input that is.
#[derive(Clone, Copy)]
pub(super) struct Event<'a> {
    pub stream: usize,
    pub data: Input<'a>,
    pub input: u32,
}

impl Engine {
    pub(super) fn routes(&mut self, stream: usize) -> Arc<Routes> {
        self.routes.resize(self.commons.catalog.streams.len(), None);
        self.routes[stream]
            .get_or_insert_with(|| Routes::new(stream, &self.statements, &self.commons.catalog).into())
            .clone()
    }

    #[inline]
    pub(super) fn advance_clock(&mut self, time: i64) {
        if time <= self.commons.now {
            return;
        }
        while self.commons.alarms.next() <= time.min(super::NEVER - 1) {
            self.ring_alarms();
        }
        self.commons.now = time;
    }

    #[inline(never)]
    fn ring_alarms(&mut self) {
        let due = self.commons.alarms.next();
        self.commons.now = self.commons.now.max(due);
        self.begin_outside_step();
        // An alarm that is set for this same instant while these ring waits for the next round.
        let ringing: SmallVec<[_; 16]> = std::iter::from_fn(|| self.commons.alarms.ring(due)).collect();
        self.look_ahead_to_alarms(&ringing);
        for (statement, partition) in ringing {
            let Statement { plan, state, .. } = &mut self.statements[statement];
            let Some(instance) = state.instances.get(partition.slot).filter(|instance| instance.partition == partition)
            else {
                continue;
            };
            match instance.deadline(plan, &self.commons) {
                later if later > self.commons.now => self.commons.alarms.set(statement, partition, later),
                _ => {
                    // Time can make state grow, as an event can.
                    state.next_weighing = state.next_weighing.saturating_sub(1);
                    self.run(statement, partition, Cause::Time, None);
                }
            }
        }
        self.drain();
    }

    #[inline]
    pub(super) fn begin_outside_step(&mut self) {
        self.commons.step += 1;
        self.outside_step = self.commons.step;
    }

    /// Gives an event to the statements whose ports it has hit.
    #[inline]
    pub(super) fn deliver(&mut self, routes: &Routes, event: Event<'_>, hits: &[Hit]) {
        if routes.filters_early {
            return self.deliver_filtering_first(routes, event, hits);
        }
        for own in hits.chunk_by(|&a, &b| routes.target(a).statement == routes.target(b).statement) {
            let target = routes.target(own[0]);
            let dropped = target.drops && self.passes_own_filter(target.statement as usize, event.data);
            self.give_hits(routes, own, event);
            if dropped {
                return;
            }
        }
    }

    /// The hits are all of one statement.
    #[inline(always)]
    pub(super) fn give_hits(&mut self, routes: &Routes, hits: &[Hit], event: Event<'_>) {
        let (first, port) = (routes.target(hits[0]), |hit: Hit| routes.target(hit).port);
        let number = first.statement as usize;
        match *hits {
            _ if first.is_columnar
                && let Input::Cell(_, row) = event.data =>
            {
                let state = &mut self.statements[number].state;
                state.events_in += 1;
                if !state.is_off {
                    self.commons.outbox.push_cell(number, self.commons.now, event.input, row as u32);
                }
            }
            [_] => self.give(number, &[first.port], event),
            [_, second] => self.give(number, &[first.port, port(second)], event),
            _ => self.give(number, &hits.iter().copied().map(port).collect::<Vec<_>>(), event),
        }
    }

    fn give(&mut self, number: usize, ports: &[u32], event: Event<'_>) {
        let Statement { shared_plan: plan, state, .. } = &mut self.statements[number];
        state.events_in += 1;
        match (&plan.body, event.data) {
            _ if plan.context.is_some() => self.give_to_partitions(number, ports, event.data),
            (Body::Select(select), data) if select.join.is_none() && plan.subqueries.is_empty() => {
                let Some(instance) = state.instances.get_mut(0) else { return };
                let deadline = instance.take_event(
                    select,
                    data,
                    ports,
                    Cx::new(&mut self.commons, plan, number, Partition::default(), &[]),
                );
                self.commons.alarms.set(number, Partition::default(), deadline);
                self.supervise(number);
            }
            (_, data) => self.run(number, Partition::default(), Cause::Event(data, ports), Some(event)),
        }
    }

    #[inline(never)]
    fn give_to_partitions(&mut self, number: usize, ports: &[u32], event: Input<'_>) {
        for share in self.statements[number].concerned(event, ports, self.commons.step).chunk_by(|a, b| a.0 == b.0) {
            let ports: SmallVec<[u32; 4]> = share.iter().map(|&(_, port)| port).collect();
            self.run(number, share[0].0, Cause::Event(event, &ports), None);
        }
    }

    /// For `@Drop`: whether the rest of a statement's filter, which its port could not check, takes the event.
    pub(super) fn passes_own_filter(&mut self, number: usize, event: Input<'_>) -> bool {
        let statement = &mut self.statements[number];
        let plan = &statement.plan;
        let slots = match plan.context {
            Some(_) => statement.concerned(event, &[0], u64::MAX).iter().map(|(partition, _)| partition.slot).collect(),
            None => vec![0],
        };
        slots.into_iter().any(|slot| {
            let passes = |_: &mut _, cx: &mut Cx<'_>| {
                cx.filtering.set(true);
                plan.feeds.iter().any(|feed| cx.env().reading(event).passes(&feed.condition))
            };
            statement
                .state
                .instances
                .get_mut(slot)
                .is_some_and(|instance| instance.with_state(plan, number, &mut self.commons, passes))
        })
    }

    #[inline(never)]
    pub(super) fn run(&mut self, number: usize, partition: Partition, cause: Cause<'_>, event: Option<Event<'_>>) {
        let turns = self.statements[number].run(number, partition.slot, cause, &mut self.commons);
        self.supervise(number);
        if !turns.is_empty() {
            self.take_turns(number, turns, event);
        }
    }

    /// Processes all that statements have caused, until there is no more.
    #[inline]
    pub(super) fn drain(&mut self) {
        let Commons { changes, changed_variables, written_stores, urgent, queue, switches, changed_models, .. } =
            &self.commons;
        if changes.len()
            + changed_variables.len()
            + written_stores.len()
            + urgent.len()
            + queue.len()
            + switches.len()
            + changed_models.len()
            > 0
        {
            self.drain_all();
        }
    }

    #[inline(never)]
    fn drain_all(&mut self) {
        loop {
            let commons = &mut self.commons;
            if !commons.changes.is_empty() {
                self.tell_consumers();
            } else if let Some((variable, partition)) = commons.changed_variables.pop() {
                self.tell_watchers(variable, partition);
            } else if let Some(table) = commons.written_stores.pop() {
                let owner = commons.store_owners[table];
                self.statements[owner].state.events_in += 1;
                self.supervise(owner);
            } else if let Some((name, on)) = commons.switches.pop_front() {
                self.switch(&name, on);
            } else if let Some(work) = commons.urgent.pop_front().or_else(|| commons.queue.pop_front()) {
                self.work(work);
            } else if let Some(model) = commons.changed_models.pop() {
                self.review_diagnoses(model);
            } else {
                return;
            }
        }
    }

    fn work(&mut self, Work { target, row, origin, .. }: Work) {
        self.commons.step += 1;
        match target {
            InsertTarget::Stream(stream) => {
                if let Some(row) = self.sharing.keep_or_export(stream, self.commons.now, row) {
                    self.route_row(stream, row, None);
                }
            }
            InsertTarget::Store(store)
                if let StoreKind::Window { stream, .. } = self.commons.catalog.stores[store].kind =>
            {
                self.route_row(stream, row, Some(origin));
            }
            InsertTarget::Store(_) => {}
        }
    }

    /// Takes an event that is a row through `update istream`, into its named window if it has one, and to its readers.
    pub(super) fn route_row(&mut self, stream: usize, row: Row, origin: Option<(Option<usize>, Partition)>) {
        let routes = self.routes(stream);
        let Some(row) = routes.rewriters.iter().try_fold(row, |row, &rewriter| self.rewrite(rewriter, row)) else {
            return;
        };
        if let Some(store) = self.commons.catalog.streams[stream].store {
            let (owner, context) = (self.commons.store_owners[store], self.commons.catalog.stores[store].context);
            let statement = &mut self.statements[owner];
            statement.state.events_in += 1;
            let partitions = match origin {
                _ if context.is_none() => vec![Partition::default()],
                _ if !statement.plan.ports.is_empty() => statement
                    .concerned(Input::Row(&row), &[0], u64::MAX)
                    .iter()
                    .map(|&(partition, _)| partition)
                    .collect(),
                Some((from, partition)) if from == context => vec![partition],
                _ => statement.partitions(),
            };
            for partition in partitions {
                let Some(instance) = statement
                    .state
                    .instances
                    .get_mut(partition.slot)
                    .filter(|instance| instance.partition == partition)
                else {
                    continue;
                };
                instance.with_state(&statement.plan, owner, &mut self.commons, |_, cx| {
                    let Body::Store { belongs, .. } = &cx.plan.body else { return };
                    let belongs = cx.env().reading(Input::Row(&row)).passes(belongs);
                    let row = Value::Event(row.copy());
                    if belongs && cx.admits(store, &row, &[]) {
                        cx.change_window(store, Delta { new: [row].into_iter().collect(), ..Delta::default() });
                    }
                });
            }
            self.supervise(owner);
        }
        let data = Input::Row(&row);
        self.deliver(&routes, Event { stream, data, input: 0 }, &routes.hits_of_event(data));
    }

    /// The event as an `update istream` leaves it, unless that drops it.
    fn rewrite(&mut self, number: usize, row: Row) -> Option<Row> {
        let statement = &mut self.statements[number];
        let (Body::Rewrite { condition, assignments }, Some(instance)) =
            (&statement.plan.body, statement.state.instances.get_mut(0))
        else {
            return Some(row);
        };
        statement.state.events_in += 1;
        instance.with_state(&statement.plan, number, &mut self.commons, |_, cx| {
            let (old, mut streams) = (Value::Event(row.clone()), [Value::Event(row.clone())]);
            if !cx.env().on(&streams).passes(condition) {
                return Some(row);
            }
            (!cx.plan.drops).then_some(())?;
            // Unlike an update of a store, every assignment here reads the event as it came.
            let values: Vec<_> =
                assignments.iter().map(|assignment| assignment.value.eval(&cx.env().on(&streams))).collect();
            let set = |row: Row, (assignment, value): (&Assignment, _)| {
                row.with(row.shape().and_then(|shape| shape.position(&assignment.field)).unwrap_or(usize::MAX), value)
            };
            streams[0] = assignments.iter().zip(values).fold(row, set).into();
            cx.report(Kind::Insert, &streams);
            cx.report(Kind::Remove, [&old]);
            streams[0].as_row().cloned()
        })
    }

    /// Each consumer takes all the waiting changes of named windows as one.
    fn tell_consumers(&mut self) {
        self.commons.step += 1;
        let changes = std::mem::take(&mut self.commons.changes);
        let mut deliveries = Vec::new();
        for (store, partition, change) in &changes {
            let (declared, owner) = (self.commons.catalog.stores[*store].clone(), self.commons.store_owners[*store]);
            let StoreKind::Window { stream, .. } = declared.kind else { continue };
            self.statements[owner].state.events_in += 1;
            self.supervise(owner);
            let mut dropped = false;
            for target in &self.routes(stream).consumers {
                if dropped {
                    break;
                }
                let (number, rows) = (target.statement as usize, change.new.iter().filter_map(Value::as_row));
                dropped = self.statements[number].plan.drops
                    && rows.into_iter().any(|row| self.passes_own_filter(number, Input::Row(row)));
                let statement = &self.statements[target.statement as usize];
                let rank = (std::cmp::Reverse(statement.plan.priority), target.statement as usize);
                let own = if declared.context.is_some() || statement.plan.context.is_none() {
                    vec![*partition]
                } else {
                    statement.partitions()
                };
                deliveries.extend(own.into_iter().map(|partition| ((rank, partition), (target.port, change))));
            }
        }
        deliveries.sort_by_key(|&(to, _)| to);
        for own in deliveries.chunk_by(|a, b| a.0 == b.0) {
            let ((_, number), partition) = own[0].0;
            let statement = &mut self.statements[number].state;
            if statement.instances.get(partition.slot).is_some_and(|instance| instance.partition == partition) {
                statement.events_in += 1;
                self.run(
                    number,
                    partition,
                    Cause::Changes(&own.iter().map(|&(_, change)| change).collect::<Vec<_>>()),
                    None,
                );
            }
        }
    }

    /// A model's tables have changed, and all that the event which changed them set off is done.
    fn review_diagnoses(&mut self, model: usize) {
        for number in self.diagnosers.clone() {
            let plan = self.statements[number].plan.clone();
            let (Body::Select(select), true) = (&plan.body, plan.model() == Some(model)) else { continue };
            self.in_partitions(number, None, |instance, plan, commons| {
                instance.with_state(plan, number, commons, |state, cx| state.on_model(select, cx))
            });
            self.supervise(number);
            self.limit_runs(number, "its diagnoses change its model without end");
        }
    }

    fn tell_watchers(&mut self, variable: usize, changed_in: Partition) {
        let only = self.commons.catalog.variables[variable].context.map(|_| changed_in);
        for number in self.commons.watchers[variable].clone() {
            self.in_partitions(number, only, |instance, plan, commons| {
                instance.on_variable(variable, plan, number, commons)
            });
        }
    }

    /// Acts on a statement in one partition or in all, and sets the alarms that may have moved.
    fn in_partitions(
        &mut self,
        number: usize,
        only: Option<Partition>,
        act: impl Fn(&mut Instance, &Plan, &mut Commons),
    ) {
        let statement = &mut self.statements[number];
        for partition in only.map_or_else(|| statement.partitions(), |partition| vec![partition]) {
            let Some(instance) = statement.state.instances.get_mut(partition.slot) else { continue };
            act(instance, &statement.plan, &mut self.commons);
            let deadline = instance.deadline(&statement.plan, &self.commons);
            self.commons.alarms.set(number, instance.partition, deadline);
        }
    }
}
