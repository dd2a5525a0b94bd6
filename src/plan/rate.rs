//! Plans the `output` clause.

use super::Planner;
use super::model::{OutputRate, Pace, When};
use super::scope::Scope;
use crate::epl::ast::{self, Assignment, Rate};
use crate::epl::{Result, refuse};
use crate::expr::{Expr, Type};

impl Planner<'_> {
    pub(super) fn output_rate(&mut self, output: &ast::Output) -> Result<OutputRate> {
        if self.on_demand {
            refuse!(output.span, "an on-demand query answers at once, so it has no `output` clause");
        }
        let ends =
            self.context.is_some_and(|context| self.catalog.contexts[context].levels.iter().any(|level| level.ends));
        if output.terminated.is_some() && !ends {
            refuse!(output.span, "`when terminated` needs a context whose partitions end");
        }
        Ok(OutputRate {
            after: output.after.as_ref().map(|after| self.pace(after, true)).transpose()?,
            keep: output.keep,
            pace: output.rate.as_ref().map(|rate| self.pace(rate, false)).transpose()?,
            terminated: output
                .terminated
                .as_ref()
                .map(|end| self.when(end.condition.as_ref(), &end.then))
                .transpose()?,
        })
    }

    fn pace(&mut self, rate: &Rate, is_delay: bool) -> Result<Pace> {
        let scope = &Scope::default();
        Ok(match rate {
            Rate::Period(period) => Pace::Period(self.duration(period, scope)?),
            Rate::Events(count) if matches!(count.kind, ast::ExprKind::Int(..=0)) && !is_delay => {
                refuse!(count.span, "expected at least 1")
            }
            Rate::Events(count) => Pace::Events(self.number(count, scope)?.0),
            Rate::At(fields) => Pace::At(self.crontab(fields, scope, self.statement.span)?),
            Rate::When(condition, then) => Pace::When(self.when(Some(condition), then)?),
        })
    }

    fn when(&mut self, condition: Option<&ast::Expr>, then: &[Assignment]) -> Result<When> {
        let names =
            ["count_insert", "count_remove", "count_insert_total", "count_remove_total", "last_output_timestamp"];
        let counter = |(at, name): (usize, &str)| {
            (name.to_owned(), (Expr::Stream(at), if at == 4 { Type::Long } else { Type::Int }).into())
        };
        let scope = &Scope::default().with(names.into_iter().enumerate().map(counter));
        Ok(When {
            condition: self.optional_condition(condition, scope)?,
            then: self.variable_assignments(then, scope)?,
        })
    }
}
