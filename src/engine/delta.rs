//! The one contract between operators: a change is new rows and old rows.

use serde::{Deserialize, Serialize};

use crate::expr::Value;

/// Events, or after a join the events of each combination in turn.
pub(super) type Events = Vec<Value>;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Delta {
    pub new: Events,
    pub old: Events,
    /// It counts as a change even with no rows, as for `FORCE_UPDATE`.
    pub forced: bool,
}

impl Delta {
    #[inline]
    pub fn is_change(&self) -> bool {
        self.forced || !self.new.is_empty() || !self.old.is_empty()
    }

    /// Empties it. Small buffers stay, so that the next change needs no allocation.
    #[inline]
    pub fn clear(&mut self) {
        const KEPT: usize = 64;
        if self.new.capacity().max(self.old.capacity()) > KEPT {
            return *self = Delta::default();
        }
        self.new.clear();
        self.old.clear();
        self.forced = false;
    }

    pub fn append(&mut self, mut later: Delta) {
        if !self.is_change() {
            return *self = later;
        }
        self.new.append(&mut later.new);
        self.old.append(&mut later.old);
        self.forced |= later.forced;
    }
}
