//! Binds the functions that walk a table of edges or ask about a causal model.

use std::sync::Arc;

use super::{assign, coerce};
use crate::epl::ast::{self, Call};
use crate::epl::{Problem, Result, refuse};
use crate::expr::graph::{Column, Edges, Question};
use crate::expr::{Expr, Type, Value};
use crate::plan::Planner;
use crate::plan::catalog::Space;
use crate::plan::model::IndexKey;
use crate::plan::scope::{Place, Scope, Source, Typed};

pub(super) const NAMES: [&str; 5] = ["reachable", "path", "roots", "codebook", "ambiguous"];

impl Planner<'_> {
    /// The store that is named as in `Links(src, dst)`, and the scope of the arguments.
    pub(in crate::plan) fn store_call(&mut self, call: &Call) -> Result<(usize, Scope)> {
        let Some(id) = self.find_store(&call.name.text) else {
            let problem = Problem::new(call.name.span, format!("no table or named window is named `{}`", call.name));
            return Err(problem.suggest(&call.name.text, self.catalog.stores.iter().map(|store| store.ty.name())));
        };
        let store = self.catalog.stores[id].clone();
        self.check_context(store.context, &call.name)?;
        self.note_store_read(id);
        Ok((id, Scope::of([Source::new(None, Place::stream(0, &store.ty))])))
    }

    /// A value that depends on a store's row alone.
    pub(in crate::plan) fn row_value(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let (value, ty) =
            self.bind_as(expr, scope, "a string or a number", |ty| *ty == Type::Text || ty.is_numeric())?;
        if !value.reads().only_stream(0) && !value.reads().nothing() {
            refuse!(expr.span, "this must be worked out from the row's columns alone");
        }
        Ok((value, ty))
    }

    fn edges(&mut self, written: &ast::Expr) -> Result<(Edges, Type)> {
        let Some(call @ Call { args, .. }) = written.as_function().filter(|call| (2..=3).contains(&call.args.len()))
        else {
            refuse!(written.span, "expected a table with the two ends of its edges, as in `Links(src, dst)`")
        };
        let (store, scope) = self.store_call(call)?;
        let (from, to) = (self.row_value(&args[0], &scope)?, self.row_value(&args[1], &scope)?);
        let Some(ty) = from.1.common(&to.1) else {
            refuse!(written.span, "an edge cannot lead from {} to {}", from.1, to.1)
        };
        let outer = self.collector.take();
        let condition = self.optional_condition(args.get(2), &scope);
        self.collector = outer;
        let condition = condition?;
        if condition.as_ref().is_some_and(|condition| condition.reads().subquery) {
            refuse!(args[2].span, "an edge's condition cannot hold a subquery; read a table by its key");
        }
        Ok((Edges { store, ends: [from, to].map(|end| column(coerce(end, &ty))), condition }, ty))
    }

    pub(super) fn graph_function(&mut self, call: &Call, scope: &Scope) -> Result<Typed> {
        let name = call.name.lower();
        let (question, args, ty) = match (name.as_str(), &call.args[..]) {
            ("reachable" | "path", [edges, _, _]) | ("roots", [edges, _]) => {
                let (edges, node) = self.edges(edges)?;
                let bind = |arg: &ast::Expr| assign(self.bind(arg, scope)?, &node, arg.span, "a node");
                let nodes = call.args[1..].iter().map(bind).collect::<Result<_>>()?;
                match name.as_str() {
                    "reachable" => (Question::Reachable(edges), nodes, Type::Bool),
                    "path" => (Question::Path(edges), nodes, node.list()),
                    _ => (Question::Roots(edges), nodes, node.list()),
                }
            }
            ("codebook", [model, radius]) => {
                let (id, node) = self.model_argument(model)?;
                let value = coerce(self.number(radius, scope)?, &Type::Double);
                if value.as_const().and_then(Value::as_double).is_some_and(|radius| radius <= 0.0) {
                    refuse!(radius.span, "a radius is above 0");
                }
                (Question::Codebook(id), vec![value], node.list())
            }
            ("ambiguous", [model]) => {
                let (id, node) = self.model_argument(model)?;
                (Question::Ambiguous(id), Vec::new(), node.list().list())
            }
            _ => {
                let forms = [
                    "(Links(src, dst), a, b)",
                    "(Links(src, dst), a, b)",
                    "(Links(src, dst), a)",
                    "(Model, 1.5)",
                    "(Model)",
                ];
                let form = NAMES.iter().zip(forms).find(|(known, _)| **known == name).map_or("", |(_, form)| form);
                refuse!(call.name.span, "`{name}` is written as in `{name}{form}`")
            }
        };
        Ok((Expr::Graph(Arc::new(question), args), ty))
    }

    fn model_argument(&mut self, written: &ast::Expr) -> Result<(usize, Type)> {
        let Some(name) = written.as_name() else { refuse!(written.span, "expected the name of a model") };
        let id = self.require(Space::Model, name)?;
        self.note_model_read(id);
        Ok((id, self.catalog.models[id].node_type()))
    }
}

pub(in crate::plan) fn column(value: Expr) -> Column {
    Column { signature: IndexKey::new(0, vec![value.clone()], None).signature, value }
}
