//! Plans subqueries. Each has a stream of its own, indexed by how it is correlated with the statement around it.

use std::rc::Rc;

use super::Planner;
use super::aggregates::Departures;
use super::bind::unify;
use super::catalog::Space;
use super::lookup::{equality, lookup};
use super::model::{Aggregate, Answer, IndexKey, Lookup, Origin, Owner, ResultKind, Subquery};
use super::scope::{Place, Scope, Typed};
use crate::epl::ast::{self, Comparison, ExprKind as K, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{Expr, Reads, Type, operators};

impl Planner<'_> {
    pub(super) fn exists(&mut self, select: &ast::Select, scope: &Scope) -> Result<Expr> {
        let (id, _) = self.subquery(select, scope, Answer::Exists, false)?;
        Ok(Expr::Subquery(id, None))
    }

    pub(super) fn scalar_subquery(&mut self, select: &ast::Select, scope: &Scope) -> Result<Typed> {
        let (id, ty) = self.subquery(select, scope, Answer::Single, false)?;
        Ok((Expr::Subquery(id, None), ty))
    }

    pub(super) fn list_subquery(&mut self, select: &ast::Select, scope: &Scope, answer: Answer) -> Result<Typed> {
        let (id, ty) = self.subquery(select, scope, answer, false)?;
        Ok((Expr::Subquery(id, None), ty.list()))
    }

    /// A subquery is a list when a list's method follows it, unless its one row is itself a list.
    pub(super) fn subquery_before_dot(&mut self, select: &ast::Select, scope: &Scope, as_list: bool) -> Result<Place> {
        let (id, ty) = self.subquery(select, scope, Answer::Single, false)?;
        if as_list && (ty.element().is_none() || self.subqueries[id].results.kind != ResultKind::RowForAll) {
            return Ok(self.as_list(id, ty).into());
        }
        Ok((Expr::Subquery(id, None), ty).into())
    }

    pub(super) fn as_list(&mut self, id: usize, row: Type) -> Typed {
        let Subquery { feed, answer, keys, .. } = &mut self.subqueries[id];
        *answer = Answer::ListOrNull;
        // Esper gives a table's column as a list unless the table is empty.
        if matches!(feed.origin, Origin::Store(_)) && row.event().is_none() {
            *keys = Default::default();
        }
        (Expr::Subquery(id, None), row.list())
    }

    /// A named window's name before a list's method stands for its rows, or for those that meet some conditions.
    pub(super) fn window_as_list(
        &mut self,
        name: &Name,
        conditions: &[ast::Expr],
        scope: &Scope,
    ) -> Result<Option<Typed>> {
        let is_window = self
            .catalog
            .find(Space::Stream, &name.text)
            .is_some_and(|stream| self.catalog.streams[stream].store.is_some());
        if !is_window || scope.known().contains(&name.text.as_str()) || scope.source(&name.text).is_some() {
            return Ok(None);
        }
        let (span, filter) =
            (name.span, ast::Filter { stream: name.clone(), conditions: Vec::new(), contained: Vec::new() });
        let stream = ast::Stream {
            span,
            source: ast::Source::Filter(filter),
            views: ast::Views::default(),
            alias: None,
            unidirectional: false,
        };
        let items = vec![ast::Item { value: ast::Expr { kind: K::Star(None), span }, alias: None }];
        let condition = (!conditions.is_empty()).then(|| ast::Expr { kind: K::And(conditions.to_vec()), span });
        self.list_subquery(
            &ast::Select { span, items, from: vec![stream], condition, ..ast::Select::default() },
            scope,
            if conditions.is_empty() { Answer::List } else { Answer::ListOrNull },
        )
        .map(Some)
    }

    pub(super) fn in_subquery(&mut self, value: &ast::Expr, select: &ast::Select, scope: &Scope) -> Result<Expr> {
        let sought = self.bind(value, scope)?;
        let (id, ty) = self.subquery(select, scope, Answer::List, true)?;
        let subquery = &mut self.subqueries[id];
        let (mut pair, _) = unify(vec![sought, (subquery.results.row.clone(), ty)], value.span)?;
        let (selected, sought) = (pair.remove(1), pair.remove(0));
        let results = &subquery.results;
        if results.kind != ResultKind::Plain || results.having.is_some() || !selected.reads().only_stream(0) {
            return Ok(operators::quantified(Comparison::Equal, false, vec![true], operators::Empty::OfSubquery)
                .of(vec![sought, Expr::Subquery(id, None)]));
        }
        let key = IndexKey::new(0, [&subquery.lookup.key.equal[..], &[selected]].concat(), None);
        subquery.answer =
            Answer::Contains(Lookup { key, probes: subquery.lookup.probes.clone(), ..Lookup::default() }.into());
        Ok(Expr::Subquery(id, Some(sought.into())))
    }

    /// Gives the subquery's number, and the type of one of its rows: a value if it has one column.
    fn subquery(
        &mut self,
        select: &ast::Select,
        outer: &Scope,
        answer: Answer,
        one_column: bool,
    ) -> Result<(usize, Type)> {
        if matches!(self.owner, Owner::Subquery(_) | Owner::Edge { .. }) || outer.outer.is_some() {
            refuse!(select.span, "a subquery cannot be used inside another, or in a context's definition");
        }
        let plain = select.output.is_none()
            && select.order_by.is_empty()
            && select.limit.is_none()
            && select.recognize.is_none()
            && select.diagnose.is_none()
            && select.lasting.is_none();
        let ([stream], true) = (&select.from[..], plain) else {
            refuse!(
                select.span,
                "a subquery reads one stream, and has no output, order by, limit, match_recognize, diagnose or `having … for`"
            )
        };
        let id = self.subqueries.len();
        let (owner, collector) = (std::mem::replace(&mut self.owner, Owner::Subquery(id)), self.collector.take());
        let (feed, source) = self.feed(stream, 0)?;
        let scope = Scope { outer: Some(Rc::new(outer.clone())), ..Scope::of([source]) };
        let mut conjuncts =
            self.search_condition(select.condition.as_ref(), &scope)?.map(Expr::into_conjuncts).unwrap_or_default();
        let keys = property_keys(&conjuncts);
        let lookup = lookup(&conjuncts, 0, 0);
        let unbounded = feed.departures() == Departures::Never;
        let is_key =
            |part: &Expr| equality(part, |reads: Reads| reads.only_stream(0), |reads| reads.streams == 0).is_some();
        let of_row = |part: &Expr| Reads { streams: 0, context: false, ..part.reads() }.nothing();
        let selected = self.results(select, &scope, feed.departures())?;
        (self.owner, self.collector) = (owner, collector);
        let mut results = selected.results;
        // Esper takes the rows that a correlated `=` selects from its index alone, where null finds null.
        if results.kind == ResultKind::Plain && !matches!(answer, Answer::Exists) {
            conjuncts
                .iter_mut()
                .filter(|part| part.reads().outer && is_on_a_property(part))
                .for_each(let_null_equal_null);
        }
        let aggregates = || results.aggregation.groupings.iter().flat_map(|grouping| &grouping.aggregates);
        if aggregates().any(|aggregate| aggregate.value.reads().outer)
            || results.aggregation.groupings[0].keys.iter().any(|key| key.reads().outer)
        {
            refuse!(select.span, "a subquery's aggregates and groups read its own stream alone");
        }
        if unbounded && results.kind == ResultKind::Plain {
            return Err(Problem::new(stream.span, "a subquery's stream needs a window")
                .help("add one, such as #lastevent or #time(1 min)"));
        }
        if let (ResultKind::RowPerEvent, [_, second, ..]) = (results.kind, &select.items[..]) {
            refuse!(
                second.value.span,
                "without `group by`, either all of a subquery's columns are aggregates or none is"
            );
        }
        let correlated = conjuncts.iter().any(|part| !of_row(part));
        let remembers = aggregates().any(Aggregate::outlives_events);
        let keyed = conjuncts.iter().all(|part| of_row(part) || is_key(part))
            && results.kind == ResultKind::RowForAll
            && !remembers;
        let single = results.aggregation.groupings.len() == 1 && results.aggregation.levels.is_empty();
        let summarises = matches!(results.kind, ResultKind::RowForAll | ResultKind::RowPerGroup) && single;
        let running = summarises && (!correlated || keyed) && !matches!(feed.origin, Origin::Store(_));
        let mut condition = Expr::all(conjuncts.clone());
        let mut lookup = lookup;
        if running {
            let keys: Vec<_> = conjuncts.iter().filter(|part| !of_row(part)).collect();
            lookup = super::lookup::lookup(&keys.iter().copied().cloned().collect::<Vec<_>>(), 0, 0);
            // A row whose key is null can equal nothing, so it joins no group.
            let present = keys
                .iter()
                .zip(&lookup.key.equal)
                .filter(|(part, _)| matches!(part, Expr::Compare(Comparison::Equal, _)));
            let present = present.map(|(_, key)| Expr::compare(Comparison::IsNot, key.clone(), Expr::NULL));
            condition = Expr::all(conjuncts.iter().filter(|part| of_row(part)).cloned().chain(present).collect());
            results.aggregation.groupings[0].keys.extend(lookup.key.equal.iter().cloned());
        }
        let mut ty = Type::Event(selected.ty.clone());
        match (&mut results.row, &select.items[..]) {
            (Expr::New(_, columns), [only]) if !matches!(only.value.kind, K::Star(_)) => {
                (results.row, ty) = (columns.remove(0), selected.ty.types[0].clone());
            }
            (_, [_, second, ..]) if one_column => {
                refuse!(second.value.span, "this subquery can select only one column")
            }
            _ => {}
        }
        self.subqueries.push(Subquery { feed, lookup, condition, results, answer, keys, running });
        Ok((id, ty))
    }
}

/// Whether an index on a plain property of the subquery's stream answers this condition.
fn is_on_a_property(part: &Expr) -> bool {
    let key = lookup(std::slice::from_ref(part), 0, 0).key;
    key.equal.iter().chain(&key.ordered).any(|key| {
        matches!(if let Expr::Cast(inner, _) = key { inner } else { key }, Expr::Slot(..) | Expr::Member(..))
    })
}

fn is_equality(part: &Expr) -> bool {
    matches!(part, Expr::Compare(Comparison::Equal | Comparison::Is, _))
}

fn let_null_equal_null(part: &mut Expr) {
    if let Expr::Compare(op @ Comparison::Equal, _) = part {
        *op = Comparison::Is;
    }
}

/// The equalities on plain properties, or if there are none the ranges.
fn property_keys(conjuncts: &[Expr]) -> (Lookup, Option<Expr>) {
    let (equalities, ranges): (Vec<_>, Vec<_>) =
        conjuncts.iter().filter(|part| is_on_a_property(part)).cloned().partition(is_equality);
    let mut keys = if equalities.is_empty() { ranges } else { equalities };
    keys.iter_mut().for_each(let_null_equal_null);
    (lookup(&keys, 0, 0), Expr::all(keys))
}
