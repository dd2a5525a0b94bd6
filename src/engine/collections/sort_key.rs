//! Values to sort by, each ascending or descending. Null is the least value.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::expr::{Env, Expr, Value};

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::engine) struct SortKey(Box<[Part]>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Part {
    Ascending(Value),
    Descending(Reverse<Value>),
}

impl SortKey {
    pub fn new(parts: impl Iterator<Item = (Value, bool)>) -> SortKey {
        SortKey(
            parts
                .map(
                    |(value, descending)| {
                        if descending { Part::Descending(Reverse(value)) } else { Part::Ascending(value) }
                    },
                )
                .collect(),
        )
    }

    pub fn is_null(&self) -> bool {
        matches!(*self.0, [Part::Ascending(Value::Null) | Part::Descending(Reverse(Value::Null))])
    }

    pub fn of(keys: &[(Expr, bool)], env: &Env<'_>) -> SortKey {
        SortKey::new(keys.iter().map(|(key, descending)| (key.eval(env), *descending)))
    }
}
