//! A context at run time: a tree of partitions, which patterns open and close. It only says which leaves come and
//! go; each statement keeps its own state for them.

use serde::{Deserialize, Serialize};

use super::NEVER;
use super::collections::{Id, Keyed, List, Slab};
use super::commons::{Cx, Partition};
use super::instance::Cause;
use super::pattern::{Handle, Machine, Tags};
use crate::expr::{Input, Tuple, Value};
use crate::plan::model::{Level, Owner};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct ContextState {
    /// The root stands above the first level.
    nodes: Slab<Node>,
    levels: Vec<LevelState>,
    created: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct LevelState {
    /// The machines of the start and of the end, with one root for each partition that waits.
    edges: [Machine; 2],
    /// The parent and the key of each partition that must be distinct.
    taken: Keyed<()>,
    opened: i32,
}

#[derive(Default, Serialize, Deserialize)]
struct Node {
    serial: u64,
    /// How many levels are above its children.
    depth: usize,
    /// Its parent, and its place among the parent's children.
    parent: Option<(Id, Id)>,
    children: List<Id>,
    properties: Tags,
    key: Option<Tuple>,
    /// What waits to open a child, and what waits to close this.
    start: Option<Handle>,
    end: Option<Handle>,
}

/// A leaf that came or went, with its properties.
pub(super) enum Turn {
    /// With the level whose start caused it, if one did.
    Opened(Partition, Tags, Option<usize>),
    Closed(Partition, Tags),
}

struct Tree<'a, 'c> {
    state: &'a mut ContextState,
    plans: &'a [Level],
    cx: &'a Cx<'c>,
    turns: Vec<Turn>,
    by_event: bool,
    /// Keys that are free again once the event is done with, each with its level.
    freed: Vec<(usize, Tuple)>,
}

impl ContextState {
    pub fn is_active(&self) -> bool {
        self.nodes.len() > 0
    }

    /// A context sleeps until it has a statement.
    pub fn activate(&mut self, plans: &[Level], cx: &Cx<'_>) -> Vec<Turn> {
        self.levels.resize_with(plans.len(), LevelState::default);
        let root = self.nodes.insert(Node::default());
        let mut tree = Tree::new(self, plans, cx);
        tree.begin(root, None);
        tree.settle(Cause::Start)
    }

    /// The partitions that statements run in, oldest first.
    pub fn leaves(&self) -> Vec<(Partition, Tags)> {
        let leaves = self.nodes.iter().filter(|(_, node)| node.depth == self.levels.len());
        let mut leaves: Vec<_> =
            leaves.map(|(slot, node)| (Partition { serial: node.serial, slot }, node.properties.clone())).collect();
        leaves.sort_by_key(|(partition, _)| *partition);
        leaves
    }

    pub fn deadline(&self) -> i64 {
        self.levels.iter().flat_map(|level| &level.edges).map(Machine::deadline).min().unwrap_or(NEVER)
    }

    /// Acts on an event, or on the deadlines that have come.
    pub fn run(&mut self, plans: &[Level], cause: Cause<'_>, cx: &Cx<'_>) -> Vec<Turn> {
        Tree::new(self, plans, cx).settle(cause)
    }
}

impl<'a, 'c> Tree<'a, 'c> {
    fn new(state: &'a mut ContextState, plans: &'a [Level], cx: &'a Cx<'c>) -> Self {
        Tree { state, plans, cx, turns: Vec::new(), by_event: false, freed: Vec::new() }
    }

    fn settle(mut self, cause: Cause<'_>) -> Vec<Turn> {
        self.by_event = matches!(cause, Cause::Event(..));
        // Ends come before starts, and outer levels before inner ones. A partition of no length ends in a later round.
        for round in 0..MAX_ROUNDS {
            let mut idle = true;
            for (level, end) in (0..self.state.levels.len()).flat_map(|level| [(level, true), (level, false)]) {
                // A level is offered the event only now, so that the partitions which it has just opened above see it too.
                if let (0, true, Cause::Event(event, ports)) = (round, end, cause) {
                    self.offer(level, event, ports);
                }
                let Some(pattern) = self.plans[level].edge(end) else { continue };
                let machine = &mut self.state.levels[level].edges[usize::from(end)];
                machine.deliver(pattern, self.cx);
                if matches!(cause, Cause::Time) {
                    machine.fire_timers(pattern, self.cx);
                }
                let matches = std::mem::take(&mut machine.matches);
                let alive: Vec<_> = matches
                    .into_iter()
                    .filter_map(|(id, tags)| Some((id, self.state.nodes.get(id)?.serial, tags)))
                    .collect();
                for (id, serial, tags) in alive {
                    if self.state.nodes.get(id).is_some_and(|node| node.serial == serial) {
                        idle &= !if end { self.close(id, Some(tags)) } else { self.open(id, tags, Some(level)) };
                    }
                }
            }
            self.freed.drain(..).for_each(|(level, key)| _ = self.state.levels[level].taken.remove_key(&key));
            if idle {
                return self.turns;
            }
        }
        self.cx.fail("its partitions open and close again and again without an event or the passing of time");
        self.turns
    }

    fn offer(&mut self, level: usize, event: Input<'_>, ports: &[u32]) {
        for port in ports.iter().map(|&port| &self.cx.plan.ports[port as usize]) {
            if let Owner::Edge { level: own, end } = port.owner
                && own == level
                && let Some(pattern) = self.plans[level].edge(end)
            {
                self.cx.filtering.set(true);
                self.state.levels[level].edges[usize::from(end)].offer(pattern, port.filter, event, self.cx);
                self.cx.filtering.set(false);
            }
        }
    }

    /// Sets the level below a node going.
    fn begin(&mut self, id: Id, cause: Option<usize>) {
        let node = &self.state.nodes[id];
        let (level, properties) = (node.depth, node.properties.clone());
        let Some(plan) = self.plans.get(level) else {
            return self.turns.push(Turn::Opened(Partition { serial: node.serial, slot: id }, properties, cause));
        };
        if let Some(start) = &plan.start {
            self.state.nodes[id].start =
                Some(self.state.levels[level].edges[0].start(start, id, properties.clone(), self.cx));
        }
        for key in &plan.initial {
            let mut properties = properties.clone();
            properties.set(plan.base + Level::KEY, key.clone());
            self.open(id, properties, cause);
        }
    }

    fn open(&mut self, parent: Id, mut properties: Tags, cause: Option<usize>) -> bool {
        let (level, env) = (self.state.nodes[parent].depth, self.cx.env());
        let (plan, state) = (&self.plans[level], &mut self.state.levels[level]);
        let key = plan.distinct.as_ref().map(|keys| {
            keys.iter().map(|key| key.eval(&env.on(&properties))).chain([Value::Long(parent.into())]).collect::<Tuple>()
        });
        let busy = !plan.overlapping && self.state.nodes[parent].children.len() > 0;
        if busy
            || !self.cx.can_hold(self.state.nodes.len() * size_of::<Node>())
            || key.clone().is_some_and(|key| state.taken.insert(key, ()).is_some())
        {
            return false;
        }

        let end_time = plan.end_time.as_ref().and_then(|timer| timer.due(self.cx.now(), &env.on(&properties)));
        properties.set(plan.base + Level::END_TIME, end_time.into());
        properties.set(plan.base + Level::START_TIME, Value::Long(self.cx.now()));
        properties.set(plan.base + Level::ID, Value::Int(state.opened));
        state.opened = state.opened.wrapping_add(1);
        self.state.created += 1;
        let id = self.state.nodes.insert(Node {
            serial: self.state.created,
            depth: level + 1,
            properties: properties.clone(),
            key,
            ..Node::default()
        });
        self.state.nodes[id].parent = Some((parent, self.state.nodes[parent].children.push(id)));
        self.state.nodes[id].end = plan.end.as_ref().map(|end| state.edges[1].start(end, id, properties, self.cx));
        if !plan.overlapping {
            let waiting = self.state.nodes[parent].start.take();
            self.stop(level, false, waiting);
        }
        self.begin(id, cause);
        true
    }

    fn stop(&mut self, level: usize, end: bool, root: Option<Handle>) {
        let plan = self.plans.get(level).and_then(|plan| plan.edge(end));
        if let Some((pattern, root)) = plan.zip(root) {
            self.state.levels[level].edges[usize::from(end)].stop(pattern, root, self.cx);
        }
    }

    /// With `ending`, the tags of its own end; without, its parent is closing.
    fn close(&mut self, id: Id, ending: Option<Tags>) -> bool {
        if let Some(tags) = &ending {
            self.inherit(id, tags);
        }
        while let Some(place) = self.state.nodes[id].children.first() {
            let child = self.state.nodes[id].children[place];
            self.close(child, None);
        }
        let Some(Node { serial, depth, parent: Some((parent, place)), properties, key, start, end, .. }) =
            self.state.nodes.remove(id)
        else {
            return false;
        };
        self.stop(depth, false, start);
        self.stop(depth - 1, true, end);
        if let Some(key) = key {
            // The event that ends a key's partition does not start its next.
            match ending.is_some() && self.by_event {
                true => self.freed.push((depth - 1, key)),
                false => _ = self.state.levels[depth - 1].taken.remove_key(&key),
            }
        }
        self.state.nodes[parent].children.remove(place);
        self.turns
            .extend((depth == self.plans.len()).then_some(Turn::Closed(Partition { serial, slot: id }, properties)));
        if ending.is_some() && !self.plans[depth - 1].overlapping {
            self.begin(parent, self.by_event.then_some(depth - 1));
        }
        true
    }

    /// Gives a node and all below it the tags that its end has set.
    fn inherit(&mut self, id: Id, tags: &Tags) {
        let node = &mut self.state.nodes[id];
        node.properties.merge(tags);
        node.children
            .iter()
            .map(|(_, &child)| child)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|child| self.inherit(child, tags));
    }
}

const MAX_ROUNDS: usize = 100;
