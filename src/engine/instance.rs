//! The state of one statement in one partition. The plan is shared, so a partition is only another of these.

use serde::{Deserialize, Serialize};

use super::NEVER;
use super::commons::{Commons, Cx, Partition, Variable};
use super::context::{ContextState, Turn};
use super::delta::Delta;
use super::feed::FeedState;
use super::pattern::Tags;
use super::select::SelectState;
use super::store::Store;
use super::subquery::SubqueryState;
use super::trigger;
use crate::expr::{Env, Input, Row, Value, World};
use crate::plan::model::{Body, Feed, Origin, Owner, Plan, Port, Select, Window};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Instance {
    pub partition: Partition,
    pub properties: Tags,
    pub feeds: Vec<FeedState>,
    pub subqueries: Vec<SubqueryState>,
    pub select: SelectState,
    pub context: Option<Box<ContextState>>,
    /// The step that made it. That step's event reaches it only if its context says so.
    #[serde(skip)]
    pub born: u64,
}

/// How many milliseconds a window may stay too full, if nothing shows it and no event comes.
const UNSEEN_SLACK: i64 = 1000;

/// What makes an instance run.
#[derive(Clone, Copy)]
pub(super) enum Cause<'a> {
    /// An event, and the ports whose conditions it meets.
    Event(Input<'a>, &'a [u32]),
    /// Changes of named windows, each with its port.
    Changes(&'a [(u32, &'a Delta)]),
    Time,
    /// The instance has just been made.
    Start,
}

impl Instance {
    pub fn new(
        plan: &Plan,
        statement: usize,
        partition: Partition,
        properties: Tags,
        commons: &mut Commons,
    ) -> Instance {
        let mut instance = Instance { partition, properties, born: commons.step, ..Instance::default() };
        let mut cx = Cx::new(commons, plan, statement, partition, &instance.properties);
        instance.subqueries = plan.subqueries.iter().map(|subquery| SubqueryState::new(subquery, &cx)).collect();
        let mut cx = cx.seeing(&instance.subqueries, &[]);
        let wants_removes = matches!(&plan.body, Body::Select(select) if select.wants_removes() || select.join.is_some() || plan.feeds.iter().any(|feed| feed.window.is_some()));
        instance.feeds = plan.feeds.iter().map(|feed| FeedState::new(feed, wants_removes, &cx)).collect();
        match &plan.body {
            Body::Select(select) | Body::Columnar(select, _) => {
                instance.select = SelectState::new(select, &cx);
                instance.select.seed(&mut instance.feeds, &plan.feeds);
            }
            Body::Context { .. } => instance.context = Some(Box::default()),
            Body::Variable { id, initial } => {
                let variable = Variable { value: initial.eval(&cx.env()), before: Default::default() };
                cx.commons.variables[*id].insert(partition.slot, variable);
            }
            Body::Store { id, fill, .. } => {
                let store = Store::new(&cx.commons.catalog.stores[*id], &cx.env());
                cx.commons.stores[*id].insert(partition.slot, store);
                if let Some((model, condition)) = fill {
                    let (mut copy, shape) = (Delta::default(), &cx.commons.catalog.stores[*id].ty.shape);
                    cx.search_store(*model, &None, &Default::default(), None, &cx.env(), &mut |row| {
                        let passes = cx.env().on(std::slice::from_ref(row)).passes(condition);
                        let value = |name: &String| row.as_row().and_then(|row| row.named(name)).cloned().into();
                        copy.new.extend(passes.then(|| Row::new(shape, shape.fields.iter().map(value)).into()));
                        true
                    });
                    // Its consumers start later, and then take what it holds.
                    let waiting = cx.commons.changes.len();
                    cx.change_window(*id, copy);
                    cx.commons.changes.truncate(waiting);
                }
            }
            _ => {}
        }
        instance
    }

    /// [`Instance::run`] for the commonest case: an event for a select of one stream, with no subquery.
    /// Gives the next deadline.
    #[inline]
    pub fn take_event(&mut self, select: &Select, event: Input<'_>, ports: &[u32], mut cx: Cx<'_>) -> i64 {
        let (plan, feed) = (cx.plan, &cx.plan.feeds[0]);
        if select.reuses_rows {
            self.select.take_in_place(select, event, &mut cx);
            return self.select.deadline();
        }
        cx.filtering.set(true);
        for &port in ports {
            self.feeds[0].accept(feed, plan.ports[port as usize].filter, event, &cx);
        }
        cx.filtering.set(false);
        while let Some(mut change) = self.feeds[0].next_change(feed, false, &cx) {
            if select.gathers_matches(feed) {
                self.feeds[0].gather(feed, false, &mut change, &cx);
            }
            self.select.update(select, &mut change, &mut cx.seeing(&[], &self.feeds));
            self.feeds[0].recycle(change);
        }
        self.feeds[0].deadline(feed).min(self.select.deadline())
    }

    /// Shows what has come to the filters. What passes waits for [`Instance::run`].
    #[inline]
    pub fn offer(&mut self, plan: &Plan, statement: usize, cause: Cause<'_>, commons: &mut Commons) {
        let mut cx = Cx::new(commons, plan, statement, self.partition, &self.properties);
        let filtering = Cx { filtering: true.into(), ..cx.seeing(&self.subqueries, &[]) };
        cause.each_port(plan, |port, arrival| {
            if let Owner::Feed(feed) = port.owner {
                arrival.offer(&mut self.feeds[feed], &plan.feeds[feed], port, &filtering);
            }
        });
        if !self.subqueries.is_empty() {
            cx.filtering.set(true);
            cause.each_port(plan, |port, arrival| {
                if let Owner::Subquery(at) = port.owner {
                    arrival.offer(&mut self.subqueries[at].feed, &plan.subqueries[at].feed, port, &cx);
                }
            });
        }
    }

    /// Lets every part of the statement take what has happened, subqueries first. Gives a context's turns.
    pub fn run(&mut self, plan: &Plan, statement: usize, cause: Cause<'_>, commons: &mut Commons) -> Vec<Turn> {
        self.offer(plan, statement, cause, commons);
        let mut cx = Cx::new(commons, plan, statement, self.partition, &self.properties);
        let timed = matches!(cause, Cause::Time);
        for (state, subquery) in self.subqueries.iter_mut().zip(&plan.subqueries) {
            state.settle(subquery, false, &cx);
        }
        let (subqueries, feeds) = (&self.subqueries, &mut self.feeds);
        // At one instant a plain window expires before output is due; a join, a pattern or a group's window, after.
        if let (true, Body::Select(select)) = (timed, &plan.body)
            && (select.join.is_some()
                || plan.feeds.iter().any(|feed| {
                    matches!(feed.window, Some(Window::Grouped(..))) || matches!(feed.origin, Origin::Pattern(_))
                }))
        {
            self.select.output_if_due(select, &mut cx.seeing(subqueries, feeds));
        }
        match &plan.body {
            Body::Select(select) if let Some(join) = &select.join => {
                let mut changes = std::mem::take(&mut cx.commons.spare_changes);
                changes.resize_with(changes.len().max(feeds.len()), Delta::default);
                for ((state, feed), change) in feeds.iter_mut().zip(&plan.feeds).zip(&mut changes) {
                    state.gather_all(feed, timed || select.expires_unseen, change, &cx.seeing(subqueries, &[]));
                }
                self.select.update_join(select, join, &changes[..feeds.len()], &mut cx.seeing(subqueries, feeds));
                changes[..feeds.len()].iter_mut().for_each(Delta::clear);
                cx.commons.spare_changes = changes;
            }
            Body::Select(select) | Body::Columnar(select, _) if !feeds.is_empty() => {
                while let Some(mut change) = feeds[0].next_change(&plan.feeds[0], timed, &cx.seeing(subqueries, &[])) {
                    if select.gathers_matches(&plan.feeds[0]) {
                        feeds[0].gather(&plan.feeds[0], timed, &mut change, &cx.seeing(subqueries, &[]));
                    }
                    self.select.update(select, &mut change, &mut cx.seeing(subqueries, feeds));
                    feeds[0].recycle(change);
                }
            }
            // With no stream, a partition's start is its one event.
            Body::Select(select) if matches!(cause, Cause::Start) && select.rate.is_none() => {
                self.select.update(
                    select,
                    &mut Delta { new: [Value::Null].into_iter().collect(), ..Delta::default() },
                    &mut cx.seeing(subqueries, &[]),
                );
            }
            Body::Trigger(action) if !feeds.is_empty() => {
                let mut cx = cx.seeing(subqueries, &[]);
                while let Some(mut change) = feeds[0].next_change(&plan.feeds[0], timed, &cx) {
                    change.new.drain(..).for_each(|event| trigger::fire(action, event, &mut cx));
                    feeds[0].recycle(change);
                }
            }
            Body::Store { id, .. } if timed => cx.expire_window(*id),
            Body::Context { levels, .. } => {
                return self.context.as_mut().map(|context| context.run(levels, cause, &cx)).unwrap_or_default();
            }
            _ => {}
        }
        // At one instant the statement's own streams expire before those of its subqueries.
        for (state, subquery) in self.subqueries.iter_mut().zip(&plan.subqueries).filter(|_| timed) {
            state.settle(subquery, true, &cx);
        }
        if let (Body::Select(select), true) = (&plan.body, timed) {
            self.select.on_time(select, &mut cx.seeing(&self.subqueries, feeds));
        }
        Vec::new()
    }

    /// A variable that one of its [watched conditions](Plan::watched_conditions) reads has been set.
    pub fn on_variable(&mut self, variable: usize, plan: &Plan, statement: usize, commons: &mut Commons) {
        let states = self.feeds.iter_mut().chain(self.subqueries.iter_mut().map(|subquery| &mut subquery.feed));
        let feeds = plan.feeds.iter().chain(plan.subqueries.iter().map(|subquery| &subquery.feed));
        for (state, window) in
            states.zip(feeds).filter_map(|(state, feed)| state.window.as_mut().zip(feed.window.as_ref()))
        {
            if window.reads_variable(variable) {
                state.on_variable(window, commons.now);
            }
        }
        match &plan.body {
            Body::Select(select)
                if select.output_condition().is_some_and(|condition| condition.reads_variable(variable)) =>
            {
                self.with_state(plan, statement, commons, |state, cx| state.on_variable(select, cx))
            }
            Body::Store { id, .. } if let Some(store) = commons.stores[*id].get_mut(self.partition.slot) => {
                store.on_variable(&commons.catalog.stores[*id], commons.now)
            }
            _ => {}
        }
    }

    /// Runs part of the statement with all of its state to read.
    pub fn with_state<T>(
        &mut self,
        plan: &Plan,
        statement: usize,
        commons: &mut Commons,
        act: impl FnOnce(&mut SelectState, &mut Cx<'_>) -> T,
    ) -> T {
        let mut cx = Cx::new(commons, plan, statement, self.partition, &self.properties);
        act(&mut self.select, &mut cx.seeing(&self.subqueries, &self.feeds))
    }

    #[inline]
    pub fn deadline(&self, plan: &Plan, commons: &Commons) -> i64 {
        let slack = if matches!(&plan.body, Body::Select(select) if select.expires_unseen) { UNSEEN_SLACK } else { 0 };
        let own = match &plan.body {
            Body::Store { id, .. } => commons.stores[*id]
                .get(self.partition.slot)
                .map_or(NEVER, |store| store.deadline(&commons.catalog.stores[*id])),
            Body::Context { .. } => self.context.as_ref().map_or(NEVER, |context| context.deadline()),
            _ => self.select.deadline(),
        };
        let feeds = self
            .feeds
            .iter()
            .zip(&plan.feeds)
            .fold(own, |earliest, (state, feed)| earliest.min(state.deadline(feed).saturating_add(slack)));
        self.subqueries
            .iter()
            .zip(&plan.subqueries)
            .fold(feeds, |earliest, (state, subquery)| earliest.min(state.feed.deadline(&subquery.feed)))
    }

    /// The values that an event must have, for this port, to concern this partition.
    pub fn key(&self, port: &Port) -> impl Iterator<Item = Value> {
        struct Properties<'a>(&'a [Value]);
        impl World for Properties<'_> {
            fn context(&self, property: usize) -> Value {
                self.0.get(property).cloned().into()
            }
        }
        port.partition_key.iter().map(|[_, own]| own.eval(&Env::new(&Properties(&self.properties))))
    }
}

#[derive(Clone, Copy)]
enum Arrival<'a> {
    Event(Input<'a>),
    Change(&'a Delta),
}

impl Arrival<'_> {
    #[inline]
    fn offer(self, state: &mut FeedState, feed: &Feed, port: &Port, cx: &Cx<'_>) {
        match self {
            Arrival::Event(event) => state.accept(feed, port.filter, event, cx),
            Arrival::Change(change) => state.accept_changes(feed, change, cx),
        }
    }
}

impl<'a> Cause<'a> {
    #[inline]
    fn each_port(self, plan: &Plan, mut visit: impl FnMut(&Port, Arrival<'a>)) {
        match self {
            Cause::Event(event, ports) => {
                ports.iter().for_each(|&port| visit(&plan.ports[port as usize], Arrival::Event(event)))
            }
            Cause::Changes(changes) => {
                changes.iter().for_each(|&(port, change)| visit(&plan.ports[port as usize], Arrival::Change(change)))
            }
            Cause::Time | Cause::Start => {}
        }
    }
}
