//! Decides where in a cluster each statement runs, and refuses one whose answers would depend on how events are
//! divided among the engines.
//!
//! Stages follow from what each statement reads. Then each statement of a divided stage is traced: all the events that
//! make one of its rows must provably have the same key. What it inserts has the columns that equal that key as its
//! own keys, so its readers are traced again until nothing changes.

mod contexts;
mod feeds;
mod joins;
mod links;
mod patterns;
mod reads;
mod refusals;
mod results;
mod selects;
mod stages;
mod terms;
mod tracer;
mod triggers;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::links::{Links, Node};
use self::stages::Stages;
use self::terms::Path;
use self::tracer::Tracer;
use super::catalog::Catalog;
use super::model::{Body, Plan};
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

/// With the number of the statement that it is about.
type Refusal = (usize, Box<Problem>);

/// For each stream or store of a divided stage, the columns that all hold its key. One that is absent has no events.
type KeyColumns = foldhash::HashMap<Node, BTreeSet<Path>>;

/// `plans` are all that is deployed, in order. A refusal comes with the number of its statement.
pub(crate) fn separate(plans: &[&Plan], catalog: &Catalog, keys: &Keys) -> Result<Separation, Refusal> {
    let links = Links::new(plans, catalog, keys);
    let stages = Stages::new(&links)?;
    let mut columns = promised_columns(&links, &stages);
    let divisions = trace_all(&links, &stages, &mut columns)?;
    let seat = |(number, (plan, traced)): (usize, (&&Plan, String))| {
        let stage = stages.of_statement[number];
        let of_node = |node: Node| format!("{:?} {:?}", stages.of_node.get(&node), columns.get(&node));
        let division = match plan.body {
            Body::Store { id, .. } if links.references.contains(&id) => "alike".to_owned(),
            Body::Store { id, .. } => of_node(Node::Store(id)),
            Body::Variable { id, .. } => of_node(Node::Variable(id)),
            Body::Context { .. } => format!("{stage:?} {traced}"),
            _ if plan.is_switchable() => traced,
            _ => String::new(),
        };
        Seat { stage: plan.is_switchable().then(|| stage.unwrap_or(Stage::Sourced)), division }
    };
    let seats = plans.iter().zip(divisions).enumerate().map(seat).collect();
    Ok(Separation { seats, crossings: stages.crossings })
}

/// The keys of the streams that come from topics.
fn promised_columns(links: &Links<'_>, stages: &Stages) -> KeyColumns {
    let ty = |stream: usize| &links.catalog.streams[stream].ty;
    let sourced = links.sources.iter().map(|(&stream, key)| (stream, key.and_then(|key| ty(stream).shape.find(key))));
    let crossed = stages.crossings.iter().filter_map(|(&stream, crossing)| Some((stream, Some(crossing.key?))));
    let columns = |(stream, key): (usize, Option<usize>)| {
        let key = key.filter(|&key| terms::Kind::of(&ty(stream).types[key]).is_some());
        (links.node_of(stream), key.map(|key| vec![ty(stream).shape.fields[key].clone()]).into_iter().collect())
    };
    sourced.chain(crossed).map(columns).collect()
}

/// Gives what each statement is divided by. Columns only ever stop being keys, so this ends.
fn trace_all(links: &Links<'_>, stages: &Stages, columns: &mut KeyColumns) -> Result<Vec<String>, Refusal> {
    let mut divisions = vec![String::new(); links.plans.len()];
    let mut waiting: BTreeSet<usize> = (0..links.plans.len()).collect();
    while let Some(number) = waiting.pop_first() {
        let Some(stage) = stages.of_statement[number].filter(|&stage| stage != Stage::Global) else { continue };
        let traced = Tracer::new(links, columns, number, stage).run().map_err(|problem| (number, problem))?;
        divisions[number] = traced.division;
        for (node, written) in traced.written {
            let kept = columns.get(&node).map_or_else(|| written.clone(), |known| known & &written);
            if columns.insert(node, kept.clone()) != Some(kept) {
                waiting.extend(links.readers(node));
            }
        }
    }
    Ok(divisions)
}
