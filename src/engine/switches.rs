//! Switches statements off, which clears their state, and on again.

use super::Engine;

impl Engine {
    pub(super) fn switch(&mut self, name: &str, on: bool) {
        for number in self.named.get(name).cloned().unwrap_or_default() {
            let statement = &mut self.statements[number];
            let is_change = statement.state.is_off == on;
            if !is_change || !statement.plan.is_switchable() || statement.state.suspended.is_some() {
                continue;
            }
            statement.state.is_off = !on;
            if on {
                // It starts as it would on being deployed, but for being heard: it was already there to listen to.
                self.commons.step += 1;
                self.start(number);
                self.limit_runs(number, "it is switched on and off without end");
            } else {
                statement
                    .partitions()
                    .into_iter()
                    .for_each(|partition| statement.close(partition.slot, &mut self.commons));
            }
        }
    }
}
