//! Starts and ends a context's statements as its partitions come and go.

use std::collections::BTreeSet;

use super::Engine;
use super::commons::Partition;
use super::context::Turn;
use super::dispatch::Event;
use super::instance::Cause;
use crate::expr::{Env, Input, Nowhere, Value};
use crate::plan::model::{Body, Level, Owner, Port, Replay};

impl Engine {
    pub(super) fn take_turns(&mut self, context: usize, turns: Vec<Turn>, event: Option<Event<'_>>) {
        let plan = self.statements[context].plan.clone();
        let Body::Context { id, levels } = &plan.body else { return };
        let closed = |turn: &Turn| if let Turn::Closed(partition, _) = turn { Some(*partition) } else { None };
        let closing: BTreeSet<_> = turns.iter().filter_map(closed).collect();
        for turn in turns {
            let members: Vec<_> = self.members[*id]
                .iter()
                .copied()
                .filter(|&member| self.statements[member].state.suspended.is_none())
                .collect();
            match turn {
                Turn::Closed(partition, properties) => {
                    members.iter().for_each(|&member| {
                        self.statements[member].terminate(member, partition, &properties, &mut self.commons)
                    });
                    members.iter().for_each(|&member| self.statements[member].close(partition.slot, &mut self.commons));
                }
                Turn::Opened(partition, properties, cause) => {
                    for &member in &members {
                        self.statements[member].open(member, partition, properties.clone(), &mut self.commons);
                        self.supervise(member);
                    }
                    // An event that ends the partition which it starts is not in it.
                    match cause
                        .filter(|_| event.is_none() || levels.len() == 1 || !closing.contains(&partition))
                        .map(|level| &levels[level].replay)
                    {
                        Some(Replay::Trigger) => event
                            .into_iter()
                            .for_each(|event| self.replay(&members, partition, event.stream, event.data)),
                        Some(Replay::Tags(tags)) => {
                            for (held, stream) in
                                tags.iter().filter_map(|&(tag, stream)| Some((properties.get(tag)?, stream)))
                            {
                                let rows = held
                                    .as_list()
                                    .unwrap_or(std::slice::from_ref(held))
                                    .iter()
                                    .filter_map(Value::as_row);
                                rows.for_each(|row| self.replay(&members, partition, stream, Input::Row(row)));
                            }
                        }
                        _ => {}
                    }
                }
            }
        }
        if let Some(event) = event.filter(|_| !closing.is_empty()) {
            self.start_again(context, *id, levels, event);
        }
    }

    /// As in Esper, an event that ends a partition can start the next, but only if a statement in the context reads it.
    fn start_again(&mut self, context: usize, id: usize, levels: &[Level], event: Event<'_>) {
        let restarts = |port: &Port| matches!(port.owner, Owner::Edge { level, end: false } if levels[level].restarts);
        let ports = self.ports_for(context, event.stream, event.data, restarts);
        if !ports.is_empty()
            && self.members[id]
                .iter()
                .any(|&member| !self.ports_for(member, event.stream, event.data, |_| true).is_empty())
        {
            self.run(context, Partition::default(), Cause::Event(event.data, &ports), Some(event));
        }
    }

    /// Those of a statement's ports whose conditions an event meets.
    fn ports_for(&self, statement: usize, stream: usize, event: Input<'_>, wanted: impl Fn(&Port) -> bool) -> Vec<u32> {
        let (streams, env) = (&self.commons.catalog.streams, Env::new(&Nowhere).reading(event));
        let ports = self.statements[statement].plan.ports.iter().zip(0..).filter(|(port, _)| {
            !port.changes
                && wanted(port)
                && streams[stream].ty.is_a(streams[port.stream].ty.name())
                && port.conditions.iter().all(|condition| condition.holds(&env))
        });
        ports.map(|(_, number)| number).collect()
    }

    /// Shows a new partition an event that started it.
    fn replay(&mut self, members: &[usize], partition: Partition, stream: usize, event: Input<'_>) {
        let mut members = members.to_vec();
        members.sort_by_key(|&member| std::cmp::Reverse(self.statements[member].plan.priority));
        let mut waiting = Vec::new();
        for member in members {
            let mut ports = self.ports_for(member, stream, event, |_| true);
            if ports.is_empty() {
                continue;
            }
            let drops = self.statements[member].plan.drops && self.passes_own_filter(member, event);
            if self.statements[member].filters_read_stores {
                self.offer(member, partition, event, &std::mem::take(&mut ports));
            }
            waiting.push((member, ports));
            if drops {
                break;
            }
        }
        for (member, ports) in waiting {
            self.run(member, partition, Cause::Event(event, &ports), None);
        }
    }
}
