//! Turns a select list into a row, and fits that row to the stream, named window or table that it is inserted into.

use std::sync::Arc;

use super::Planner;
use super::bind::assign;
use super::catalog::{Space, Stream};
use super::model::{Insert, InsertTarget};
use super::scope::{Place, Scope, Source, Typed};
use crate::epl::ast::{self, ExprKind as K, Item, Name};
use crate::epl::{Problem, Result, Span, refuse};
use crate::expr::{EventType, Expr, Type};

/// The deepest and largest that an event type may be, counting the types inside it.
const MAX_EXTENT: (usize, usize) = (32, 20_000);

#[derive(Default)]
pub(super) struct Columns {
    pub values: Vec<(Name, Typed)>,
    /// The list is just one event, which is passed on as it is, subtype and all.
    pub whole: Option<(Place, Span)>,
    pub wildcard: bool,
    /// The type whose time stamps a wildcard carries over.
    spread: Option<Arc<EventType>>,
}

impl Columns {
    pub fn aliases(&self, items: &[Item]) -> Vec<(String, Place)> {
        let aliased =
            |name: &Name| items.iter().any(|item| item.alias.as_ref().is_some_and(|alias| alias.text == name.text));
        self.values
            .iter()
            .filter(|(name, _)| aliased(name))
            .map(|(name, value)| (name.text.clone(), value.clone().into()))
            .collect()
    }
}

fn column_name(value: &ast::Expr, subqueries_before: usize) -> String {
    value.to_string().replace(crate::epl::UNNAMED_SUBQUERY, &format!("subselect_{}", subqueries_before + 1))
}

pub(super) fn event_type(name: &str, fields: Vec<(Name, Type)>) -> Result<EventType> {
    let mut seen = std::collections::BTreeSet::new();
    if let Some((repeated, _)) = fields.iter().find(|(name, _)| !seen.insert(name.text.as_str())) {
        return Err(Problem::new(repeated.span, format!("two columns are named `{repeated}`")));
    }
    let mut size = 0;
    for (field, ty) in &fields {
        let extent = ty.extent();
        size += extent.1;
        if extent.0 > MAX_EXTENT.0 || size > MAX_EXTENT.1 {
            refuse!(field.span, "an event has at most {} levels and {} fields in all", MAX_EXTENT.0, MAX_EXTENT.1);
        }
    }
    Ok(EventType::new(name, fields.into_iter().map(|(name, ty)| (name.text, ty))))
}

/// An expression that makes a row of these values, and the row's type.
pub(super) fn record(name: &str, values: Vec<(Name, Typed)>) -> Result<(Expr, Arc<EventType>)> {
    let (fields, values): (Vec<_>, Vec<_>) = values.into_iter().map(|(name, (value, ty))| ((name, ty), value)).unzip();
    let ty = event_type(name, fields)?;
    Ok((Expr::New(Some(ty.shape.clone()), values), Arc::new(ty)))
}

impl Planner<'_> {
    pub(super) fn columns(&mut self, items: &[Item], scope: &Scope) -> Result<Columns> {
        let mut columns = Columns::default();
        for Item { value, alias } in items {
            let span = value.span;
            let streams: Vec<&Source> = scope.sources.iter().filter(|source| source.implicit).collect();
            let spread = match (&value.kind, &streams[..]) {
                (K::Star(Some(stream)), _) => self.stream_named(stream, scope)?,
                (K::Star(None), [only]) => only.place.clone(),
                (K::Star(None), _) => {
                    let name =
                        |at: usize, source: &Source| source.name.clone().unwrap_or_else(|| format!("stream_{at}"));
                    Place::parts(
                        "",
                        streams
                            .iter()
                            .enumerate()
                            .map(|(at, source)| (name(at, source), source.place.clone()))
                            .collect(),
                    )
                }
                (K::Call(call), _) if let (true, [event]) = (call.name.is("transpose"), &call.args[..]) => {
                    self.place(event, scope)?
                }
                _ => {
                    let name =
                        alias.clone().unwrap_or_else(|| Name { text: column_name(value, self.subqueries.len()), span });
                    columns.values.push((name, self.column(value, alias.as_ref(), scope)?));
                    continue;
                }
            };
            columns.wildcard = true;
            if let Some(alias) = alias {
                columns.values.push((alias.clone(), self.value(&spread)));
            } else if spread.ty.event().is_none() {
                refuse!(span, "only an event can be spread into columns, and this is {}", spread.ty);
            } else if items.len() == 1 {
                columns.whole = Some((spread, span));
            } else {
                columns.spread = spread.ty.event().cloned();
                // A column of the same name takes the place of the event's own.
                let hidden = |name: &Name| {
                    items.iter().any(|item| {
                        item.alias.as_ref().or(item.value.as_name()).is_some_and(|own| own.text == name.text)
                    })
                };
                columns.values.extend(self.spread(&spread, span).into_iter().filter(|(name, _)| !hidden(name)));
            }
        }
        Ok(columns)
    }

    fn stream_named(&mut self, name: &Name, scope: &Scope) -> Result<Place> {
        self.place(&ast::Expr { kind: K::Name(name.clone()), span: name.span }, scope)
    }

    /// With `into table`, an aggregate that is a whole column feeds the table's column of that name.
    fn column(&mut self, value: &ast::Expr, alias: Option<&Name>, scope: &Scope) -> Result<Typed> {
        let is_aggregate =
            value.as_function().is_some_and(|call| ast::AGGREGATES.contains(&call.name.lower().as_str()));
        let Some((table, _, column)) = self.collector.as_mut().and_then(|collector| collector.table.as_mut()) else {
            return self.bind(value, scope);
        };
        let ty = &self.catalog.stores[*table].ty;
        *column = alias.filter(|_| is_aggregate).and_then(|alias| ty.shape.find(&alias.text));
        if is_aggregate && column.is_none() {
            let problem =
                Problem::new(value.span, format!("name this aggregate, with `as`, after a column of `{}`", ty.name()));
            return Err(problem.suggest(alias.map_or("", |alias| &alias.text), ty.names()));
        }
        let value = self.bind(value, scope);
        self.collector.iter_mut().flat_map(|collector| &mut collector.table).for_each(|table| table.2 = None);
        value
    }

    pub(super) fn spread(&mut self, event: &Place, span: Span) -> Vec<(Name, Typed)> {
        self.members(event).into_iter().map(|(text, member)| (Name { text, span }, self.value(&member))).collect()
    }

    /// The row that the columns make, in the type of what it is inserted into.
    pub(super) fn row(
        &mut self,
        mut columns: Columns,
        insert: Option<&ast::Insert>,
    ) -> Result<(Expr, Arc<EventType>, Option<Insert>)> {
        let Some(insert) = insert else { return self.own_row(columns).map(|(row, ty)| (row, ty, None)) };
        let name = &insert.stream;
        let stream = self.find(Space::Stream, &name.text);
        let target = stream.map(|stream| &self.catalog.streams[stream]);
        // A named window of listed types keeps the fields that they share.
        let variant =
            target.filter(|target| target.store.is_none() || target.ty.open).and_then(|target| target.variant.clone());
        if variant.is_none()
            && let Some((event, span)) = columns.whole.take()
        {
            columns.spread = event.ty.event().cloned();
            columns.values = self.spread(&event, span);
            // An existing stream takes the fields that it has, if there are any.
            let takes = |(field, _): &(Name, Typed)| {
                stream.is_some_and(|stream| self.catalog.streams[stream].ty.shape.find(&field.text).is_some())
            };
            if columns.values.iter().any(takes) {
                columns.values.retain(takes);
            }
        }
        if !insert.columns.is_empty() {
            if columns.wildcard || insert.columns.len() != columns.values.len() {
                refuse!(
                    name.span,
                    "{} columns are named here, so the select list needs as many, and no `*`",
                    insert.columns.len()
                );
            }
            columns.values.iter_mut().zip(&insert.columns).for_each(|((name, _), given)| *name = given.clone());
        }
        let store = self.find_store(&name.text);
        let (row, ty, target) = match (store, stream) {
            (Some(store), _) if variant.is_some() => {
                let (row, ty) = self.own_row(columns)?;
                (row, ty, InsertTarget::Store(store))
            }
            (Some(store), _) => {
                let found = self.catalog.stores[store].clone();
                if found.table().is_some() {
                    self.check_context(found.context, name)?;
                }
                (self.fit(columns, &found.ty, name)?, found.ty.clone(), InsertTarget::Store(store))
            }
            (_, Some(stream)) if let Some(members) = variant => {
                let (row, ty) = self.own_row(columns)?;
                if !members.is_empty() && !members.iter().any(|member| ty.is_a(member)) {
                    refuse!(name.span, "`{name}` only takes whole events of the types {}", members.join(", "));
                }
                (row, ty, InsertTarget::Stream(stream))
            }
            (_, Some(stream)) => {
                let ty = self.catalog.streams[stream].ty.clone();
                (self.fit(columns, &ty, name)?, ty, InsertTarget::Stream(stream))
            }
            _ if self.on_demand => return Err(self.catalog.unknown(&[Space::Stream, Space::Table], name)),
            _ => {
                let (row, ty) = record(&name.text, columns.values)?;
                let stamps = columns.spread.map(|from| (from.start.clone(), from.end.clone())).unwrap_or_default();
                let ty = Arc::new(EventType { start: stamps.0, end: stamps.1, ..Arc::unwrap_or_clone(ty) });
                (row, ty.clone(), InsertTarget::Stream(self.define_stream(name, ty, None, None)?))
            }
        };
        self.writes.extend(self.catalog.find(Space::Stream, &name.text));
        self.flow.writes.insert(name.text.clone());
        let inserted = Scope::of([Source::new(None, Place::stream(0, &ty))]);
        let precedence = insert.precedence.as_ref().map(|level| self.whole_number(level, &inserted)).transpose()?;
        Ok((row, ty, Some(Insert { target, direction: insert.direction, precedence })))
    }

    fn own_row(&mut self, columns: Columns) -> Result<(Expr, Arc<EventType>)> {
        match &columns.whole {
            Some((event, _)) if let Type::Event(ty) = &event.ty => Ok((self.value(event).0, ty.clone())),
            _ => record("", columns.values),
        }
    }

    pub(super) fn define_stream(
        &mut self,
        name: &Name,
        ty: Arc<EventType>,
        variant: Option<Vec<String>>,
        store: Option<usize>,
    ) -> Result<usize> {
        self.define(Space::Stream, name, self.catalog.streams.len())?;
        self.catalog.streams.push(Stream { ty, variant, store });
        Ok(self.catalog.streams.len() - 1)
    }

    /// A row of an existing type. Fields that no column names are null.
    fn fit(&mut self, columns: Columns, ty: &Arc<EventType>, target: &Name) -> Result<Expr> {
        if let [(name, (event, Type::Event(own)))] = &columns.values[..]
            && ty.shape.find(&name.text).is_none()
            && own == ty
        {
            let members = (0..ty.types.len()).map(|at| Expr::Member(event.clone().into(), ty.shape.field(at)));
            return Ok(Expr::New(Some(ty.shape.clone()), members.collect()));
        }
        let mut values = vec![None; ty.types.len()];
        for (name, value) in columns.values {
            let Some(at) = ty.shape.find(&name.text) else {
                return Err(Problem::new(name.span, format!("`{target}` has no column `{name}`"))
                    .suggest(&name.text, ty.names()));
            };
            let value = match (&ty.types[at], value) {
                (Type::List(element), (Expr::Subquery(id, None), row @ Type::Event(_))) if element.accepts(&row) => {
                    self.as_list(id, row)
                }
                (wanted @ Type::List(element), (event, found @ Type::Event(_))) if element.accepts(&found) => {
                    let present = Expr::compare(ast::Comparison::IsNot, event.clone(), Expr::NULL);
                    (Expr::Case(vec![present, Expr::New(None, vec![event])]), wanted.clone())
                }
                (_, value) => value,
            };
            if values[at].replace(assign(value, &ty.types[at], name.span, &format!("`{target}.{name}`"))?).is_some() {
                refuse!(name.span, "two columns are named `{name}`");
            }
        }
        Ok(Expr::New(Some(ty.shape.clone()), values.into_iter().map(|value| value.unwrap_or(Expr::NULL)).collect()))
    }
}
