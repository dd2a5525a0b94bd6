//! Resolves names and paths: properties, streams, variables, tables and a context's properties.

use super::{assign, coerce};
use crate::epl::ast::{self, ExprKind as K, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{Expr, Function, Look, Type, Value, java};
use crate::plan::Planner;
use crate::plan::catalog::Space;
use crate::plan::scope::{Place, Scope, Source, Typed};

impl Planner<'_> {
    /// A name on its own means a property before a stream; one that `leads` a path means a stream first.
    pub(super) fn name(&mut self, name: &Name, scope: &Scope, leads: bool) -> Result<Place> {
        if let Some(place) = self.find_name(name, scope, leads)? {
            return Ok(place);
        }
        let known = scope.known().into_iter().chain(self.catalog.names(Space::Variable));
        let problem = Problem::new(name.span, format!("no property, stream or variable is named `{name}`"));
        Err(problem.suggest(&name.text, known.chain(["current_timestamp"])))
    }

    pub(super) fn find_name(&mut self, name: &Name, scope: &Scope, leads: bool) -> Result<Option<Place>> {
        if let Some(place) = self.in_scope(name, scope, leads)? {
            return Ok(Some(place));
        }
        if name.is("current_timestamp") {
            return Ok(Some((Expr::Now, Type::Long).into()));
        }
        if let Some(id) = self.find(Space::Variable, &name.text) {
            let variable = self.catalog.variables[id].clone();
            self.check_context(variable.context, name)?;
            return Ok(Some(
                (variable.value.clone().map_or(Expr::Variable(id), Expr::Const), variable.ty.clone()).into(),
            ));
        }
        if let Some(place) = self.declared(name, &[], scope)? {
            return Ok(Some(place));
        }
        if let Some(table) = self.find(Space::Table, &name.text) {
            return self.table_row(table, name, &[], scope).map(Some);
        }
        if let Some(property) = self.bare_context_property(&name.text) {
            return Ok(Some(property.into()));
        }
        let open =
            scope.sources.iter().find(|source| source.implicit && source.place.ty.event().is_some_and(|ty| ty.open));
        Ok(open.and_then(|source| self.member(&source.place, &name.text, true)))
    }

    fn in_scope(&mut self, name: &Name, scope: &Scope, leads: bool) -> Result<Option<Place>> {
        let source = scope.source(&name.text);
        let aliased = source.is_some_and(|source| source.name.as_ref() == Some(&name.text));
        // Before a dot, a stream or a nested event comes before a column of its name.
        let is_event =
            |source: &Source| source.implicit && source.place.ty.event().and_then(|ty| ty.field(&name.text)).is_some();
        let hides_columns = leads && (aliased || scope.sources.iter().any(is_event));
        if let Some(place) = scope
            .named(&name.text, !hides_columns)
            .or_else(|| source.filter(|_| leads && aliased).map(|s| s.place.clone()))
        {
            return Ok(Some(place));
        }
        if let Some(owner) = scope.owner(name)? {
            if self.catalog.find(Space::Variable, &name.text).is_some() {
                let problem = Problem::new(name.span, format!("`{name}` is both a property and a variable"));
                return Err(problem.help("name the stream, and put its name before the property"));
            }
            return Ok(self.member(&owner.place, &name.text, false));
        }
        match (source, &scope.outer) {
            (Some(source), _) if aliased || leads => Ok(Some(source.place.clone())),
            (_, Some(outer)) => Ok(self.in_scope(name, outer, leads)?.map(|place| place.seen_from_subquery())),
            _ => Ok(None),
        }
    }

    /// What comes before a dot.
    pub(super) fn leading(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Place> {
        match &expr.kind {
            K::Name(name) => self.name(name, scope, true),
            K::Subquery(select) => self.subquery_before_dot(select, scope, false),
            _ => self.place(expr, scope),
        }
    }

    pub(super) fn property(
        &mut self,
        whole: &ast::Expr,
        of: &ast::Expr,
        name: &Name,
        scope: &Scope,
        dynamic: bool,
    ) -> Result<Place> {
        if let Some(property) = self.context_property(of, name)? {
            return Ok(property.into());
        }
        if let Some(value) = java::constant(whole.to_string().trim_start_matches("java.lang.")) {
            let ty = match value {
                Value::Int(_) => Type::Int,
                Value::Long(_) => Type::Long,
                Value::Bool(_) => Type::Bool,
                _ => Type::Double,
            };
            return Ok((Expr::Const(value), ty).into());
        }
        let place = self.leading(of, scope)?;
        if let Some(column) = self.table_column(&place, &name.text) {
            return Ok(column.into());
        }
        self.member(&place, &name.text, dynamic).ok_or_else(|| match &place.ty {
            Type::Event(ty) => {
                Problem::new(name.span, format!("`{of}` has no property `{name}`")).suggest(&name.text, ty.names())
            }
            Type::List(_) => Problem::new(name.span, format!("`{of}` is an array, which has no properties"))
                .help(format!("take one element, as in `{of}[0].{name}`")),
            ty => Problem::new(name.span, format!("`{of}` is {ty}, which has no properties")),
        })
    }

    pub(super) fn dynamic(&mut self, of: &ast::Expr, scope: &Scope) -> Result<Place> {
        let place = match &of.kind {
            K::Name(name) => {
                match (self.in_scope(name, scope, false)?, scope.sources.iter().find(|source| source.implicit)) {
                    (None, Some(source)) => self.member(&source.place, &name.text, true),
                    (found, _) => found,
                }
            }
            K::Member(inner, name) => Some(self.property(of, inner, name, scope, true)?),
            K::Index(inner, at) => {
                let inner = ast::Expr { kind: K::Dynamic(inner.clone()), span: inner.span };
                Some(self.indexed(&inner, at, scope)?)
            }
            K::Call(call) if let [key] = &call.args[..] => {
                let kind = call
                    .target
                    .clone()
                    .map_or_else(|| K::Name(call.name.clone()), |of| K::Member(of.into(), call.name.clone()));
                let map = self.dynamic(&ast::Expr { kind, span: of.span }, scope)?;
                Some(self.mapped(&map, key, scope)?)
            }
            _ => None,
        };
        let Some(place) = place else { refuse!(of.span, "only a property can be dynamic") };
        Ok((self.value(&place).0, Type::Any).into())
    }

    pub(super) fn indexed(&mut self, of: &ast::Expr, at: &[ast::Expr], scope: &Scope) -> Result<Place> {
        if let Some(name) = of.as_name()
            && self.in_scope(name, scope, false)?.is_none()
            && let Some(table) = self.find(Space::Table, &name.text)
        {
            return self.table_row(table, name, at, scope);
        }
        let list = self.place(of, scope)?;
        let [index] = at else { refuse!(of.span, "an array takes one index") };
        let index = self.whole_number(index, scope)?;
        if list.ty == Type::Any {
            return Ok((element_at(self.value(&list).0, index), Type::Any).into());
        }
        let Some((rows, item)) = self.list_items(&list, 0) else {
            refuse!(of.span, "`{of}` is {}, not an array", list.ty)
        };
        Ok(item.held_in(element_at(rows, index), item.ty.clone()))
    }

    /// `data('key')`.
    pub(super) fn mapped(&mut self, map: &Place, key: &ast::Expr, scope: &Scope) -> Result<Place> {
        let key = self.bind_as(key, scope, "a string", |ty| *ty == Type::Text)?.0;
        let get = Function::new("get", |args| args[0].as_row()?.named(args[1].as_text()?).cloned());
        Ok((get.of(vec![self.value(map).0, key]), Type::Any).into())
    }

    fn table_row(&mut self, id: usize, name: &Name, key: &[ast::Expr], scope: &Scope) -> Result<Place> {
        let store = self.catalog.stores[id].clone();
        self.check_context(store.context, name)?;
        self.note_store_read(id);
        let columns = store.table().map_or(&[][..], |table| &table.key);
        if columns.len() != key.len() {
            let names: Vec<_> = columns.iter().map(|&column| store.ty.shape.fields[column].as_str()).collect();
            refuse!(
                name.span,
                "a row of `{name}` is found by {} keys ({}), not {}",
                names.len(),
                names.join(", "),
                key.len()
            );
        }
        let mut parts = Vec::new();
        for (part, &column) in key.iter().zip(columns) {
            let (value, ty) = (self.bind(part, scope)?, &store.ty.types[column]);
            parts.push(if value.1 == Type::Any { coerce(value, ty) } else { assign(value, ty, part.span, "the key")? });
        }
        Ok((Expr::Table(id, Look::Row, parts), Type::Event(store.ty.clone())).into())
    }

    /// One column of a table's row, read without working out the others.
    fn table_column(&mut self, row: &Place, name: &str) -> Option<Typed> {
        let Expr::Table(id, Look::Row, key) = row.direct()? else { return None };
        let ty = row.ty.event()?;
        let column = ty.shape.find(name)?;
        Some((Expr::Table(*id, Look::Column(column), key.clone()), ty.types[column].clone()))
    }
}

pub(super) fn element_at(list: Expr, index: Expr) -> Expr {
    Function::new("[]", |args| args[0].as_list()?.get(args[1].as_index()?).cloned()).of(vec![list, index])
}
