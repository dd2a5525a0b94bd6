//! Walks over the rows of a table or a named window that are edges. Each node is visited once, so cycles are safe.

use std::hash::Hash;
use std::slice::from_ref;

use indexmap::IndexMap;
use petgraph::graph::{DiGraph, NodeIndex};

use super::commons::Cx;
use super::diagnosis;
use crate::expr::graph::{Column, Edges, Question};
use crate::expr::{Env, Value};
use crate::plan::model::{IndexKey, Lookup};

/// The end of an edge that a walk sets out from.
pub(super) const FORWARDS: usize = 0;
pub(super) const BACKWARDS: usize = 1;

/// What can be reached from one node, with the nodes of each cycle in one part.
pub(super) struct Reach<N> {
    /// The start is first. Each has the number of its part.
    pub nodes: IndexMap<N, usize, foldhash::fast::RandomState>,
    /// The places in `nodes` of each part's members. A part comes before all that it leads to.
    pub parts: Vec<Vec<usize>>,
    /// For each part, its edges to other parts, with their weights.
    pub exits: Vec<Vec<(usize, f64)>>,
}

impl<N: Hash + Eq> Reach<N> {
    pub fn of(start: N, mut next: impl FnMut(&N) -> Vec<(N, f64)>) -> Reach<N> {
        let (mut nodes, mut graph) = (IndexMap::default(), DiGraph::<(), f64>::new());
        nodes.insert(start, 0);
        graph.add_node(());
        let mut at = 0;
        while let Some((node, _)) = nodes.get_index(at) {
            for (neighbour, weight) in next(node) {
                let (place, earlier) = nodes.insert_full(neighbour, 0);
                earlier.is_none().then(|| graph.add_node(()));
                graph.add_edge(NodeIndex::new(at), NodeIndex::new(place), weight);
            }
            at += 1;
        }
        let cycles = petgraph::algo::kosaraju_scc(&graph).into_iter().rev();
        let parts: Vec<Vec<usize>> = cycles.map(|part| part.into_iter().map(NodeIndex::index).collect()).collect();
        for (number, part) in parts.iter().enumerate() {
            part.iter().for_each(|&place| nodes[place] = number);
        }
        let mut exits = vec![Vec::new(); parts.len()];
        for edge in graph.raw_edges() {
            let [from, to] = [edge.source(), edge.target()].map(|end| nodes[end.index()]);
            exits[from].extend((from != to).then_some((to, edge.weight)));
        }
        Reach { nodes, parts, exits }
    }

    pub fn members(&self, part: usize) -> impl Iterator<Item = &N> {
        self.parts[part].iter().filter_map(|&place| Some(self.nodes.get_index(place)?.0))
    }

    /// The nodes that lead nowhere, except round their own cycle.
    pub fn last(&self) -> impl Iterator<Item = &N> {
        self.nodes.iter().filter(|&(_, &part)| self.exits[part].is_empty()).map(|(node, _)| node)
    }
}

impl Column {
    /// Finds rows by a value that is given beside it.
    pub(super) fn lookup(&self) -> Lookup {
        let (equal, signature) = (vec![self.value.clone()], self.signature.clone());
        Lookup { key: IndexKey { equal, signature, ..IndexKey::default() }, ..Lookup::default() }
    }
}

impl Cx<'_> {
    /// Visits the rows that have this value, through an index, or with none all rows.
    pub(super) fn rows_with(&self, store: usize, sought: Option<(&Column, &Value)>, mut visit: impl FnMut(&Env<'_>)) {
        let (lookup, env) = (sought.map(|(column, _)| column.lookup()).unwrap_or_default(), self.env());
        self.search_store(store, &None, &lookup, sought.map(|(_, value)| value), &env, &mut |row| {
            let env = env.on(from_ref(row));
            if sought.is_none_or(|(column, value)| column.value.eval(&env) == *value) {
                visit(&env);
            }
            true
        });
    }

    /// Visits the other end and the row of each edge that has this node at one end.
    pub(super) fn edges_at(&self, edges: &Edges, end: usize, node: &Value, mut visit: impl FnMut(Value, &Env<'_>)) {
        self.rows_with(edges.store, Some((&edges.ends[end], node)), |row| {
            let other = edges.ends[1 - end].value.eval(row);
            if !other.is_null() && row.passes(&edges.condition) {
                visit(other, row);
            }
        });
    }

    /// The nodes of a path with the fewest edges.
    fn path(&self, edges: &Edges, from: &Value, to: &Value) -> Option<Vec<Value>> {
        // Searched from its end, since a node of a tree has fewer above it than below. Each node has its successor.
        let mut found = IndexMap::<_, _, foldhash::fast::RandomState>::from_iter([(to.clone(), None)]);
        let mut at = 0;
        while !found.contains_key(from) {
            let node = found.get_index(at)?.0.clone();
            self.edges_at(edges, BACKWARDS, &node, |earlier, _| _ = found.entry(earlier).or_insert(Some(at)));
            at += 1;
        }
        let places = std::iter::successors(found.get_index_of(from), |&place| found[place]);
        places.map(|place| found.get_index(place).map(|(node, _)| node.clone())).collect()
    }

    fn roots(&self, edges: &Edges, node: &Value) -> Vec<Value> {
        let above = Reach::of(node.clone(), |node| {
            let mut earlier = Vec::new();
            self.edges_at(edges, BACKWARDS, node, |other, _| earlier.push((other, 1.0)));
            earlier
        });
        let mut roots = Vec::from_iter(above.last().cloned());
        roots.sort();
        roots
    }

    pub(super) fn answer(&self, question: &Question, args: &[Value]) -> Option<Value> {
        if args.iter().any(Value::is_null) {
            return None;
        }
        match (question, args) {
            (Question::Reachable(edges), [from, to]) => Some(self.path(edges, from, to).is_some().into()),
            (Question::Path(edges), [from, to]) => self.path(edges, from, to).map(Value::list),
            (Question::Roots(edges), [node]) => Some(Value::list(self.roots(edges, node))),
            (Question::Codebook(model), [radius]) => diagnosis::codebook(*model, radius.as_double()?, self),
            (Question::Ambiguous(model), _) => diagnosis::ambiguous(*model, self),
            _ => None,
        }
    }
}
