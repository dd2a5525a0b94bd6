//! What each statement reads and writes: the graph along which stages and keys spread.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::Keys;
use crate::plan::catalog::{Catalog, Space, Symbol};
use crate::plan::model::{Action, Body, Pace, Plan, Trigger};

/// The engines that read the sources make these themselves, with no key.
const NOTICES: [&str; 3] = ["Late", "Rejected", "SourceStatus"];

/// A named window is a store, and never a stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Node {
    Stream(usize),
    Store(usize),
    Variable(usize),
}

pub(super) struct Links<'a> {
    pub plans: &'a [&'a Plan],
    pub catalog: &'a Catalog,
    /// The streams that sources give, each with its key.
    pub sources: BTreeMap<usize, Option<&'a str>>,
    /// The tables that are alike in every engine.
    pub references: BTreeSet<usize>,
    /// For each statement, what must be in its stage, and what it changes.
    pub inputs: Vec<Vec<Node>>,
    pub outputs: Vec<Vec<Node>>,
    /// The declaration of each context.
    pub contexts: Vec<&'a Plan>,
    /// The stores of a context that a statement outside it writes.
    pub written_from_outside: BTreeSet<usize>,
    models: BTreeMap<&'a Symbol, &'a Plan>,
    subtypes: HashMap<&'a str, Vec<usize>>,
    readers: HashMap<Node, Vec<usize>>,
}

impl<'a> Links<'a> {
    pub fn new(plans: &'a [&'a Plan], catalog: &'a Catalog, keys: &'a Keys) -> Links<'a> {
        let keyed = keys.streams.iter().map(|(name, key)| (name.as_str(), Some(key.as_str())));
        let sources = keyed.chain(NOTICES.map(|name| (name, None)));
        let declared = plans.iter().flat_map(|&plan| plan.defines.iter().map(move |symbol| (symbol, plan)));
        let mut links = Links {
            plans,
            catalog,
            sources: sources.filter_map(|(name, key)| Some((catalog.find(Space::Stream, name)?, key))).collect(),
            references: keys.tables.iter().filter_map(|name| catalog.find(Space::Table, name)).collect(),
            inputs: Vec::new(),
            outputs: Vec::new(),
            contexts: plans.iter().copied().filter(|plan| matches!(plan.body, Body::Context { .. })).collect(),
            written_from_outside: BTreeSet::new(),
            models: declared.filter(|((space, _), _)| *space == Space::Model).collect(),
            subtypes: HashMap::default(),
            readers: HashMap::default(),
        };
        for (stream, found) in catalog.streams.iter().enumerate() {
            found.ty.ancestors.iter().for_each(|name| links.subtypes.entry(name).or_default().push(stream));
        }
        for (number, plan) in plans.iter().enumerate() {
            let mut inputs = links.inputs_of(plan);
            inputs.extend(plan.context.iter().flat_map(|&context| links.inputs_of(links.contexts[context])));
            inputs.iter().for_each(|&node| links.readers.entry(node).or_default().push(number));
            let outputs = links.outputs_of(plan);
            links.written_from_outside.extend(outputs.iter().filter_map(|&node| match node {
                Node::Store(store) if catalog.stores[store].context != plan.context => Some(store),
                _ => None,
            }));
            links.inputs.push(inputs);
            links.outputs.push(outputs);
        }
        links
    }

    pub fn node_of(&self, stream: usize) -> Node {
        self.catalog.streams[stream].store.map_or(Node::Stream(stream), Node::Store)
    }

    pub fn name(&self, node: Node) -> &'a str {
        match node {
            Node::Stream(stream) => self.catalog.streams[stream].ty.name(),
            Node::Store(store) => self.catalog.stores[store].ty.name(),
            Node::Variable(variable) => &self.catalog.variables[variable].name,
        }
    }

    /// A stream and its subtypes, whose events its readers get too.
    pub fn family(&self, stream: usize) -> impl Iterator<Item = Node> {
        let subtypes = self.subtypes.get(self.catalog.streams[stream].ty.name()).into_iter().flatten();
        std::iter::once(stream).chain(subtypes.copied()).map(|stream| self.node_of(stream))
    }

    pub fn readers(&self, node: Node) -> &[usize] {
        self.readers.get(&node).map_or(&[], Vec::as_slice)
    }

    /// What the causal models that a statement uses are drawn from.
    pub fn model_inputs(&self, plan: &Plan) -> Vec<Node> {
        let models = plan.uses.iter().filter_map(|symbol| self.models.get(symbol));
        models.flat_map(|model| &model.uses).filter_map(|symbol| self.state_named(symbol)).collect()
    }

    fn state_named(&self, symbol: &Symbol) -> Option<Node> {
        match symbol {
            (Space::Variable, name) => self.catalog.find(Space::Variable, name).map(Node::Variable),
            _ => self.catalog.store_of(symbol).map(Node::Store),
        }
    }

    fn inputs_of(&self, plan: &Plan) -> Vec<Node> {
        let mut inputs: Vec<_> = plan.ports.iter().flat_map(|port| self.family(port.stream)).collect();
        match &plan.body {
            Body::Declaration => return Vec::new(),
            Body::Store { id, fill, .. } => {
                inputs.extend(fill.iter().map(|(model, _)| *model).chain([*id]).map(Node::Store))
            }
            Body::UniqueIndex { store, .. } => inputs.push(Node::Store(*store)),
            _ => {}
        }
        // A named window that is modelled on another takes only its type.
        let is_read = |(space, _): &&Symbol| *space != Space::Stream || !matches!(plan.body, Body::Store { .. });
        inputs.extend(plan.uses.iter().filter(is_read).filter_map(|symbol| self.state_named(symbol)));
        inputs.extend(self.model_inputs(plan));
        inputs
    }

    fn outputs_of(&self, plan: &Plan) -> Vec<Node> {
        let named = |name: &String| match self.catalog.find(Space::Stream, name) {
            Some(stream) => Some(self.node_of(stream)),
            None => self.catalog.find(Space::Table, name).map(Node::Store),
        };
        match &plan.body {
            // It changes events that others have made, wherever they are.
            Body::Rewrite { .. } => Vec::new(),
            Body::Store { id, fill: Some(_), .. } => vec![Node::Store(*id)],
            Body::Variable { id, .. } => vec![Node::Variable(*id)],
            _ => plan.flow.writes.iter().filter_map(named).chain(variables_set(plan).map(Node::Variable)).collect(),
        }
    }
}

pub(super) fn variables_set(plan: &Plan) -> impl Iterator<Item = usize> {
    let mut lists = Vec::new();
    match &plan.body {
        Body::Select(select) if let Some(rate) = &select.rate => {
            lists.extend(rate.terminated.iter().map(|when| &when.then));
            if let Some(Pace::When(when)) = &rate.pace {
                lists.push(&when.then);
            }
        }
        Body::Trigger(trigger) if let Trigger::Set(assignments) = &**trigger => lists.push(assignments),
        Body::Trigger(trigger) if let Trigger::Merge { clauses, .. } = &**trigger => {
            let actions = clauses.iter().flat_map(|clause| &clause.actions);
            lists.extend(
                actions.filter_map(|(action, _)| if let Action::Set(list) = action { Some(list) } else { None }),
            );
        }
        _ => {}
    }
    lists.into_iter().flatten().map(|(variable, _)| *variable)
}
