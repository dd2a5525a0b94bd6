//! Plans `create context`. Every kind is brought to one form: a pattern that opens partitions and one that closes them.

use std::sync::Arc;

use super::catalog::{Context, ContextLevel, ContextProperty, Share, Space};
use super::model::{Body, Capture, Level, Node, Owner, Pattern, Replay, Timer};
use super::pattern::Draft;
use super::scope::{Place, Scope, Source};
use super::{Planned, Planner};
use crate::epl::ast::{self, Edge, Filter, Name};
use crate::epl::{Result, refuse};
use crate::expr::{EventType, Expr, Function, Type, Value, java};

const MAX_PREALLOCATED: usize = 1 << 16;

/// A context, while it is being planned.
struct Building {
    id: usize,
    level: usize,
    /// Its tags are the properties of the levels so far.
    draft: Draft,
}

impl Planner<'_> {
    pub(super) fn create_context(&mut self, name: &Name, levels: &[(Name, ast::Level)]) -> Result<Planned> {
        if let Some(outer) = &self.statement.context {
            refuse!(outer.span, "a context cannot be declared inside another; nest them in one `create context`");
        }
        let id = self.catalog.contexts.len();
        self.define(Space::Context, name, id)?;
        self.catalog.contexts.push(Arc::new(Context {
            name: name.text.clone(),
            levels: Vec::new(),
            groups: Vec::new(),
        }));
        self.context = Some(id);
        let mut building = Building { id, level: 0, draft: Draft { whole: true, ..Draft::default() } };
        let mut plans = Vec::new();
        for (number, (name, level)) in levels.iter().enumerate() {
            if self.levels().iter().any(|level| level.name == name.text) || building.draft.width > 64 {
                refuse!(name.span, "each level of a context needs a name of its own, and there can be only a few");
            }
            building.level = number;
            plans.push(self.level(name, level, &mut building)?);
        }
        let Draft { names, tags, .. } = building.draft;
        let tag = |(source, index, _): &(Source, usize, usize)| {
            (source.name.clone().unwrap_or_default(), *index, source.place.ty.clone())
        };
        Arc::make_mut(&mut self.catalog.contexts[id]).groups =
            names.into_iter().map(|(name, own)| (name, tags[own].iter().map(tag).collect())).collect();
        self.context = None;
        Ok((Body::Context { id, levels: plans }, None))
    }

    fn current_level(&mut self, building: &Building) -> &mut ContextLevel {
        &mut Arc::make_mut(&mut self.catalog.contexts[building.id]).levels[building.level]
    }

    fn add_property(&mut self, building: &Building, name: &str, ty: Type, offset: usize, part: Option<usize>) {
        let level = self.current_level(building);
        level.properties.push(ContextProperty {
            name: name.to_owned(),
            ty,
            index: level.base + offset,
            part,
            bare: false,
        });
    }

    fn level(&mut self, name: &Name, level: &ast::Level, building: &mut Building) -> Result<Level> {
        let base = building.draft.width;
        building.draft.width += Level::FIXED_PROPERTIES;
        Arc::make_mut(&mut self.catalog.contexts[building.id]).levels.push(ContextLevel {
            name: name.text.clone(),
            base,
            ..ContextLevel::default()
        });
        self.add_property(building, "id", Type::Int, Level::ID, None);
        self.owner = Owner::Edge { level: building.level, end: false };
        let (start, end, distinct, initial, end_time) = Default::default();
        let mut plan = Level {
            start,
            end,
            overlapping: true,
            is_initiated: match level {
                ast::Level::Keyed { initiated, .. } => !initiated.is_empty(),
                level => matches!(level, ast::Level::Spans { .. }),
            },
            restarts: false,
            distinct,
            initial,
            base,
            replay: Replay::Trigger,
            end_time,
        };
        let end = match level {
            ast::Level::Keyed { streams, initiated, terminated } => {
                self.keyed(streams, initiated, building, &mut plan)?;
                terminated.as_ref()
            }
            ast::Level::Hashed { streams, granularity, preallocate } => {
                self.hashed(streams, granularity, *preallocate, building, &mut plan)?;
                None
            }
            ast::Level::Categories { groups, from } => {
                self.categories(groups, from, building, &mut plan)?;
                None
            }
            ast::Level::Spans { overlapping, distinct, now, start, end } => {
                self.add_property(building, "startTime", Type::Long, Level::START_TIME, None);
                self.add_property(building, "endTime", Type::Long, Level::END_TIME, None);
                plan.overlapping = *overlapping;
                plan.initial.extend(now.then_some(Value::Null));
                if let Some(start) = start {
                    self.span_start(start, distinct, building, &mut plan)?;
                }
                end.as_ref()
            }
        };
        if let Some(end) = end {
            self.owner = Owner::Edge { level: building.level, end: true };
            self.edge(end, building)?;
            plan.end_time = self.edge_timer(end, building)?;
            plan.end = Some(self.finish_edge(building, false));
            self.current_level(building).ends = true;
        }
        Ok(plan)
    }

    fn edge_timer(&mut self, edge: &Edge, building: &Building) -> Result<Option<Timer>> {
        let scope = building.draft.scope();
        Ok(match edge {
            Edge::After(period) => Some(Timer::After(self.duration(period, &scope)?)),
            Edge::Crontabs(tabs) => Some(Timer::At(
                tabs.iter().map(|tab| self.crontab(tab, &scope, self.statement.span)).collect::<Result<_>>()?,
            )),
            _ => None,
        })
    }

    fn edge(&mut self, edge: &Edge, building: &mut Building) -> Result<usize> {
        match (self.edge_timer(edge, building)?, edge) {
            (Some(timer), _) => Ok(building.draft.timer(timer)),
            (_, Edge::Filter(filter, alias)) => self.pattern_filter(alias.as_ref(), filter, 0, &mut building.draft),
            (_, Edge::Pattern { pattern, alias, .. }) => {
                let first = building.draft.tags.len();
                let node = self.pattern(pattern, &mut building.draft)?;
                building
                    .draft
                    .names
                    .extend(alias.iter().map(|alias| (alias.text.clone(), first..building.draft.tags.len())));
                Ok(node)
            }
            _ => refuse!(self.statement.span, "expected a filter, a pattern, a period or a crontab"),
        }
    }

    /// Takes the pattern planned so far, and makes its new tags properties.
    fn finish_edge(&mut self, building: &mut Building, bare: bool) -> Pattern {
        let level = self.current_level(building);
        for (source, index, _) in &building.draft.tags {
            if *index > level.base && level.properties.iter().all(|known| known.index != *index) {
                let (name, ty) = (source.name.clone().unwrap_or_default(), source.place.ty.clone());
                level.properties.push(ContextProperty { name, ty, index: *index, part: None, bare });
            }
        }
        let pattern = std::mem::take(&mut building.draft.pattern);
        self.arrange_ports(&pattern, 0);
        pattern
    }

    fn span_start(
        &mut self,
        start: &Edge,
        distinct: &[ast::Expr],
        building: &mut Building,
        plan: &mut Level,
    ) -> Result<()> {
        let first_tag = building.draft.tags.len();
        let node = self.edge(start, building)?;
        if let Edge::Pattern { inclusive, .. } = start {
            let tags = building.draft.tags[first_tag..].iter().map(|&(_, index, stream)| (index, stream));
            // Esper shows an overlapping partition the events of its pattern, `@inclusive` or not.
            plan.replay = if *inclusive || (plan.overlapping && building.level == 0) {
                Replay::Tags(tags.collect())
            } else {
                Replay::Nothing
            };
        } else if plan.overlapping {
            building.draft.every(node);
        }
        plan.restarts = matches!(start, Edge::Filter(..)) && (!plan.overlapping || !distinct.is_empty());
        if let Some(first) = distinct.first() {
            let (Edge::Filter(..), Some((source, ..))) = (start, building.draft.tags.get(first_tag)) else {
                refuse!(first.span, "`distinct` needs an event type with a name, as in `distinct(host) Link as d`")
            };
            plan.distinct = Some(self.keys(distinct, &Scope::of([Source { implicit: true, ..source.clone() }]))?);
        }
        plan.start = Some(self.finish_edge(building, false));
        Ok(())
    }

    /// The type that a level divides, a scope of its arriving event, and the conditions on it.
    fn shared_stream(&mut self, from: &Filter, building: &Building) -> Result<(Arc<EventType>, Scope, Vec<Expr>)> {
        let stream = self.require(Space::Stream, &from.stream)?;
        let found = self.catalog.streams[stream].clone();
        let related = |name: &String| {
            found.ty.is_a(name)
                || self
                    .catalog
                    .find(Space::Stream, name)
                    .is_some_and(|other| self.catalog.streams[other].ty.is_a(found.ty.name()))
        };
        if found.store.is_some() || self.levels()[building.level].shares.iter().any(|(name, _)| related(name)) {
            refuse!(from.stream.span, "a context divides each event type once, and no named window");
        }
        self.flow.reads.insert(found.ty.name().to_owned());
        let scope = Scope::of([Source::new(None, Place::arriving(&found.ty))]);
        let conditions =
            from.conditions.iter().map(|condition| self.condition(condition, &scope)).collect::<Result<Vec<_>>>()?;
        Ok((found.ty, scope, conditions.into_iter().flat_map(Expr::into_conjuncts).collect()))
    }

    /// Makes a partition open, once for each key, on any of these filters.
    fn open_by_key(
        &mut self,
        openers: Vec<(&Filter, Option<&Name>, Vec<Expr>)>,
        building: &mut Building,
        plan: &mut Level,
    ) -> Result<()> {
        let mut nodes = Vec::new();
        // The level's own conditions compare with a key that does not exist yet.
        let shares = std::mem::take(&mut self.current_level(building).shares);
        for (filter, alias, key) in openers {
            let node = self.pattern_filter(alias, filter, 0, &mut building.draft)?;
            plan.distinct = Some(vec![Expr::Stream(plan.base + Level::KEY)]);
            let layout = self.project(Place::parts("", Vec::new())).layout().unwrap_or_default();
            self.layouts[layout].projection.slots = key;
            building.draft.pattern.filters[nodes.len()]
                .captures
                .push((plan.base + Level::KEY, Capture::Projected(layout)));
            nodes.push(building.draft.every(node));
        }
        if nodes.len() > 1 {
            building.draft.add(Node::Or(nodes));
        }
        self.current_level(building).shares = shares;
        plan.start = Some(self.finish_edge(building, true));
        Ok(())
    }

    fn keyed(
        &mut self,
        streams: &[ast::Keyed],
        initiated: &[(Filter, Option<Name>)],
        building: &mut Building,
        plan: &mut Level,
    ) -> Result<()> {
        let (mut types, mut openers) = (Vec::new(), Vec::new());
        for stream in streams {
            let (ty, scope, conditions) = self.shared_stream(&stream.from, building)?;
            let (key, found): (Vec<_>, Vec<_>) = self.bind_all(&stream.keys, &scope)?.into_iter().unzip();
            if !types.is_empty() && types != found {
                refuse!(stream.keys[0].span, "every stream needs as many keys as the first, of the same types");
            }
            types = found;
            openers.extend(initiated.is_empty().then(|| (&stream.from, stream.alias.as_ref(), key.clone())));
            self.current_level(building)
                .shares
                .push((ty.name().to_owned(), Share { conditions, key, categories: Vec::new() }));
        }
        for (filter, alias) in initiated {
            let stream = self.require(Space::Stream, &filter.stream)?;
            let ty = &self.catalog.streams[stream].ty;
            let Some((_, share)) = self.levels()[building.level].shares.iter().find(|(name, _)| ty.is_a(name)) else {
                refuse!(filter.stream.span, "`partition by` gives no key for `{}`", filter.stream)
            };
            openers.push((filter, alias.as_ref(), share.key.clone()));
        }
        for (part, ty) in types.into_iter().enumerate() {
            self.add_property(building, &format!("key{}", part + 1), ty, Level::KEY, Some(part));
        }
        self.open_by_key(openers, building, plan)
    }

    fn hashed(
        &mut self,
        streams: &[(ast::Expr, Filter)],
        granularity: &ast::Expr,
        preallocate: bool,
        building: &mut Building,
        plan: &mut Level,
    ) -> Result<()> {
        let count = self.constant_count(granularity)?;
        if count == 0 || count > if preallocate { MAX_PREALLOCATED } else { i32::MAX as usize } {
            refuse!(
                granularity.span,
                "the granularity is at least 1, and at most {MAX_PREALLOCATED} with `preallocate`"
            );
        }
        let mut openers = Vec::new();
        for (hash, from) in streams {
            let (ty, scope, conditions) = self.shared_stream(from, building)?;
            let Some(call) =
                hash.as_function().filter(|call| call.name.is("hash_code") || call.name.is("consistent_hash_crc32"))
            else {
                refuse!(hash.span, "expected hash_code(…) or consistent_hash_crc32(…)")
            };
            let crc = call.name.is("consistent_hash_crc32");
            let bucket = move |args: &[Value]| {
                Some(Value::Int((if crc { crc32(args) } else { hash_code(args).unsigned_abs() } % count as u32) as i32))
            };
            let key = vec![Function::new(&format!("bucket {crc} {count}"), bucket).of(self.keys(&call.args, &scope)?)];
            openers.push((from, None, key.clone()));
            self.current_level(building)
                .shares
                .push((ty.name().to_owned(), Share { conditions, key, categories: Vec::new() }));
        }
        if preallocate {
            plan.initial = (0..count as i32).map(|bucket| Value::list([bucket.into()])).collect();
            return Ok(());
        }
        self.open_by_key(openers, building, plan)
    }

    fn categories(
        &mut self,
        groups: &[(ast::Expr, Name)],
        from: &Filter,
        building: &mut Building,
        plan: &mut Level,
    ) -> Result<()> {
        let (ty, scope, _) = self.shared_stream(from, building)?;
        if let Some(ignored) = from.conditions.first() {
            self.warn(
                ignored.span,
                "as in Esper, a filter on the stream of categories has no effect",
                "put it in each category's condition",
            );
        }
        let categories =
            groups.iter().map(|(condition, _)| self.condition(condition, &scope)).collect::<Result<_>>()?;
        self.current_level(building)
            .shares
            .push((ty.name().to_owned(), Share { conditions: Vec::new(), key: Vec::new(), categories }));
        self.add_property(building, "label", Type::Text, Level::KEY, Some(1));
        plan.initial = groups
            .iter()
            .zip(0..)
            .map(|((_, label), number)| Value::list([Value::Int(number), Value::text(&label.text)]))
            .collect();
        Ok(())
    }
}

fn hash_code(values: &[Value]) -> i32 {
    values.iter().filter_map(java::hash_code).fold(0, |hash: i32, code| hash.wrapping_mul(31).wrapping_add(code))
}

/// Of one string's bytes, or of the values as Java's `DataOutput` writes them.
fn crc32(values: &[Value]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for value in values {
        match value {
            Value::Bool(value) => hasher.update(&[u8::from(*value)]),
            Value::Int(value) => hasher.update(&value.to_be_bytes()),
            Value::Long(value) => hasher.update(&value.to_be_bytes()),
            Value::Float(value) => hasher.update(&value.to_be_bytes()),
            Value::Double(value) => hasher.update(&value.to_be_bytes()),
            _ if let Some(text) = value.as_bytes() => {
                hasher.update(&(text.len() as u16).to_be_bytes()[..if values.len() > 1 { 2 } else { 0 }]);
                hasher.update(text);
            }
            _ => {}
        }
    }
    hasher.finalize()
}
