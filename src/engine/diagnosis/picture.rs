//! A model as it can be drawn: the part of its graph around the diagnoses that stand, and those diagnoses.

use std::slice::from_ref;

use indexmap::IndexSet;
use serde::Serialize;
use utoipa::ToSchema;

use crate::engine::Engine;
use crate::engine::commons::Commons;
use crate::engine::graph::{BACKWARDS, FORWARDS};
use crate::expr::graph::{Column, Edges};
use crate::expr::{Env, Expr, Nowhere, Row, Value};
use crate::plan::catalog::Space;
use crate::plan::model::{Links, Listing, Model};

const MOST_NODES: usize = 2000;
const MOST_EDGES: usize = 20_000;

#[derive(Serialize, ToSchema)]
pub(crate) struct ModelPicture {
    name: String,
    /// The objects of a model of classes, or the causes and effects of a model of edges. Those nearest to a diagnosis
    /// come first.
    nodes: Vec<ModelNode>,
    /// Those between the nodes that are given.
    edges: Vec<ModelEdge>,
    /// Whether nodes past 2,000 or edges past 20,000 were left out.
    truncated: bool,
    diagnoses: Vec<Diagnosis>,
}

#[derive(Serialize, ToSchema)]
struct ModelNode {
    name: String,
    class: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ModelEdge {
    from: String,
    to: String,
    /// The relation.
    label: Option<String>,
}

/// `node` and `problem` are null where it lists the symptoms that nothing explains.
#[derive(Serialize, ToSchema)]
struct Diagnosis {
    statement: Option<String>,
    node: Option<String>,
    problem: Option<String>,
    cost: Option<f64>,
    certainty: Option<f64>,
    rank: i64,
    tied: bool,
    matched: Vec<Symptom>,
    missing: Vec<Symptom>,
    unexplained: Vec<Symptom>,
}

#[derive(Serialize, ToSchema)]
struct Symptom {
    node: Option<String>,
    symptom: Option<String>,
}

fn text(value: &Value) -> Option<String> {
    value.as_text().map(str::to_owned)
}

impl Diagnosis {
    fn of(statement: Option<&str>, row: &Row, model: &Model) -> Diagnosis {
        let column = |name| row.named(name).unwrap_or(&Value::Null);
        let symptom = |shown: &Value| match shown.as_row() {
            Some(node) => Symptom { node: text(&node[0]), symptom: text(&node[1]) },
            None => Symptom { node: text(shown), symptom: text(shown) },
        };
        let [matched, missing, unexplained] = ["matched", "missing", "unexplained"]
            .map(|name| column(name).as_list().unwrap_or_default().iter().map(symptom).collect());
        Diagnosis {
            statement: statement.map(str::to_owned),
            node: text(column(if model.node.is_some() { "object" } else { "problem" })),
            problem: text(column("problem")),
            cost: column("cost").as_double(),
            certainty: column("certainty").as_double(),
            rank: column("rank").as_long().unwrap_or_default(),
            tied: column("tied").as_bool().unwrap_or_default(),
            matched,
            missing,
            unexplained,
        }
    }
}

/// A model's tables, read through their indexes so that a large model costs no more than its picture.
struct Tables<'a> {
    commons: &'a Commons,
    objects: Option<&'a Listing>,
    edges: Option<&'a Edges>,
    label: Option<&'a Expr>,
}

#[derive(Default)]
struct Chosen {
    names: IndexSet<Value, foldhash::fast::RandomState>,
    is_cut_short: bool,
}

impl Chosen {
    /// Whether there was room for it.
    fn add(&mut self, name: Value) -> bool {
        if self.names.len() < MOST_NODES && !name.is_null() {
            self.names.insert(name);
        } else {
            self.is_cut_short |= !name.is_null() && !self.names.contains(&name);
        }
        !self.is_cut_short
    }
}

impl<'a> Tables<'a> {
    fn of(model: &'a Model, commons: &'a Commons) -> Tables<'a> {
        match &model.links {
            Links::Table { edges, .. } => Tables { commons, objects: None, edges: Some(edges), label: None },
            Links::Classes(classes) => {
                let (edges, label) = classes.relations.as_ref().map(|(edges, label)| (edges, label)).unzip();
                Tables { commons, objects: Some(&classes.objects), edges, label }
            }
        }
    }

    /// Visits the rows that have a value, or all rows, until the visitor returns false.
    fn rows(&self, store: usize, sought: Option<(&Column, &Value)>, mut visit: impl FnMut(&Env<'_>) -> bool) {
        let (Some(table), env) = (self.commons.stores[store].get(0), Env::new(&Nowhere)) else { return };
        let lookup = sought.map(|(column, _)| column.lookup()).unwrap_or_default();
        table.indexed().search(&lookup, sought.map(|(_, value)| value), &env, |_, row| {
            let row = env.on(from_ref(row));
            sought.is_some_and(|(column, value)| column.value.eval(&row) != *value) || visit(&row)
        });
    }

    /// The other end and the label of each edge at a node, sorted, since the order of an index must not show.
    fn edges_at(&self, node: &Value, end: usize) -> Vec<(Value, Value)> {
        let (Some(edges), mut found) = (self.edges, Vec::new()) else { return Vec::new() };
        self.rows(edges.store, Some((&edges.ends[end], node)), |row| {
            found.push((edges.ends[1 - end].value.eval(row), self.label.map(|label| label.eval(row)).into()));
            true
        });
        found.sort();
        found
    }

    /// The node's class, if it is an object.
    fn class(&self, node: &Value) -> Option<Value> {
        let (objects, mut class) = (self.objects?, None);
        self.rows(objects.store, Some((&objects.name, node)), |row| {
            class = Some(objects.detail.as_ref().map(|class| class.eval(row)).into());
            false
        });
        class
    }

    fn neighbours(&self, node: &Value) -> impl Iterator<Item = Value> + use<> {
        [FORWARDS, BACKWARDS].map(|end| self.edges_at(node, end)).into_iter().flatten().map(|(other, _)| other)
    }

    /// The nodes of the diagnoses, then all that edges lead to from those, nearest first, and then the rest.
    fn choose(&self, diagnoses: &[Diagnosis]) -> Chosen {
        let symptoms = diagnoses.iter().flat_map(|it| it.matched.iter().chain(&it.unexplained).chain(&it.missing));
        let seeds = diagnoses.iter().map(|it| &it.node).chain(symptoms.map(|it| &it.node));
        let is_known = |node: &Value| self.class(node).is_some() || self.neighbours(node).next().is_some();
        let mut chosen = Chosen::default();
        seeds.flatten().map(|name| Value::text(name)).filter(is_known).all(|node| chosen.add(node));
        let mut next = 0;
        while let Some(node) = chosen.names.get_index(next).filter(|_| !chosen.is_cut_short) {
            self.neighbours(node).all(|other| chosen.add(other));
            next += 1;
        }
        if let Some(objects) = self.objects {
            self.rows(objects.store, None, |row| chosen.add(objects.name.value.eval(row)));
        }
        if let Some(edges) = self.edges {
            self.rows(edges.store, None, |row| edges.ends.iter().all(|end| chosen.add(end.value.eval(row))));
        }
        chosen
    }

    fn picture(&self, name: &str, diagnoses: Vec<Diagnosis>) -> ModelPicture {
        let Chosen { names, is_cut_short } = self.choose(&diagnoses);
        let node = |name: &Value| ModelNode { name: name.to_string(), class: self.class(name).as_ref().and_then(text) };
        let mut edges = names.iter().flat_map(|from| {
            let shown = self.edges_at(from, FORWARDS).into_iter().filter(|(to, _)| names.contains(to));
            shown.map(|(to, label)| ModelEdge { from: from.to_string(), to: to.to_string(), label: text(&label) })
        });
        ModelPicture {
            name: name.to_owned(),
            nodes: names.iter().map(node).collect(),
            edges: edges.by_ref().take(MOST_EDGES).collect(),
            truncated: is_cut_short || edges.next().is_some(),
            diagnoses,
        }
    }
}

impl Engine {
    /// In the order of their names.
    pub(crate) fn models(&self) -> Vec<ModelPicture> {
        let catalog = &self.commons.catalog;
        let picture = |name: &str| {
            let id = catalog.find(Space::Model, name)?;
            Some(Tables::of(&catalog.models[id], &self.commons).picture(name, self.diagnoses(id)))
        };
        catalog.names(Space::Model).filter_map(picture).collect()
    }

    fn diagnoses(&self, model: usize) -> Vec<Diagnosis> {
        let mut diagnoses = Vec::new();
        for statement in self.diagnosers.iter().map(|&number| &self.statements[number]) {
            let (plan, instances) = (&statement.plan, statement.state.instances.values());
            for row in instances.filter(|_| plan.model() == Some(model)).flat_map(|it| it.select.diagnoses()) {
                let model = &self.commons.catalog.models[model];
                diagnoses.extend(row.as_row().map(|row| Diagnosis::of(plan.name.as_deref(), row, model)));
            }
        }
        diagnoses
    }
}
