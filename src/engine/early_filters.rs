//! As in Esper, every filter sees an event before any statement acts on it. That shows only where a filter reads a
//! store that an earlier statement may write, so only those filters are evaluated out of their turn.

use smallvec::SmallVec;

use super::Engine;
use super::commons::Partition;
use super::context::Turn;
use super::dispatch::Event;
use super::instance::Cause;
use super::routing::{Hit, Routes};
use crate::expr::Input;
use crate::plan::model::Body;

/// What is left for a statement to do when its turn comes.
enum Rest<'a> {
    All(&'a [Hit]),
    /// Its filters have taken the event in these partitions.
    Process(SmallVec<[Partition; 2]>),
    /// A context has decided which partitions come and go.
    Turns(Vec<Turn>),
}

impl Engine {
    /// [`Engine::deliver`] for a stream that has such filters.
    #[inline(never)]
    pub(super) fn deliver_filtering_first(&mut self, routes: &Routes, event: Event<'_>, hits: &[Hit]) {
        let mut waiting = SmallVec::<[_; 8]>::new();
        for own in hits.chunk_by(|&a, &b| routes.target(a).statement == routes.target(b).statement) {
            let target = routes.target(own[0]);
            let number = target.statement as usize;
            let dropped = target.drops && self.passes_own_filter(number, event.data);
            let rest = if target.filters_early {
                let ports = SmallVec::<[_; 4]>::from_iter(own.iter().map(|&hit| routes.target(hit).port));
                self.filter_early(number, &ports, event.data)
            } else {
                Rest::All(own)
            };
            waiting.push((number, rest));
            if dropped {
                break;
            }
        }
        for (number, rest) in waiting {
            match rest {
                Rest::All(own) => self.give_hits(routes, own, event),
                Rest::Process(partitions) => {
                    for partition in partitions {
                        // The event may have ended the partition meanwhile, and another may have its slot.
                        let instance = self.statements[number].state.instances.get(partition.slot);
                        if instance.is_some_and(|instance| instance.partition == partition) {
                            self.run(number, partition, Cause::Event(event.data, &[]), None);
                        }
                    }
                }
                Rest::Turns(turns) if turns.is_empty() => {}
                Rest::Turns(turns) => self.take_turns(number, turns, Some(event)),
            }
        }
    }

    fn filter_early(&mut self, number: usize, ports: &[u32], event: Input<'_>) -> Rest<'static> {
        let statement = &mut self.statements[number];
        statement.state.events_in += 1;
        if let Body::Context { .. } = statement.plan.body {
            let turns = statement.run(number, 0, Cause::Event(event, ports), &mut self.commons);
            self.supervise(number);
            return Rest::Turns(turns);
        }
        let concerned = match statement.plan.context {
            Some(_) => statement.concerned(event, ports, self.commons.step),
            None => ports.iter().map(|&port| (Partition::default(), port)).collect(),
        };
        let mut partitions = SmallVec::new();
        for share in concerned.chunk_by(|a, b| a.0 == b.0) {
            let ports = SmallVec::<[_; 4]>::from_iter(share.iter().map(|&(_, port)| port));
            self.offer(number, share[0].0, event, &ports);
            partitions.push(share[0].0);
        }
        Rest::Process(partitions)
    }

    /// Has a statement's filters take an event. It must then run for that event, with no ports.
    pub(super) fn offer(&mut self, number: usize, partition: Partition, event: Input<'_>, ports: &[u32]) {
        let statement = &mut self.statements[number];
        if let Some(instance) = statement.state.instances.get_mut(partition.slot) {
            instance.offer(&statement.plan, number, Cause::Event(event, ports), &mut self.commons);
        }
        // Otherwise the failure would be laid to the next statement that runs.
        if self.commons.failure.get().is_some() {
            self.supervise(number);
        }
    }
}
