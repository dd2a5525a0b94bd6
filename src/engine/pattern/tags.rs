//! What each tag of a pattern holds. Most waiting matches have one tag, which is kept without an allocation.

use serde::{Deserialize, Serialize};

use crate::expr::Value;

/// Tags past the end hold nothing.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::engine) enum Tags {
    One(Value),
    Many(Box<[Value]>),
}

impl Default for Tags {
    fn default() -> Self {
        Tags::One(Value::Null)
    }
}

impl Tags {
    #[inline]
    pub fn set(&mut self, tag: usize, value: Value) {
        match self {
            Tags::One(only) if tag == 0 => *only = value,
            Tags::Many(all) if tag < all.len() => all[tag] = value,
            _ => {
                let mut all = Vec::with_capacity(tag + 1);
                match std::mem::take(self) {
                    Tags::One(only) => all.push(only),
                    Tags::Many(some) => all.extend(some),
                }
                all.resize(tag, Value::Null);
                all.push(value);
                *self = Tags::Many(all.into());
            }
        }
    }

    /// Takes every tag that the other has set.
    pub fn merge(&mut self, other: &Tags) {
        other
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, held)| !held.is_null())
            .for_each(|(tag, held)| self.set(tag, held.clone()));
    }
}

impl std::ops::Deref for Tags {
    type Target = [Value];

    #[inline]
    fn deref(&self) -> &[Value] {
        match self {
            Tags::One(only) => std::slice::from_ref(only),
            Tags::Many(all) => all,
        }
    }
}
