//! Stops a statement that runs away, and no other: one whose state passes the cap, or that feeds itself without end.

use super::Engine;
use super::commons::OVER_CAP;
use super::scale::weigh;
use crate::plan::model::Body;

pub(super) const DEFAULT_STATE_CAP: usize = 1 << 30;

/// A statement that feeds itself may run and insert this many times for one outside event or instant.
const MAX_LOOP: u64 = 100_000;

/// The bytes that an event is assumed not to exceed, in choosing when to weigh a statement again.
const LARGE_EVENT: usize = 8192;

pub(crate) struct Suspension {
    pub module: String,
    pub statement: String,
    pub time: i64,
    pub reason: String,
}

impl Engine {
    /// Called after each time that a statement runs.
    #[inline]
    pub(super) fn supervise(&mut self, number: usize) {
        let statement = &mut self.statements[number];
        if statement.runs.0 != self.outside_step {
            statement.runs = (self.outside_step, 0);
        }
        statement.runs.1 += 1;
        if statement.runs.1 > 1
            || statement.state.events_in >= statement.state.next_weighing
            || self.commons.failure.get().is_some()
        {
            self.examine(number);
        }
    }

    #[inline(never)]
    fn examine(&mut self, number: usize) {
        let mut failure = self.commons.failure.take();
        let (runs, backlog) =
            (self.statements[number].runs.1, (self.commons.queue.len() + self.commons.urgent.len()) as u64);
        // A loop that multiplies its events fills the queue long before it has run often.
        if (runs % MAX_LOOP == 0 || (runs % 64 == 0 && backlog > 40 * MAX_LOOP)) && self.feeds_itself(number) {
            failure = Some("it is in an endless loop of insert into");
        }
        let state = &self.statements[number].state;
        if state.events_in >= state.next_weighing {
            let bytes = self.state_bytes(number);
            // Weighing passes over every item, so it is rare while there are many and the cap is far off.
            let events_to_cap = self.commons.state_cap.saturating_sub(bytes) / LARGE_EVENT;
            let state = &mut self.statements[number].state;
            state.next_weighing = state.events_in + events_to_cap.max(bytes / 1024).max(16) as u64;
            failure = failure.or((bytes > self.commons.state_cap).then_some(OVER_CAP));
        }
        failure.into_iter().for_each(|reason| self.suspend(number, reason));
    }

    /// Stops a loop that does not pass through `insert into`.
    pub(super) fn limit_runs(&mut self, number: usize, reason: &str) {
        if self.statements[number].runs.1 > MAX_LOOP {
            self.suspend(number, reason);
        }
    }

    pub(super) fn state_bytes(&self, number: usize) -> usize {
        weigh(&self.saved_state(number))
    }

    fn feeds_itself(&self, number: usize) -> bool {
        let mut reached = vec![false; self.statements.len()];
        let (mut pending, streams) = (vec![number], &self.commons.catalog.streams);
        while let Some(writer) = pending.pop() {
            let is_written = |read: usize| {
                self.statements[writer]
                    .plan
                    .writes
                    .iter()
                    .any(|&written| streams[written].ty.is_a(streams[read].ty.name()))
            };
            for (reader, statement) in self.statements.iter().enumerate() {
                if statement.state.suspended.is_none()
                    && statement.plan.ports.iter().any(|port| is_written(port.stream))
                    && !std::mem::replace(&mut reached[reader], true)
                {
                    pending.push(reader);
                }
            }
        }
        reached[number]
    }

    /// Frees the statement's state. It stays deployed, and says why it does not run.
    fn suspend(&mut self, number: usize, reason: &str) {
        let statement = &mut self.statements[number];
        if statement.state.suspended.is_some() {
            return;
        }
        let reason = if reason == OVER_CAP {
            format!("{reason} of {} bytes", self.commons.state_cap)
        } else {
            reason.to_owned()
        };
        statement.state.suspended = Some(reason.clone());
        statement.partitions().into_iter().for_each(|partition| statement.close(partition.slot, &mut self.commons));
        let module = &self.modules[statement.module];
        let name = statement
            .plan
            .name
            .as_deref()
            .map_or_else(|| format!("the statement on line {}", module.line_of(statement.plan.span)), str::to_owned);
        self.suspensions.push(Suspension {
            module: module.name.clone(),
            statement: name,
            time: self.commons.now,
            reason,
        });
        self.routes.clear();
        if let Body::Context { id, .. } = statement.plan.body {
            self.members[id].clone().into_iter().for_each(|member| self.suspend(member, "its context is suspended"));
        }
    }

    /// A statement whose state passes this many bytes is suspended.
    pub(crate) fn set_state_cap(&mut self, bytes: usize) {
        if std::mem::replace(&mut self.commons.state_cap, bytes) != bytes {
            self.statements.iter_mut().for_each(|statement| statement.state.next_weighing = 0);
        }
    }

    pub(crate) fn take_suspensions(&mut self) -> Vec<Suspension> {
        std::mem::take(&mut self.suspensions)
    }
}
