//! Reads a statement's annotations, and the few hints that change Esper's answers.

use std::sync::Arc;

use super::Planner;
use super::aggregates::Departures;
use super::catalog::Stream;
use super::model::{Aggregation, Reclaim, Rekey};
use super::scope::Scope;
use crate::epl::ast::{self, ExprKind, Name};
use crate::epl::{Problem, Result, Span, refuse};

/// Annotations that describe a statement, or that only mean something to Java.
const IGNORED_ANNOTATIONS: [&str; 14] = [
    "public",
    "protected",
    "private",
    "buseventtype",
    "Hint",
    "Description",
    "Tag",
    "Audit",
    "NoLock",
    "IterableUnbound",
    "EventRepresentation",
    "JsonSchema",
    "JsonSchemaField",
    "AvroSchemaField",
];

/// A statement's name, its priority, and whether it drops events.
pub(super) fn read(annotations: &[ast::Annotation]) -> Result<(Option<Arc<str>>, Option<i32>, bool)> {
    let (mut name, mut priority, mut drops) = (None, None, false);
    for ast::Annotation { name: kind, values } in annotations {
        match (kind.lower().as_str(), &values.iter().map(|(_, value)| &value.kind).collect::<Vec<_>>()[..]) {
            ("name", [ExprKind::Text(text)]) if !text.trim().is_empty() => name = Some(text.trim().into()),
            ("name", _) => refuse!(kind.span, "@name takes one string, as in @name('link_down')"),
            ("priority", [ExprKind::Int(level)]) => priority = Some(*level),
            ("priority", _) => refuse!(kind.span, "@Priority takes one whole number"),
            ("drop", _) => drops = true,
            ("off" | "global", []) | ("rekey" | "evidence", _) => {}
            _ if IGNORED_ANNOTATIONS.iter().any(|known| kind.is(known)) => {}
            _ => {
                let known = IGNORED_ANNOTATIONS
                    .into_iter()
                    .chain(["name", "Priority", "Drop", "Off", "Evidence", "Rekey", "Global"]);
                return Err(
                    Problem::new(kind.span, format!("no annotation is named `{kind}`")).suggest(&kind.text, known)
                );
            }
        }
    }
    Ok((name, priority, drops))
}

impl Planner<'_> {
    /// Reads `@Rekey` or `@Global`, once it is known what the statement inserts into.
    pub(super) fn rekey(&self) -> Result<Option<Rekey>> {
        let mut found = self.statement.annotations.iter().filter(|it| it.name.is("Rekey") || it.name.is("Global"));
        let Some(ast::Annotation { name, values }) = found.next() else { return Ok(None) };
        if let Some(second) = found.next() {
            refuse!(second.name.span, "a statement takes one @Rekey or @Global");
        }
        let streams = || self.writes.iter().map(|&stream| &self.catalog.streams[stream]);
        if self.writes.is_empty() || streams().any(|stream| stream.store.is_some() || stream.variant.is_some()) {
            refuse!(name.span, "@{name} is for a statement that inserts into a stream, and not a window or a variant");
        }
        let field = match &values[..] {
            _ if name.is("Global") => return Ok(Some(Rekey::Global)),
            [(_, ast::Expr { kind: ExprKind::Name(field), .. })] => field.clone(),
            [(_, ast::Expr { kind: ExprKind::Text(text), span })] => Name { text: text.clone(), span: *span },
            _ => refuse!(name.span, "@Rekey takes one of the inserted columns, as in @Rekey(user)"),
        };
        match streams().find(|stream| stream.ty.shape.find(&field.text).is_none()) {
            Some(Stream { ty, .. }) => {
                Err(Problem::new(field.span, format!("`{}` has no column `{field}`", ty.name()))
                    .suggest(&field.text, ty.names()))
            }
            None => Ok(Some(Rekey::By(field))),
        }
    }

    /// A hint's value, which is empty if it has none, and where it is written.
    pub(super) fn hint(&self, name: &str) -> Option<(String, Span)> {
        let hints = self.statement.annotations.iter().filter(|annotation| annotation.name.is("Hint"));
        hints.flat_map(|hint| &hint.values).find_map(|(_, value)| {
            let ExprKind::Text(list) = &value.kind else { return None };
            let mut pairs = list.split(',').map(|hint| hint.split_once('=').unwrap_or((hint, "")));
            pairs
                .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
                .map(|(_, given)| (given.trim().to_owned(), value.span))
        })
    }

    /// A number of seconds or a variable that holds one.
    fn hinted_period(&mut self, name: &str) -> Result<Option<crate::expr::calendar::Duration>> {
        let Some((text, span)) = self.hint(name) else { return Ok(None) };
        let kind = text.parse().map_or_else(|_| ExprKind::Name(Name { text, span }), ExprKind::Double);
        self.positive_duration(&ast::Expr { kind, span }, &Scope::default()).map(Some)
    }

    pub(super) fn apply_hints(&mut self, aggregation: &mut Aggregation, departures: Departures) -> Result<()> {
        let is_grouped = aggregation.groupings.first().is_some_and(|grouping| !grouping.keys.is_empty());
        if let Some(age) = self.hinted_period("reclaim_group_aged")? {
            let every = self.hinted_period("reclaim_group_freq")?.unwrap_or_else(|| age.clone());
            if is_grouped && departures == Departures::Never {
                aggregation.reclaim = Reclaim::Aged { age: age.into(), every: every.into() };
            } else if let Some((_, span)) = self.hint("reclaim_group_aged") {
                let help = "use a time window: a group is freed when its last event leaves";
                self.warn(span, "`reclaim_group_aged` only applies to `group by` over a stream with no window", help);
            }
        } else if self.hint("disable_reclaim_group").is_some() {
            aggregation.reclaim = Reclaim::Never;
        }
        Ok(())
    }

    pub(super) fn warn_of_ignored_annotations(&mut self) {
        if let Some((_, span)) = self.hint("silent_delete") {
            self.warn(
                span,
                "the hint `silent_delete` has no effect",
                "select only the insert stream of the named window",
            );
        }
        if let Some(found) = self.statement.annotations.iter().find(|found| found.name.is("IterableUnbound")) {
            self.warn(found.name.span, "@IterableUnbound has no effect", "put #lastevent on the stream");
        }
    }
}
