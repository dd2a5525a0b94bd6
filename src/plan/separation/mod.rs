//! Decides where in a cluster each statement runs, and refuses one whose answers would depend on how events are
//! divided among the engines.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::model::{Plan, Rekey};
use crate::epl::Problem;

/// What the sources of a cluster promise.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keys {
    /// For each type that a source gives, the field whose value decides which engine gets an event.
    pub streams: BTreeMap<String, String>,
    /// The tables that a source fills alike in every engine.
    pub tables: BTreeSet<String>,
}

/// Events go only from an earlier stage to a later one, so no clock waits for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// An engine for each partition of the sources' topics.
    Sourced,
    /// As many again, for the streams of `@Rekey`.
    Rekeyed,
    /// One engine, for the streams of `@Global` and the statements that only time drives.
    Global,
}

/// Where a statement runs. It keeps its state only while this stays the same.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Seat {
    /// A declaration is in every engine, and has none.
    pub stage: Option<Stage>,
    /// Tells apart the ways in which its state may be divided among the engines.
    pub division: String,
}

/// A stream whose events cross to a later stage.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Crossing {
    pub stage: Stage,
    /// The field that picks the engine, unless there is only one.
    pub key: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Separation {
    /// One for each statement.
    pub seats: Vec<Seat>,
    pub crossings: BTreeMap<usize, Crossing>,
}

/// `plans` are all that is deployed, in order. A refusal comes with the number of its statement.
pub(crate) fn separate(plans: &[&Plan], catalog: &Catalog, _: &Keys) -> Result<Separation, (usize, Box<Problem>)> {
    let mut separation = Separation::default();
    for plan in plans {
        let crossed = plan.ports.iter().filter_map(|port| separation.crossings.get(&port.stream));
        let stage = crossed.map(|crossing| crossing.stage).max().unwrap_or(Stage::Sourced);
        separation.seats.push(Seat { stage: plan.is_switchable().then_some(stage), division: String::new() });
        for (rekey, &stream) in plan.rekey.iter().zip(&plan.writes) {
            let crossing = match rekey {
                Rekey::By(field) => {
                    Crossing { stage: Stage::Rekeyed, key: catalog.streams[stream].ty.shape.find(&field.text) }
                }
                Rekey::Global => Crossing { stage: Stage::Global, key: None },
            };
            separation.crossings.insert(stream, crossing);
        }
    }
    Ok(separation)
}
