//! What a statement in a context knows of its partition: which events belong to it, and its properties.
//! It joins the partition through conditions that are added to its filters.

use super::Planner;
use super::catalog::{ContextLevel, ContextProperty, Share, Space};
use super::model::{Level, Origin, Owner, Port};
use super::scope::{Place, Typed};
use crate::epl::ast::{self, Comparison, ExprKind as K, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{EventType, Expr, Type};

impl Planner<'_> {
    /// In the context's own patterns its properties are tags; in its statements they belong to the partition.
    fn partition_value(&self, index: usize, part: Option<usize>) -> Expr {
        let property =
            if matches!(self.owner, Owner::Edge { .. }) { Expr::Stream(index) } else { Expr::Context(index) };
        part.map_or(property.clone(), |part| Expr::Element(property.into(), part))
    }

    pub(super) fn levels(&self) -> &[ContextLevel] {
        self.context.map_or(&[], |context| &self.catalog.contexts[context].levels)
    }

    /// What an event of this type must meet to belong to a partition.
    pub(super) fn partition_conditions(&self, ty: &EventType) -> Vec<Expr> {
        let mut conditions = Vec::new();
        for level in self.levels() {
            let Some((_, share)) =
                level.shares.iter().find(|(name, share)| ty.is_a(name) || self.has_categories_of(ty, name, share))
            else {
                continue;
            };
            let key = |part| self.partition_value(level.base + Level::KEY, Some(part));
            conditions.extend(share.conditions.iter().cloned());
            conditions.extend(
                share
                    .key
                    .iter()
                    .enumerate()
                    .map(|(part, value)| Expr::compare(Comparison::Is, value.clone(), key(part))),
            );
            let category = |(number, condition): (usize, &Expr)| {
                [Expr::compare(Comparison::Equal, key(0), Expr::constant(number as i32)), condition.clone()]
            };
            conditions.extend(
                (!share.categories.is_empty())
                    .then(|| Expr::Case(share.categories.iter().enumerate().flat_map(category).collect())),
            );
        }
        conditions
    }

    /// As in Esper, categories also divide a statement's other streams, if their type has the properties which they read.
    fn has_categories_of(&self, ty: &EventType, divided: &str, share: &Share) -> bool {
        let Some(divided) = self.catalog.find(Space::Stream, divided).map(|stream| &self.catalog.streams[stream].ty)
        else {
            return false;
        };
        let (mut has_all, type_in) = (
            !share.categories.is_empty() && !matches!(self.owner, Owner::Edge { .. }),
            |ty: &EventType, name: &str| ty.field(name).map(|(_, ty)| ty),
        );
        for category in &share.categories {
            category.visit(&mut |expr| match expr {
                Expr::Input(field) => has_all &= type_in(ty, &field.name) == type_in(divided, &field.name),
                Expr::WholeInput => has_all = false,
                _ => {}
            });
        }
        has_all
    }

    /// A named window's rows are divided as the events that it is modelled on are, whoever inserts them. If a level
    /// does not divide those, the window gets no port, and a row stays in the partition that inserts it.
    pub(super) fn divide_window(&mut self, stream: usize, model: &EventType) -> Option<Expr> {
        let divides =
            |level: &ContextLevel| level.shares.is_empty() || level.shares.iter().any(|(name, _)| model.is_a(name));
        if self.context.is_none() || !self.levels().iter().all(divides) {
            return None;
        }
        let (conditions, partition_key) = Default::default();
        let mut port =
            Port { stream, conditions, extracts: None, partition_key, changes: false, owner: Owner::Window, filter: 0 };
        let conjuncts = self.partition_conditions(model);
        port.absorb(conjuncts.clone());
        self.ports.push(port);
        Expr::all(conjuncts)
    }

    /// A statement in a keyed context that reads none of its streams is surely a mistake.
    pub(super) fn check_partitioned_streams(&self) -> Result<()> {
        let (Some(name), false) = (&self.statement.context, self.on_demand) else { return Ok(()) };
        let reads_store = self.feeds.iter().any(|feed| matches!(feed.origin, Origin::Changes(_) | Origin::Store(_)));
        let types = || {
            self.ports
                .iter()
                .filter(|port| matches!(port.owner, Owner::Feed(_)))
                .map(|port| &self.catalog.streams[port.stream].ty)
        };
        for level in
            self.levels().iter().filter(|level| !level.shares.is_empty() && !reads_store && types().next().is_some())
        {
            if !types().any(|ty| level.shares.iter().any(|(shared, _)| ty.is_a(shared))) {
                let shared: Vec<_> = level.shares.iter().map(|(shared, _)| shared.as_str()).collect();
                refuse!(name.span, "`{name}` divides {}, which this statement does not read", shared.join(" and "));
            }
        }
        Ok(())
    }

    /// In a keyed context, a stream's key properties are the partition's, and have a value even with no event.
    pub(super) fn partition_keys(&self, ty: &EventType) -> Vec<(String, Place)> {
        let mut keys = Vec::new();
        for level in self.levels() {
            for (part, key) in level
                .shares
                .iter()
                .filter(|(name, _)| ty.is_a(name))
                .flat_map(|(_, share)| share.key.iter().enumerate())
            {
                if let Expr::Input(field) = key
                    && let Some((_, ty)) = ty.field(&field.name)
                {
                    keys.push((
                        field.name.to_string(),
                        (self.partition_value(level.base + Level::KEY, Some(part)), ty).into(),
                    ));
                }
            }
        }
        keys
    }

    pub(super) fn bare_context_property(&self, name: &str) -> Option<Typed> {
        let property = self
            .levels()
            .iter()
            .flat_map(|level| &level.properties)
            .find(|property| property.bare && property.name == name)?;
        Some((self.partition_value(property.index, property.part), property.ty.clone()))
    }

    /// `context.name`, or `context.Level.name` in a nested context.
    pub(super) fn context_property(&self, of: &ast::Expr, name: &Name) -> Result<Option<Typed>> {
        let is_context = |expr: &ast::Expr| expr.as_name().is_some_and(|name| name.is("context"));
        let levels = self.levels();
        let named = |name: &Name| levels.iter().find(|level| level.name == name.text);
        let (level, label) = match &of.kind {
            K::Member(root, level)
                if is_context(root)
                    && let Some(level) = named(level) =>
            {
                (level, &level.name)
            }
            _ if !is_context(of) => return Ok(None),
            _ => match (self.context, levels.last()) {
                (Some(context), Some(level)) => (level, &self.catalog.contexts[context].name),
                _ => refuse!(of.span, "this statement is not in a context"),
            },
        };
        let grouped = self
            .context
            .and_then(|context| self.catalog.contexts[context].groups.iter().find(|(alias, _)| *alias == name.text));
        if let Some((_, tags)) = grouped {
            let fields = tags.iter().map(|(tag, index, ty)| {
                (Name { text: tag.clone(), span: name.span }, (self.partition_value(*index, None), ty.clone()))
            });
            return super::insert::record("", fields.collect()).map(|(row, ty)| Some((row, Type::Event(ty))));
        }
        if name.text == "name" {
            return Ok(Some((Expr::constant(label.as_str()), Type::Text)));
        }
        let value =
            |property: &ContextProperty| (self.partition_value(property.index, property.part), property.ty.clone());
        if let (true, Some(level)) = (is_context(of) && levels.len() > 1, named(name)) {
            let fields = level
                .properties
                .iter()
                .map(|property| (Name { text: property.name.clone(), span: name.span }, value(property)));
            return super::insert::record("", fields.collect()).map(|(row, ty)| Some((row, Type::Event(ty))));
        }
        let visible =
            level.properties.iter().filter(|property| !is_context(of) || levels.len() == 1 || property.name == "id");
        visible.clone().find(|property| property.name == name.text).map(|property| Some(value(property))).ok_or_else(
            || {
                let known = visible
                    .map(|property| property.name.as_str())
                    .chain(levels.iter().map(|level| level.name.as_str()));
                Problem::new(name.span, format!("the context has no property `{name}`")).suggest(&name.text, known)
            },
        )
    }
}
