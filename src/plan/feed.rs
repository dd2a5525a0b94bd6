//! Plans one stream of a statement: its filter, nested events, regex extraction and windows.

use std::sync::Arc;

use super::Planner;
use super::bind::invalid_regex;
use super::catalog::Space;
use super::lookup::equality;
use super::model::{Contained, Extract, Feed, Origin, Owner, Port, Window};
use super::scope::{Place, Scope, Source};
use crate::epl::ast::{self, Call, ExprKind as K, Name, TypeName};
use crate::epl::{Problem, Result, refuse};
use crate::expr::regex::Regex;
use crate::expr::{EventType, Expr, Reads, Type};

impl Port {
    /// Takes the conditions on the event alone, and gives back the rest.
    pub(super) fn absorb(&mut self, conjuncts: Vec<Expr>) -> Vec<Expr> {
        let (fixed, dynamic): (Vec<_>, Vec<_>) =
            conjuncts.into_iter().partition(|part| part.reads().only_input() && !self.changes);
        self.conditions.extend(fixed);
        self.partition_key
            .extend(dynamic.iter().filter_map(|part| equality(part, Reads::only_input, Reads::only_context)));
        dynamic
    }
}

impl Planner<'_> {
    pub(super) fn feed(&mut self, stream: &ast::Stream, index: usize) -> Result<(Feed, Source)> {
        let alias = stream.alias.as_ref();
        let mut feed =
            Feed { origin: Origin::Events, condition: None, contained: Vec::new(), projection: 0, window: None };
        let mut arriving = match &stream.source {
            ast::Source::Pattern(..) if self.on_demand => {
                refuse!(stream.span, "an on-demand query reads named windows and tables, not patterns")
            }
            ast::Source::Pattern(annotations, pattern) => {
                let (pattern, tags) = self.stream_pattern(annotations, pattern)?;
                feed.origin = Origin::Pattern(pattern.into());
                tags
            }
            ast::Source::Filter(filter) => self.filtered(filter, alias, &mut feed)?,
        };
        let mut views = &stream.views.calls[..];
        let mut extract = None;
        if let Some((first, rest)) = views.split_first().filter(|(first, _)| first.name.is("extract")) {
            if matches!(feed.origin, Origin::Pattern(_) | Origin::Store(_)) {
                refuse!(first.name.span, "#extract applies to a stream of events");
            }
            let (plan, extended) = self.extract(first, &arriving, alias)?;
            // With `@Drop`, the events that it does not match are still hidden from others.
            let drops = self.statement.annotations.iter().any(|annotation| annotation.name.is("Drop"));
            if let Some(port) =
                self.ports.iter_mut().rfind(|port| port.owner == self.owner && feed.contained.is_empty() && !drops)
            {
                port.extracts = Some((plan.text.clone(), plan.regex.clone()));
            }
            (extract, arriving, views) = (Some(plan), extended, rest);
        }
        let mut place = self.project(arriving.clone());
        feed.projection = place.layout().unwrap_or_default();
        self.layouts[feed.projection].projection.extract = extract;
        if let (Origin::Store(_), Some(ty)) = (&feed.origin, arriving.ty.event()) {
            place = Place::stream(0, ty);
        }
        let (window, source) = self.windows(views, stream.views.union, Source::new(alias, place))?;
        if window.as_ref().is_some_and(|window| {
            let window = if let Window::Grouped(_, inner) = window { inner } else { window };
            !matches!(
                (&feed.origin, window),
                (Origin::Events | Origin::Pattern(_), _) | (Origin::Changes(_), Window::Statistics(None, _))
            )
        }) {
            refuse!(views[0].name.span, "a named window or a table keeps its own rows, so it takes no window here");
        }
        feed.window = window;
        Ok((feed, Source { place: source.place.at(index), ..source }))
    }

    /// Sets where a filtered stream's events come from, and gives their type.
    fn filtered(&mut self, filter: &ast::Filter, alias: Option<&Name>, feed: &mut Feed) -> Result<Place> {
        let name = &filter.stream;
        let stream = self.find(Space::Stream, &name.text);
        let store = self.find_store(&name.text);
        if let Some(context) = store.and_then(|store| self.catalog.stores[store].context) {
            // An on-demand query with no context of its own reads every partition.
            if !self.on_demand || self.context.is_some() {
                self.check_context(Some(context), name)?;
            }
        }
        let ty = match (stream, store) {
            (_, Some(store)) if stream.is_none() || self.on_demand => {
                feed.origin = Origin::Store(store);
                self.note_store_read(store);
                let ty = self.catalog.stores[store].ty.clone();
                if !self.on_demand
                    && let Some(condition) = filter.conditions.first()
                {
                    refuse!(condition.span, "a table takes no filter; put the condition in `where`");
                }
                feed.condition = Expr::all(self.filter_conditions(filter, alias, &ty, &Scope::default())?);
                ty
            }
            (Some(_), _) if self.on_demand => {
                refuse!(name.span, "`{name}` keeps no rows; a query reads named windows and tables")
            }
            (Some(stream), _) => {
                feed.origin = store.map_or(Origin::Events, Origin::Changes);
                feed.condition = Expr::all(self.subscribe(stream, filter, alias, &Scope::default(), None)?);
                self.catalog.streams[stream].ty.clone()
            }
            _ => return Err(self.catalog.unknown(&[Space::Stream, Space::Table], name)),
        };
        let (contained, ty) = self.contained(&filter.contained, Source::new(alias, Place::stream(0, &ty)))?;
        feed.contained = contained;
        Ok(Place::arriving(&ty))
    }

    fn filter_conditions(
        &mut self,
        filter: &ast::Filter,
        alias: Option<&Name>,
        ty: &Arc<EventType>,
        tags: &Scope,
    ) -> Result<Vec<Expr>> {
        let mut scope = tags.clone();
        scope.sources.insert(0, Source::new(alias, Place::arriving(ty)));
        let outer = self.collector.take();
        let conditions: Result<Vec<_>> =
            filter.conditions.iter().map(|condition| self.condition(condition, &scope)).collect();
        self.collector = outer;
        Ok(conditions?.into_iter().flat_map(Expr::into_conjuncts).collect())
    }

    /// Adds a port, for a pattern's filter if one is given. Returns the conditions that the port cannot check alone.
    pub(super) fn subscribe(
        &mut self,
        stream: usize,
        filter: &ast::Filter,
        alias: Option<&Name>,
        tags: &Scope,
        pattern_filter: Option<usize>,
    ) -> Result<Vec<Expr>> {
        let found = self.catalog.streams[stream].clone();
        self.flow.reads.insert(found.ty.name().to_owned());
        let mut conjuncts: Vec<_> =
            self.partition_conditions(&found.ty).into_iter().map(|part| self.note_reads(part)).collect();
        conjuncts.extend(self.filter_conditions(filter, alias, &found.ty, tags)?);
        let changes = found.store.is_some() && pattern_filter.is_none();
        let (conditions, partition_key) = Default::default();
        // Nested events, a context's tags and `update istream` are read from the whole event.
        if !filter.contained.is_empty() || matches!(self.owner, Owner::Edge { .. } | Owner::Rewrite) {
            self.fields_read = None;
        }
        let mut port = Port {
            stream,
            conditions,
            extracts: None,
            partition_key,
            changes,
            owner: self.owner,
            filter: pattern_filter.unwrap_or(0),
        };
        let dynamic = port.absorb(conjuncts);
        self.ports.push(port);
        Ok(dynamic)
    }

    /// The steps into nested events, and the type of what the last one gives.
    pub(super) fn contained(
        &mut self,
        steps: &[ast::Contained],
        parent: Source,
    ) -> Result<(Vec<Contained>, Arc<EventType>)> {
        let mut ty = parent.place.ty.event().cloned().unwrap_or_else(|| Arc::new(EventType::new("", [])));
        // The innermost event comes first, so that its properties hide those of the events around it.
        let mut scope = Scope { first_wins: true, ..Scope::of([parent]) };
        let (mut plans, mut selected) = (Vec::new(), Vec::new());
        for (depth, step) in steps.iter().enumerate().take(Reads::MAX_STREAMS) {
            let (mut events, found) = self.bind(&step.property, &scope)?;
            let declared = step
                .ty
                .as_ref()
                .map(|name| self.type_named(&TypeName { name: name.clone(), dimensions: 0 }))
                .transpose()?;
            let element = found.element().unwrap_or(&found);
            let Some(nested) = declared.as_ref().unwrap_or(element).event().cloned() else {
                refuse!(step.property.span, "expected an event or an array of events, but this is {found}")
            };
            if let (Some(_), [only]) =
                (declared.as_ref().filter(|_| element.event().is_none() && !element.is_json()), &nested.types[..])
            {
                let item = self.fresh_local();
                let value = super::bind::assign(
                    (Expr::Local(item), element.clone()),
                    only,
                    step.property.span,
                    "the type's field",
                )?;
                events = super::bind::map_list(events, item, Expr::New(Some(nested.shape.clone()), vec![value]));
            } else if let Some(declared) = declared {
                events = Expr::Cast(
                    events.into(),
                    if found.element().is_some() || found == Type::Any { declared.list() } else { declared },
                );
            }
            scope.sources.insert(0, Source::new(step.alias.as_ref(), Place::stream(depth + 1, &nested)));
            let condition = self.optional_condition(step.condition.as_ref(), &scope)?;
            for item in &step.items {
                let own = Scope::of([scope.sources[0].clone()]);
                let columns = self.columns(
                    std::slice::from_ref(item),
                    if matches!(item.value.kind, K::Star(None)) { &own } else { &scope },
                )?;
                selected.extend(columns.values);
                selected.extend(columns.whole.into_iter().flat_map(|(event, span)| self.spread(&event, span)));
            }
            plans.push(Contained { events, condition, row: Expr::Stream(depth + 1) });
            ty = nested;
        }
        if let (Some(last), false) = (plans.last_mut(), selected.is_empty()) {
            (last.row, ty) = super::insert::record("", selected)?;
        }
        Ok((plans, ty))
    }

    /// `#extract(text, regex, group: type, …)`: the event gains a property for each named group.
    fn extract(&mut self, call: &Call, arriving: &Place, alias: Option<&Name>) -> Result<(Extract, Place)> {
        let [text, pattern, types @ ..] = &call.args[..] else {
            refuse!(
                call.name.span,
                "#extract takes a string and a regex, as in #extract(message, r'from (?<src>\\S+)')"
            )
        };
        let scope = Scope::of([Source::new(alias, arriving.clone())]);
        let text = self.bind_as(text, &scope, "a string", |ty| *ty == Type::Text)?.0;
        let regex =
            Regex::anywhere(&self.constant_text(pattern)?).map_err(|cause| invalid_regex(pattern.span, &cause))?;
        let names = regex.names();
        let mut groups: Vec<_> = names.iter().map(|(number, _)| (*number, Type::Text)).collect();
        for typed in types {
            let K::Named(group, ty) = &typed.kind else {
                refuse!(typed.span, "expected a group and its type, as in `port: int`")
            };
            let Some(at) = names.iter().position(|(_, name)| *name == group.text) else {
                let known = names.iter().map(|(_, name)| name.as_str());
                return Err(Problem::new(group.span, format!("the regex has no group named `{group}`"))
                    .suggest(&group.text, known));
            };
            groups[at].1 =
                self.type_named(&TypeName { name: Name { text: ty.to_string(), span: ty.span }, dimensions: 0 })?;
            if !groups[at].1.is_numeric() && !matches!(groups[at].1, Type::Text | Type::Bool) {
                refuse!(ty.span, "a group is a string, a number or a boolean");
            }
        }
        if groups.len() > Reads::MAX_STREAMS {
            refuse!(pattern.span, "a regex can have at most {} named groups", Reads::MAX_STREAMS);
        }
        let mut parts = self.members(arriving);
        parts.retain(|(field, _)| names.iter().all(|(_, name)| name != field));
        parts.extend(
            names
                .into_iter()
                .zip(&groups)
                .enumerate()
                .map(|(at, ((_, name), (_, ty)))| (name, (Expr::Stream(at), ty.clone()).into())),
        );
        let name = arriving.ty.event().map_or("", |ty| ty.name());
        Ok((Extract { text, regex: regex.into(), groups }, Place::parts(name, parts)))
    }
}
