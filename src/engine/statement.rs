//! A deployed statement: its plan, and an instance of it for each partition.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::collections::prefetch::Ahead;
use super::collections::{Chains, Id};
use super::commons::{Commons, Partition, Partitioned};
use super::context::Turn;
use super::instance::{Cause, Instance};
use super::lookahead::Footprint;
use super::pattern::Tags;
use crate::expr::{Env, Input, Nowhere};
use crate::plan::model::{Body, Plan};

pub(super) struct Statement {
    pub plan: Arc<Plan>,
    /// The plan by which it takes events. Statements that differ only in their ports share one, which stays in the cache.
    pub shared_plan: Arc<Plan>,
    pub module: usize,
    pub state: StatementState,
    /// In a context: for each port, the partitions by the key that an event must have to concern them.
    partitions: Vec<Chains>,
    /// The outside event or instant that it last ran for, and how many times it ran for that.
    pub runs: (u64, u64),
    pub footprint: Footprint,
    pub filters_read_stores: bool,
    /// Another stage of the cluster runs it.
    pub is_elsewhere: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct StatementState {
    pub instances: Partitioned<Instance>,
    pub events_in: u64,
    pub is_off: bool,
    /// Whether it has the shape that a traced plan gives.
    pub is_traced: bool,
    /// The count of events at which its state is next weighed.
    pub next_weighing: u64,
    pub suspended: Option<String>,
}

impl StatementState {
    /// State may come from a plan that differs from this one in being traced.
    pub fn refit(&mut self, plan: &Plan) {
        let was_traced = std::mem::replace(&mut self.is_traced, plan.traced.is_some());
        if let (Body::Select(select), true) = (&plan.body, was_traced != self.is_traced) {
            self.instances.values_mut().for_each(|instance| instance.select.refit(select));
        }
    }
}

impl Statement {
    pub fn new(plan: Arc<Plan>, shared_plan: Arc<Plan>, module: usize, state: StatementState) -> Statement {
        let partitions = plan.ports.iter().filter(|_| plan.context.is_some()).map(|_| Chains::default()).collect();
        let mut statement = Statement {
            footprint: Footprint::of(&plan, Arc::ptr_eq(&plan, &shared_plan)),
            filters_read_stores: plan.filters_read_stores(),
            plan,
            shared_plan,
            module,
            state,
            partitions,
            runs: (0, 0),
            is_elsewhere: false,
        };
        statement.partitions().into_iter().for_each(|partition| statement.file(partition.slot));
        statement
    }

    /// Oldest first.
    pub fn partitions(&self) -> Vec<Partition> {
        let mut partitions: Vec<_> = self.state.instances.values().map(|instance| instance.partition).collect();
        partitions.sort_unstable();
        partitions
    }

    fn file(&mut self, slot: Id) {
        let Some(instance) = self.state.instances.get(slot) else { return };
        self.partitions
            .iter_mut()
            .zip(&self.plan.ports)
            .for_each(|(index, port)| index.insert(slot, index.hash(instance.key(port))));
    }

    /// Starts the statement in a partition. It takes the rows that a named window already holds as arrivals.
    pub fn open(&mut self, number: usize, partition: Partition, properties: Tags, commons: &mut Commons) {
        if self.state.is_off || self.is_elsewhere {
            return;
        }
        self.state.instances.insert(partition.slot, Instance::new(&self.plan, number, partition, properties, commons));
        self.file(partition.slot);
        self.run(number, partition.slot, Cause::Start, commons);
    }

    /// Lets the statement say its last in a partition that is ending.
    pub fn terminate(&mut self, number: usize, partition: Partition, properties: &Tags, commons: &mut Commons) {
        if let (Some(instance), Body::Select(select)) = (self.state.instances.get_mut(partition.slot), &self.plan.body)
        {
            instance.properties = properties.clone();
            instance.with_state(&self.plan, number, commons, |state, cx| state.terminate(select, cx));
        }
    }

    pub fn close(&mut self, slot: Id, commons: &mut Commons) {
        if self.state.instances.remove(slot).is_some() {
            self.partitions.iter_mut().for_each(|index| index.remove(slot));
        }
        match self.plan.body {
            Body::Store { id, .. } => _ = commons.stores[id].remove(slot),
            Body::Variable { id, .. } => _ = commons.variables[id].remove(slot),
            _ => {}
        }
    }

    #[inline]
    pub fn run(&mut self, number: usize, slot: Id, cause: Cause<'_>, commons: &mut Commons) -> Vec<Turn> {
        let Some(instance) = self.state.instances.get_mut(slot) else { return Vec::new() };
        let turns = instance.run(&self.plan, number, cause, commons);
        let deadline = instance.deadline(&self.plan, commons);
        commons.alarms.set(number, instance.partition, deadline);
        turns
    }

    #[inline]
    fn hash_of_key(&self, port: u32, event: Input<'_>) -> u32 {
        let key = self.plan.ports[port as usize].partition_key.iter().map(|[key, _]| key);
        self.partitions[port as usize].hash_of(key, &Env::new(&Nowhere).reading(event))
    }

    /// The slots that these events will probably concern.
    pub fn prefetch_slots<'a>(&self, port: u32, events: impl Iterator<Item = Input<'a>>) -> Ahead<Id> {
        let hashes = Ahead::from_iter(events.map(|event| self.hash_of_key(port, event)));
        self.partitions[port as usize].prefetch_hashes(&hashes)
    }

    /// The partitions that an event may concern through these ports, oldest first, each with its ports.
    pub fn concerned(&self, event: Input<'_>, ports: &[u32], step: u64) -> SmallVec<[(Partition, u32); 4]> {
        let mut found = SmallVec::new();
        for &port in ports {
            let instances = self.partitions[port as usize]
                .ids(self.hash_of_key(port, event))
                .filter_map(|slot| self.state.instances.get(slot))
                .filter(|instance| instance.born != step);
            found.extend(instances.map(|instance| (instance.partition, port)));
        }
        found.sort_unstable();
        found
    }
}
