//! Fetches the partial matches that the next few events will reach. It changes no answer.

use super::{Instance, Machine};
use crate::engine::NEVER;
use crate::engine::collections::{Id, prefetch};
use crate::expr::Value;

impl Machine {
    #[inline]
    pub fn outgrows_cache(&self) -> bool {
        prefetch::outgrows_cache::<Instance>(self.instances.len())
    }

    /// The oldest instance that probably waits at this filter for this key.
    #[inline]
    pub fn first_waiting(&self, filter: usize, key: impl Iterator<Item = Value>) -> Option<Id> {
        let waiting = self.waiting.as_ref()?;
        let id = waiting.first(super::waiting::at_filter(waiting.hash(key), filter))?;
        waiting.prefetch(id);
        self.instances.prefetch(id);
        Some(id)
    }
}

/// The events that they hold, and the neighbours that are unlinked if they end.
#[inline]
pub(in crate::engine) fn prefetch_waiting(waiting: &[(&Machine, Id)]) {
    for (Machine { instances, .. }, id) in waiting {
        let Some(Instance { tags, siblings, timer, due, .. }) = instances.get(*id) else { continue };
        tags.first().and_then(Value::as_row).into_iter().for_each(|row| prefetch::line(row.address()));
        for link in [siblings].into_iter().chain((*due != NEVER).then_some(timer)) {
            instances.prefetch(link.previous);
            instances.prefetch(link.next);
        }
    }
}
