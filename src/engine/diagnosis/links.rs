//! Reads a causal model one step at a time, from its tables as they are now.

use crate::engine::commons::Cx;
use crate::engine::graph::FORWARDS;
use crate::expr::{Expr, Row, Value};
use crate::plan::model::{ClassEvent, Classes, Links, Listing, Model, lineage};

/// An object, which is null in a model of edges, and the name of what happens to it.
pub(super) type Node = [Value; 2];

#[derive(Clone, Copy)]
pub(super) struct Reader<'a, 'c> {
    pub model: &'a Model,
    pub cx: &'a Cx<'c>,
}

impl<'a, 'c> Reader<'a, 'c> {
    pub fn new(model: usize, cx: &'a Cx<'c>) -> Self {
        Reader { model: &cx.commons.catalog.models[model], cx }
    }

    pub fn show<'n>(self, nodes: impl IntoIterator<Item = &'n Node>) -> Value {
        Value::list(nodes.into_iter().map(|node| match &self.model.node {
            Some(ty) => Row::new(&ty.shape, node.clone()).into(),
            None => node[1].clone(),
        }))
    }

    /// A name's detail, if it is listed.
    fn listed(self, listing: &Listing, name: &Value) -> Option<Value> {
        let mut found = None;
        self.cx.rows_with(listing.store, Some((&listing.name, name)), |row| {
            found.get_or_insert_with(|| listing.detail.as_ref().map(|detail| detail.eval(row)).into());
        });
        found
    }

    /// Tests whether a rule's event is this node.
    fn matcher<'n>(self, classes: &'n Classes, node: &'n Node) -> impl Fn(&ClassEvent) -> bool + use<'n> {
        let class = self.listed(&classes.objects, &node[0]).unwrap_or_default();
        move |event| event.name == node[1] && lineage(&classes.parents, &class).any(|class| *class == event.class)
    }

    /// A node's effects, or going backwards its causes, each with the probability of the link.
    pub fn neighbours(self, node: &Node, end: usize) -> Vec<(Node, f64)> {
        let mut found = Vec::new();
        match &self.model.links {
            Links::Table { edges, probability, .. } => self.cx.edges_at(edges, end, &node[1], |other, row| {
                let chance = probability.as_ref().and_then(|chance| chance.eval(row).as_double()).unwrap_or(1.0);
                found.extend((chance > 0.0).then(|| ([Value::Null, other], chance.min(1.0))));
            }),
            Links::Classes(classes) => {
                let (is_node, mut linked) = (self.matcher(classes, node), foldhash::HashSet::default());
                for rule in classes.rules.iter().filter(|rule| is_node(&rule.ends[end])) {
                    for object in self.related(classes, &rule.via, &node[0], end) {
                        let other = [object, rule.ends[1 - end].name.clone()];
                        // A subclass's rule comes first, and takes the place of the one that it inherits.
                        if self.matcher(classes, &other)(&rule.ends[1 - end])
                            && linked.insert((other.clone(), &rule.via))
                        {
                            found.push((other, rule.probability));
                        }
                    }
                }
            }
        }
        found
    }

    fn related(self, classes: &Classes, via: &Option<(bool, Value)>, object: &Value, end: usize) -> Vec<Value> {
        let Some(((reverse, wanted), (edges, relation))) = via.as_ref().zip(classes.relations.as_ref()) else {
            return vec![object.clone()];
        };
        let mut objects = Vec::new();
        self.cx.edges_at(edges, end ^ usize::from(*reverse), object, |other, row| {
            objects.extend((relation.eval(row) == *wanted).then_some(other));
        });
        objects
    }

    /// If the node is a problem, its own prior if it has one. `is_root` says that it has no cause outside its cycle.
    pub fn as_problem(self, node: &Node, is_root: bool) -> Option<Option<f64>> {
        match &self.model.links {
            Links::Table { problems: None, .. } => {
                (is_root && !self.neighbours(node, FORWARDS).is_empty()).then_some(None)
            }
            Links::Table { problems: Some(listing), .. } => {
                self.listed(listing, &node[1]).map(|prior| prior.as_double())
            }
            Links::Classes(classes) => {
                let is_node = self.matcher(classes, node);
                classes.problems.iter().find(|(problem, _)| is_node(problem)).map(|&(_, prior)| prior)
            }
        }
    }

    pub fn is_symptom(self, node: &Node, has_cause: bool) -> bool {
        match &self.model.links {
            Links::Table { symptoms: None, .. } => has_cause,
            Links::Table { symptoms: Some(listing), .. } => self.listed(listing, &node[1]).is_some(),
            Links::Classes(classes) => classes.symptoms.iter().any(self.matcher(classes, node)),
        }
    }

    /// Every node that may be a problem, sorted.
    pub fn possible_problems(self) -> Vec<Node> {
        let values = |store: usize, value: &Expr| {
            let mut values = Vec::new();
            self.cx.rows_with(store, None, |row| values.push(value.eval(row)));
            values.into_iter().filter(|value| !value.is_null())
        };
        let mut nodes: Vec<Node> = match &self.model.links {
            Links::Table { edges, problems, .. } => {
                let (store, name) =
                    problems.as_ref().map_or((edges.store, &edges.ends[FORWARDS]), |list| (list.store, &list.name));
                values(store, &name.value).map(|name| [Value::Null, name]).collect()
            }
            Links::Classes(Classes { objects, problems, .. }) => values(objects.store, &objects.name.value)
                .flat_map(|object| problems.iter().map(move |(problem, _)| [object.clone(), problem.name.clone()]))
                .collect(),
        };
        nodes.sort();
        nodes.dedup();
        nodes
    }
}
