//! Notes what a statement reads, writes and declares, by name, for those who draw how events flow.

use std::collections::BTreeSet;

use super::Planner;
use crate::epl::ast::{Body, Model};

/// `reads` and `writes` hold streams, named windows and tables.
#[derive(Clone, Debug, Default)]
pub(crate) struct Flow {
    pub reads: BTreeSet<String>,
    pub writes: BTreeSet<String>,
    /// The kind and the name of what a `create` makes.
    pub declares: Option<(&'static str, String)>,
}

impl Flow {
    pub(super) fn of(body: &Body) -> Flow {
        let (kind, name) = match body {
            Body::Schema(schema) => ("schema", &schema.name),
            Body::Variant { name, .. } => ("schema", name),
            Body::Window(window) => ("window", &window.name),
            Body::Table { name, .. } => ("table", name),
            Body::Index { name, .. } => ("index", name),
            Body::Variable { name, .. } => ("variable", name),
            Body::Context(name, _) => ("context", name),
            Body::Expression(declared) => ("expression", &declared.name),
            Body::Model(model) => {
                let (Model::Edges { name, .. } | Model::Classes { name, .. }) = &**model;
                ("model", name)
            }
            _ => return Flow::default(),
        };
        Flow { declares: Some((kind, name.text.clone())), ..Flow::default() }
    }
}

impl Planner<'_> {
    pub(super) fn note_store_read(&mut self, store: usize) {
        self.flow.reads.insert(self.catalog.stores[store].ty.name().to_owned());
    }

    pub(super) fn note_model_read(&mut self, model: usize) {
        self.catalog.models[model].clone().stores.iter().for_each(|&store| self.note_store_read(store));
    }
}
