//! Plans the declarations: schemas, named windows, tables, indexes and variables.

use std::sync::Arc;

use super::aggregates::Departures;
use super::bind::{assign, coerce};
use super::catalog::{Space, Store, StoreKind, Table, TableAggregate, Variable};
use super::insert::event_type;
use super::model::{Body, IndexKey, Window};
use super::scope::{Place, Scope, Source};
use super::{Planned, Planner};
use crate::epl::ast::{self, ColumnType, ExprKind as K, Name, TypeName};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{EventType, Expr, Type};

fn fields_of(ty: &EventType, at: &Name) -> Vec<(Name, Type)> {
    ty.fields().map(|(text, ty)| (Name { text, span: at.span }, ty)).collect()
}

impl Planner<'_> {
    fn stream_type(&mut self, name: &Name) -> Result<Arc<EventType>> {
        self.require(Space::Stream, name).map(|stream| self.catalog.streams[stream].ty.clone())
    }

    fn declared_fields(&mut self, columns: &[(Name, TypeName)]) -> Result<Vec<(Name, Type)>> {
        columns.iter().map(|(name, ty)| Ok((name.clone(), self.type_named(ty)?))).collect()
    }

    pub(super) fn schema(&mut self, schema: &ast::Schema) -> Result<Planned> {
        let mut fields = self.declared_fields(&schema.columns)?;
        let (mut ancestors, mut stamps) = (Vec::new(), [None, None]);
        for (name, inherits) in
            schema.inherits.iter().map(|name| (name, true)).chain(schema.copy_from.iter().map(|name| (name, false)))
        {
            let other = self.stream_type(name)?;
            for (field, ty) in fields_of(&other, name) {
                match fields.iter().find(|(own, _)| own.text == field.text) {
                    Some((own, found)) if !ty.accepts(found) => {
                        refuse!(own.span, "`{own}` is {ty} in `{name}`, but {found} here")
                    }
                    Some(_) => {}
                    None => fields.push((field, ty)),
                }
            }
            if inherits {
                ancestors.extend(other.ancestors.iter().cloned().chain([name.text.clone()]));
                stamps = [stamps[0].take().or(other.start.clone()), stamps[1].take().or(other.end.clone())];
            }
        }
        ancestors.sort();
        ancestors.dedup();
        let ty = event_type(&schema.name.text, fields)?;
        for (stamp, declared) in stamps.iter_mut().zip([&schema.start, &schema.end]) {
            let Some(name) = declared else { continue };
            match ty.field(&name.text) {
                Some((_, Type::Long)) if schema.start.is_some() => *stamp = Some(name.text.clone()),
                Some(_) => refuse!(name.span, "a time stamp is a long, and `endtimestamp` needs `starttimestamp`"),
                None => {
                    return Err(Problem::new(name.span, format!("the schema has no field `{name}`"))
                        .suggest(&name.text, ty.names()));
                }
            }
        }
        let [start, end] = stamps;
        self.define_stream(&schema.name, Arc::new(EventType { start, end, ancestors, ..ty }), None, None)?;
        Ok((Body::Declaration, None))
    }

    /// A variant of listed types has the fields that all of them have.
    pub(super) fn variant(&mut self, name: &Name, members: Option<&[Name]>) -> Result<Planned> {
        let types =
            members.unwrap_or_default().iter().map(|member| self.stream_type(member)).collect::<Result<Vec<_>>>()?;
        let shared = |(field, ty): (String, Type)| {
            let same =
                |ty: Type, other: &Arc<EventType>| Some(if other.field(&field)?.1 == ty { ty } else { Type::Any });
            types.iter().try_fold(ty, same).map(|ty| (field.clone(), ty))
        };
        let fields: Vec<_> = types.first().into_iter().flat_map(|first| first.fields()).filter_map(shared).collect();
        let ty = EventType { open: members.is_none(), ..EventType::new(&name.text, fields) };
        self.define_stream(name, Arc::new(ty), Some(types.iter().map(|ty| ty.name().to_owned()).collect()), None)?;
        Ok((Body::Declaration, None))
    }

    pub(super) fn named_window(&mut self, window: &ast::Window) -> Result<Planned> {
        let name = &window.name;
        let (mut variant, mut fill, mut like) = (None, None, None);
        let ty = match &window.like {
            None => event_type(&name.text, self.declared_fields(&window.columns)?)?,
            Some((items, model)) => {
                let stream = self.require(Space::Stream, model)?;
                let found = self.catalog.streams[stream].clone();
                like = Some(found.ty.clone());
                let scope = Scope::of([Source::new(None, Place::stream(0, &found.ty))]);
                if let Some(condition) = &window.fill {
                    let Some(store) = found.store else {
                        refuse!(model.span, "`insert` copies the rows of a named window, and `{model}` is not one")
                    };
                    self.note_store_read(store);
                    fill = Some((store, self.optional_condition(condition.as_ref(), &scope)?));
                }
                let columns = self.columns(items, &scope)?;
                if items.is_empty() || columns.whole.is_some() {
                    variant = found.variant;
                    EventType { open: found.ty.open, ..found.ty.renamed(&name.text) }
                } else {
                    event_type(&name.text, columns.values.into_iter().map(|(name, (_, ty))| (name, ty)).collect())?
                }
            }
        };
        let (id, ty) = (self.catalog.stores.len(), Arc::new(ty));
        let (kept, source) =
            self.windows(&window.views.calls, window.views.union, Source::new(None, Place::stream(0, &ty)))?;
        let Some(kept) =
            kept.filter(|kept| !matches!(kept, Window::Statistics(..)) && source.place.ty.event() == Some(&ty))
        else {
            return Err(Problem::new(name.span, "a named window needs a window that keeps events")
                .help(format!("add one, as in `{name}#keepall`")));
        };
        let stream = self.define_stream(name, ty.clone(), variant, Some(id))?;
        self.catalog.stores.push(Arc::new(Store {
            ty: ty.clone(),
            context: self.context,
            kind: StoreKind::Window { stream, window: kept },
        }));
        let belongs = self.divide_window(stream, like.as_deref().unwrap_or(&ty));
        Ok((Body::Store { id, fill, belongs }, Some(ty)))
    }

    pub(super) fn table(&mut self, name: &Name, columns: &[ast::TableColumn]) -> Result<Planned> {
        let (mut fields, mut table) =
            (Vec::new(), Table { key: Vec::new(), primary: IndexKey::default(), aggregates: Vec::new() });
        for (at, column) in columns.iter().enumerate() {
            let ty = match &column.ty {
                ColumnType::Plain(ty) => self.type_named(ty)?,
                ColumnType::Aggregate { .. } if column.key => {
                    refuse!(column.name.span, "an aggregate cannot be a primary key")
                }
                ColumnType::Aggregate { call, events } => {
                    let (aggregate, ty) = self.table_aggregate(at, call, events.as_ref())?;
                    table.aggregates.push(aggregate);
                    ty
                }
            };
            table.key.extend(column.key.then_some(at));
            fields.push((column.name.clone(), ty));
        }
        let (id, ty) = (self.catalog.stores.len(), Arc::new(event_type(&name.text, fields)?));
        let key = table.key.iter().map(|&column| Expr::Member(Expr::Stream(0).into(), ty.shape.field(column)));
        table.primary = IndexKey::new(0, key.collect(), None);
        self.define(Space::Table, name, id)?;
        self.catalog.stores.push(Arc::new(Store {
            ty: ty.clone(),
            context: self.context,
            kind: StoreKind::Table(table),
        }));
        Ok((Body::Store { id, fill: None, belongs: None }, Some(ty)))
    }

    /// A column such as `sum(long)`, whose arguments are types, or `sorted(bytes) @type(Metric)`.
    fn table_aggregate(
        &mut self,
        column: usize,
        written: &ast::Expr,
        events: Option<&Name>,
    ) -> Result<(TableAggregate, Type)> {
        let Some(call) = written.as_function().filter(|call| ast::AGGREGATES.contains(&call.name.lower().as_str()))
        else {
            refuse!(written.span, "expected a type, or an aggregate such as count(*) or sum(long)")
        };
        let events = events.map(|name| self.stream_type(name)).transpose()?;
        let mut scope = Scope::of(events.iter().map(|ty| Source::new(None, Place::stream(0, ty))));
        for arg in &call.args {
            let arg = if let K::Named(_, value) = &arg.kind { value } else { arg };
            if let Some(name) = arg.as_name()
                && let Ok(ty) = self.type_named(&TypeName { name: name.clone(), dimensions: 0 })
            {
                scope.names.push((name.text.clone(), (Expr::Local(0), ty).into()));
            }
        }
        let (aggregate, pick, ty) = self.aggregate_function(call, &scope, Departures::AnyOrder)?;
        Ok((TableAggregate { column, name: call.name.lower().replace("fm", "m"), aggregate, pick }, ty))
    }

    /// Indexes are made from the conditions that need them, so only a unique one, which refuses rows, does anything.
    pub(super) fn index(&mut self, unique: bool, name: &Name, store: &Name, columns: &[ast::Expr]) -> Result<Planned> {
        let id = self.store_named(store)?;
        let found = self.catalog.stores[id].clone();
        self.check_context(found.context, store)?;
        let keys = self.keys(columns, &Scope::of([Source::new(None, Place::stream(0, &found.ty))]))?;
        if let Some(column) = columns.iter().find(|column| column.as_name().is_none()) {
            refuse!(column.span, "expected the name of a column");
        }
        self.define(Space::Index, &Name { text: format!("{store}.{name}"), span: name.span }, id)?;
        Ok((
            if unique { Body::UniqueIndex { store: id, key: IndexKey::new(0, keys, None) } } else { Body::Declaration },
            None,
        ))
    }

    pub(super) fn variable(
        &mut self,
        constant: bool,
        ty: &TypeName,
        name: &Name,
        initial: Option<&ast::Expr>,
    ) -> Result<Planned> {
        let ty = self.type_named(ty)?;
        let initial = match initial
            .map(|value| self.bind(value, &Scope::default()).map(|bound| (bound, value.span)))
            .transpose()?
        {
            None => Expr::NULL,
            // Esper reads a number or a boolean from a string here.
            Some(((text, Type::Text), _))
                if coerce((text.clone(), Type::Text), &ty).as_const().is_some_and(|value| !value.is_null()) =>
            {
                coerce((text, Type::Text), &ty)
            }
            Some((value, span)) => assign(value, &ty, span, &format!("`{name}`"))?,
        };
        let id = self.catalog.variables.len();
        self.define(Space::Variable, name, id)?;
        let value = initial.as_const().filter(|_| constant).cloned();
        self.catalog.variables.push(Arc::new(Variable {
            name: name.text.clone(),
            ty: ty.clone(),
            context: self.context,
            constant,
            value,
        }));
        Ok((Body::Variable { id, initial }, Some(Arc::new(EventType::new("", [(name.text.clone(), ty)])))))
    }
}
