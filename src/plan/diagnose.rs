//! Plans `diagnose`, which turns a window of symptoms into one of root causes.

use std::sync::Arc;

use super::Planner;
use super::aggregates::{Departures, named};
use super::bind::coerce;
use super::catalog::Space;
use super::model::{Diagnose, Origin};
use super::scope::Scope;
use crate::epl::ast::{self, Call, ExprKind};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{EventType, Expr, Type, Value};

/// With the other weights at their defaults, a lone symptom then names only a problem that has at most one more.
/// A written `distance` starts from 0 instead, which is the cost in the literature.
const FAULT_WITHOUT_SCORE: f64 = 8.0;

impl Planner<'_> {
    /// Also gives the type of its rows.
    pub(super) fn diagnose(&mut self, clause: &ast::Diagnose, scope: &Scope) -> Result<(Diagnose, Arc<EventType>)> {
        if !matches!(&self.feeds[..], [feed] if feed.departures() != Departures::Never && !matches!(feed.origin, Origin::Store(_)))
        {
            let problem = Problem::new(clause.span, "`diagnose` reads one stream that has a window, or a named window");
            return Err(problem.help("a symptom counts until it leaves, as from `Alarm#time(5 min)`"));
        }
        let model = self.require(Space::Model, &clause.model)?;
        self.note_model_read(model);
        let node = self.catalog.models[model].node_type();
        let symptom = match (&clause.symptom[..], node == Type::Text) {
            ([name], true) => [Expr::NULL, self.row_text(name, scope)?],
            ([object, name], false) => [self.row_text(object, scope)?, self.row_text(name, scope)?],
            (_, true) => refuse!(clause.model.span, "a symptom of this model is one name, as in `symptom (name)`"),
            _ => refuse!(clause.model.span, "a symptom of this model has an object, as in `symptom (host, name)`"),
        };
        let (by_likelihood, weights) = self.score(clause.score.as_ref())?;
        let mut count = |count: &Option<ast::Expr>, default: usize| match count {
            Some(count) if self.constant_count(count)? == 0 => refuse!(count.span, "this must be at least 1"),
            Some(count) => self.constant_count(count),
            None => Ok(default),
        };
        let (faults, top) = (count(&clause.faults, usize::MAX)?, count(&clause.top, 1)?);
        let settle = clause.settle.as_ref().map(|period| self.duration(period, &Scope::default())).transpose()?;
        let columns = [
            ("object", Type::Text),
            ("problem", Type::Text),
            ("rank", Type::Int),
            ("cost", Type::Double),
            ("certainty", Type::Double),
            ("tied", Type::Bool),
            ("matched", node.clone().list()),
            ("missing", node.clone().list()),
            ("unexplained", node.list()),
        ];
        let ty = Arc::new(EventType::new("", columns.map(|(name, ty)| (name.to_owned(), ty))));
        let (without_null, shape) = (clause.without_null, ty.shape.clone());
        Ok((Diagnose { model, symptom, by_likelihood, weights, faults, top, without_null, settle, shape }, ty))
    }

    fn row_text(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Expr> {
        Ok(coerce(self.row_value(expr, scope)?, &Type::Text))
    }

    fn score(&mut self, call: Option<&Call>) -> Result<(bool, [Expr; 3])> {
        let by_likelihood = call.is_some_and(|call| call.name.is("likelihood"));
        let known = Diagnose::weights(by_likelihood);
        let mut weights = known.map(|(_, default)| Expr::Const(Value::Double(default)));
        let Some(call) = call else {
            weights[2] = Expr::constant(FAULT_WITHOUT_SCORE);
            return Ok((by_likelihood, weights));
        };
        if !by_likelihood && !call.name.is("distance") {
            let problem = Problem::new(call.name.span, "a score is `distance` or `likelihood`");
            return Err(problem.suggest(&call.name.text, ["distance", "likelihood"]));
        }
        let names = known.map(|(name, _)| name);
        let is_known = |arg: &&ast::Expr| matches!(&arg.kind, ExprKind::Named(name, _) if names.iter().any(|known| name.is(known)));
        if let Some(stray) = call.args.iter().find(|arg| !is_known(arg)) {
            refuse!(stray.span, "`{}` takes `{}:`", call.name, names.join(":`, `"));
        }
        if call.args.len() > names.iter().filter(|name| named(call, name).is_some()).count() {
            refuse!(call.name.span, "`{}` takes each argument once", call.name);
        }
        for (weight, written) in
            weights.iter_mut().zip(names).filter_map(|(weight, name)| Some((weight, named(call, name)?)))
        {
            *weight = coerce(self.number(written, &Scope::default())?, &Type::Double);
            if weight
                .as_const()
                .and_then(Value::as_double)
                .is_some_and(|given| !Diagnose::is_weight(by_likelihood, given))
            {
                refuse!(written.span, "this must be from 0 to {}", if by_likelihood { "1" } else { "10,000" });
            }
        }
        Ok((by_likelihood, weights))
    }
}
