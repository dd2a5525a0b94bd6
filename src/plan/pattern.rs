//! Plans an event pattern as a tree of nodes, with an index key for each filter that earlier tags constrain.

use super::Planner;
use super::catalog::Space;
use super::lookup::{bounds, equality};
use super::model::{Capture, Node, Pairing, Pattern, PatternFilter, Range, Timer, Wait};
use super::scope::{Place, Scope, Source};
use crate::epl::ast::{self, Annotation, Call, ExprKind, Name, PatternKind as K};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{Expr, Reads, Type, Value};

/// A pattern, while it is being planned.
#[derive(Default)]
pub(super) struct Draft {
    pub pattern: Pattern,
    /// The tags so far, each with its stream and the stream of events that it comes from.
    pub tags: Vec<(Source, usize, usize)>,
    /// A context's patterns that have a name, and which tags are theirs.
    pub names: Vec<(String, std::ops::Range<usize>)>,
    /// The stream of the next new tag.
    pub width: usize,
    /// Tags keep whole events, as a context's must.
    pub whole: bool,
}

impl Draft {
    pub fn scope(&self) -> Scope {
        let part =
            |(source, ..): &(Source, usize, usize)| (source.name.clone().unwrap_or_default(), source.place.clone());
        let named = self
            .names
            .iter()
            .map(|(name, own)| (name.clone(), Place::parts("", self.tags[own.clone()].iter().map(part).collect())));
        Scope::of(self.tags.iter().map(|(source, ..)| source.clone())).with(named)
    }

    pub fn add(&mut self, node: Node) -> usize {
        self.pattern.nodes.push(node);
        self.pattern.nodes.len() - 1
    }

    pub fn timer(&mut self, timer: Timer) -> usize {
        self.add(Node::Wait(Wait { filter: None, timer: Some(timer), wants_timer: true, stays: false }))
    }

    pub fn every(&mut self, body: usize) -> usize {
        if let Node::Wait(wait @ Wait { timer: Some(Timer::Schedule { .. }), filter: None, .. }) =
            &mut self.pattern.nodes[body]
        {
            wait.stays = true;
            return body;
        }
        match self.plain_filter(body) {
            Some(wait) => {
                wait.stays = true;
                body
            }
            None => self.add(Node::Every { body, distinct: None }),
        }
    }

    /// The node, if it only waits for one event.
    fn plain_filter(&mut self, node: usize) -> Option<&mut Wait> {
        match &mut self.pattern.nodes[node] {
            Node::Wait(wait @ Wait { timer: None, stays: false, .. }) => Some(wait),
            _ => None,
        }
    }

    /// Makes one node of `timer:interval(…) and not B`, whose three nodes were the last to be added.
    fn absence(&mut self) -> Option<usize> {
        let first = self.pattern.nodes.len().checked_sub(3)?;
        let (timer, filter) = match &self.pattern.nodes[first..] {
            [Node::Wait(timer), Node::Wait(filter), Node::Not(_)]
            | [Node::Wait(filter), Node::Not(_), Node::Wait(timer)] => (timer, filter),
            _ => return None,
        };
        let fusable = timer.filter.is_none() && !timer.stays && filter.timer.is_none() && !filter.stays;
        let wait = fusable.then(|| Wait {
            filter: filter.filter,
            timer: timer.timer.clone(),
            wants_timer: true,
            stays: false,
        })?;
        self.pattern.nodes.truncate(first);
        Some(self.add(Node::Wait(wait)))
    }
}

/// An `every` after an arrow would use the events before it again, or start a match that was dropped again.
fn check_pairing(pattern: &Pattern, span: crate::epl::Span) -> Result<()> {
    let mut later_steps = pattern.nodes.iter().flat_map(|node| match node {
        Node::Sequence(steps) => &pattern.nodes[steps[0].0 + 1..=steps[steps.len() - 1].0],
        _ => &[],
    });
    // `and` pairs each match of one part with all those of the others, whatever the pairing.
    let pairs_all = |node: &Node| {
        matches!(node, Node::And(parts) if parts.iter().any(|&part| pattern.repeats(part))
            && parts.iter().filter(|&&part| !matches!(pattern.nodes[part], Node::Not(_))).count() > 1)
    };
    match pattern.pairing {
        Pairing::Chronicle | Pairing::Recent if pattern.nodes.iter().any(pairs_all) => {
            refuse!(span, "@Chronicle and @Recent pair the steps of `->`, so a part of `and` cannot have `every`")
        }
        Pairing::Chronicle
            if later_steps.any(|node| matches!(node, Node::Every { .. } | Node::Wait(Wait { stays: true, .. }))) =>
        {
            refuse!(span, "@Chronicle uses each event once, so no `every` can follow `->`")
        }
        Pairing::Recent if later_steps.any(|node| matches!(node, Node::Every { .. })) => refuse!(
            span,
            "with @Recent, an `every` after `->` repeats one filter, as in `(every b=B) where timer:within(…)`"
        ),
        _ => Ok(()),
    }
}

impl Planner<'_> {
    /// A pattern that is a stream, and its matches as events whose properties are the tags.
    pub(super) fn stream_pattern(
        &mut self,
        annotations: &[Annotation],
        pattern: &ast::Pattern,
    ) -> Result<(Pattern, Place)> {
        let mut draft = Draft::default();
        for Annotation { name, values } in annotations {
            if (name.is("Chronicle") || name.is("Recent")) && !values.is_empty() {
                refuse!(name.span, "@{name} takes no arguments");
            }
            match name.lower().as_str() {
                "suppressoverlappingmatches" => draft.pattern.suppress_overlapping = true,
                "discardpartialsonmatch" => draft.pattern.discard_partials = true,
                "chronicle" | "recent" if draft.pattern.pairing == Pairing::All => {
                    draft.pattern.pairing = if name.is("recent") { Pairing::Recent } else { Pairing::Chronicle };
                    continue;
                }
                _ => refuse!(
                    name.span,
                    "a pattern takes @SuppressOverlappingMatches, @DiscardPartialsOnMatch, and @Chronicle or @Recent"
                ),
            }
            // Both compare the events of matches, so they need them all, whole.
            (draft.whole, self.fields_read) = (true, None);
        }
        let first_port = self.ports.len();
        self.pattern(pattern, &mut draft)?;
        check_pairing(&draft.pattern, pattern.span)?;
        self.arrange_ports(&draft.pattern, first_port);
        let tags = draft.tags.into_iter().map(|(source, ..)| (source.name.unwrap_or_default(), source.place));
        Ok((draft.pattern, Place::parts("", tags.collect())))
    }

    /// The ports from `first` on are a pattern's, with those of its subqueries among them.
    pub(super) fn arrange_ports(&mut self, pattern: &Pattern, first: usize) {
        let mut own: Vec<_> = self.ports.extract_if(first.., |port| port.owner == self.owner).collect();
        super::precedence::arrange(pattern, &mut own);
        self.ports.append(&mut own);
    }

    pub(super) fn pattern(&mut self, pattern: &ast::Pattern, draft: &mut Draft) -> Result<usize> {
        crate::epl::descend(|| self.pattern_node(pattern, draft))
    }

    fn pattern_node(&mut self, pattern: &ast::Pattern, draft: &mut Draft) -> Result<usize> {
        let node = match &pattern.kind {
            K::Filter { tag, filter, consume } => {
                return self.pattern_filter(tag.as_ref(), filter, consume.unwrap_or(0), draft);
            }
            K::Observer(call) => return self.observer(call, &draft.scope()).map(|timer| draft.timer(timer)),
            K::Every(body) => return self.pattern(body, draft).map(|body| draft.every(body)),
            K::EveryDistinct(keys, body) => self.every_distinct(keys, body, draft)?,
            K::Not(body) => {
                let first = draft.pattern.filters.len();
                let body = self.pattern(body, draft)?;
                draft.pattern.filters[first..].iter_mut().for_each(|filter| filter.cancels = true);
                Node::Not(body)
            }
            K::And(parts) => {
                let before = draft.pattern.nodes.len();
                let parts = self.branches(parts, draft)?;
                if parts.len() == 2
                    && draft.pattern.nodes.len() == before + 3
                    && let Some(node) = draft.absence()
                {
                    return Ok(node);
                }
                Node::And(parts)
            }
            K::Or(parts) => Node::Or(self.branches(parts, draft)?),
            K::Sequence(steps) => {
                let step = |(limit, step): &(Option<ast::Expr>, _)| {
                    Ok((
                        self.pattern(step, draft)?,
                        limit.as_ref().map(|limit| self.whole_number(limit, &Scope::default())).transpose()?,
                    ))
                };
                Node::Sequence(steps.iter().map(step).collect::<Result<_>>()?)
            }
            K::Repeat { low, high, body, until } => self.repeat(pattern, [low, high], body, until.as_deref(), draft)?,
            K::Guard(body, call) => return self.guard(body, call, draft),
            K::While(body, condition) => {
                let body = self.pattern(body, draft)?;
                Node::Guard {
                    body,
                    within: None,
                    most: None,
                    condition: Some(self.condition(condition, &draft.scope())?),
                }
            }
        };
        Ok(draft.add(node))
    }

    fn branches(&mut self, parts: &[ast::Pattern], draft: &mut Draft) -> Result<Vec<usize>> {
        parts.iter().map(|part| self.pattern(part, draft)).collect()
    }

    pub(super) fn pattern_filter(
        &mut self,
        tag: Option<&Name>,
        filter: &ast::Filter,
        consume: i32,
        draft: &mut Draft,
    ) -> Result<usize> {
        let stream = self.require(Space::Stream, &filter.stream)?;
        let (index, ty) = (draft.pattern.filters.len(), self.catalog.streams[stream].ty.clone());
        if self.catalog.streams[stream].store.is_some() {
            let help = "rows that `on merge` or `on update` make do not reach it; insert those into a stream too";
            self.warn(filter.stream.span, "a pattern sees only what `insert into` puts in a named window", help);
        }
        let own_name =
            tag.filter(|tag| draft.scope().source(&tag.text).is_none_or(|source| source.place.ty.element().is_none()));
        let dynamic = self.subscribe(stream, filter, own_name, &draft.scope(), Some(index))?;
        let waiting = |reads: Reads| !reads.input && !reads.state;
        let key = dynamic.iter().filter_map(|part| equality(part, Reads::only_input, waiting)).collect();
        let of_tags = |reads: Reads| waiting(reads) && reads.streams != 0;
        let range = dynamic.iter().find_map(|part| bounds(part, of_tags, |reads| reads.only_input()));
        let range = range.map(|(value, low, high)| Range { value, low, high });
        let (contained, ty) = self.contained(&filter.contained, Source::new(None, Place::stream(0, &ty)))?;
        let mut captures = Vec::new();
        if let Some(tag) = tag {
            if draft.scope().source(&tag.text).is_none() {
                if draft.width >= Reads::MAX_STREAMS {
                    refuse!(tag.span, "a pattern has at most {} tags", Reads::MAX_STREAMS);
                }
                let place = if draft.whole { Place::stream(0, &ty) } else { self.project(Place::arriving(&ty)) };
                // One event's nested events are one match, so its tag is an array.
                let held = if contained.is_empty() { place.ty.clone() } else { place.ty.clone().list() };
                draft.tags.push((
                    Source::tag(&tag.text, place.held_in(Expr::Stream(draft.width), held)),
                    draft.width,
                    stream,
                ));
                draft.width += 1;
            }
            for (source, at, _) in draft.tags.iter().filter(|(source, ..)| source.name.as_ref() == Some(&tag.text)) {
                if source
                    .place
                    .ty
                    .element()
                    .filter(|_| !contained.is_empty())
                    .unwrap_or(&source.place.ty)
                    .event()
                    .is_none_or(|known| known.name() != ty.name())
                {
                    refuse!(tag.span, "the tag `{tag}` already stands for {}", source.place.ty);
                }
                captures.push((*at, source.place.layout().map_or(Capture::Whole, Capture::Projected)));
            }
        } else if draft.pattern.suppress_overlapping || draft.pattern.discard_partials {
            captures.push((draft.width, Capture::Whole));
            draft.width += 1;
        }
        draft.pattern.filters.push(PatternFilter {
            key,
            range,
            condition: Expr::all(dynamic),
            contained,
            captures,
            consume,
            cancels: false,
        });
        Ok(draft.add(Node::Wait(Wait { filter: Some(index), timer: None, wants_timer: false, stays: false })))
    }

    fn every_distinct(&mut self, args: &[ast::Expr], body: &ast::Pattern, draft: &mut Draft) -> Result<Node> {
        let span = body.span;
        let body = self.pattern(body, draft)?;
        let (scope, mut keys, mut expiry) = (draft.scope(), Vec::new(), None);
        for arg in args {
            match self.bind(arg, &scope)? {
                (key, ty)
                    if matches!(arg.kind, ExprKind::Period(_)) || (key.as_const().is_some() && ty.is_numeric()) =>
                {
                    expiry = Some(self.duration(arg, &scope)?);
                }
                (key, _) => keys.extend(key.as_const().is_none().then_some(key)),
            }
        }
        if keys.is_empty() {
            refuse!(span, "every-distinct needs a key that is worked out from this pattern's tags");
        }
        if let Some(wait) = draft.plain_filter(body) {
            wait.stays = true;
        }
        Ok(Node::Every { body, distinct: Some((keys, expiry)) })
    }

    fn repeat(
        &mut self,
        whole: &ast::Pattern,
        bounds: [&Option<ast::Expr>; 2],
        body: &ast::Pattern,
        until: Option<&ast::Pattern>,
        draft: &mut Draft,
    ) -> Result<Node> {
        let [low, high] =
            bounds.map(|bound| bound.as_ref().map(|bound| self.whole_number(bound, &draft.scope())).transpose());
        let (low, high) = (low?, high?);
        let [least, most] = [&low, &high].map(|bound| bound.as_ref().and_then(Expr::as_const).and_then(Value::as_long));
        if least.is_some_and(|least| least < 0 || most.is_some_and(|most| most < least))
            || most.is_some_and(|most| most < 1)
        {
            refuse!(whole.span, "these bounds allow no number of repetitions above 0");
        }
        if until.is_none() && (low.is_none() || low.as_ref().map(Expr::signature) != high.as_ref().map(Expr::signature))
        {
            refuse!(whole.span, "a range of repetitions needs `until` and a pattern that ends it");
        }
        let (first_tag, first_stream) = (draft.tags.len(), draft.width);
        let body = self.pattern(body, draft)?;
        for (source, at, _) in
            draft.tags[first_tag..].iter_mut().filter(|(source, ..)| !matches!(source.place.ty, Type::List(_)))
        {
            source.place = source.place.held_in(Expr::Stream(*at), source.place.ty.clone().list());
        }
        let (tags, first_filter): (Vec<_>, _) = ((first_stream..draft.width).collect(), draft.pattern.filters.len());
        let until = until.map(|until| self.pattern(until, draft)).transpose()?;
        let conditions = draft.pattern.filters[first_filter..].iter().filter_map(|filter| filter.condition.as_ref());
        let watched = conditions.map(Expr::reads).any(|reads| tags.iter().any(|tag| reads.streams >> tag & 1 == 1));
        Ok(Node::Repeat { low, high, body, until, tags, watched })
    }

    fn guard(&mut self, body: &ast::Pattern, call: &Call, draft: &mut Draft) -> Result<usize> {
        let (scope, name) = (draft.scope(), &call.name);
        // The count of `withinmax` may be a variable named `inclusive`.
        let (args, inclusive) = if name.is("withinmax") && call.args.len() == 2 {
            (&call.args[..], false)
        } else {
            super::timer::without_inclusive(&call.args)
        };
        let (period, most) = match (name.lower().as_str(), args) {
            ("within", [period]) => (period, None),
            ("withinmax", [period, most]) => (period, Some(self.whole_number(most, &scope)?)),
            _ => {
                let problem =
                    Problem::new(name.span, "expected timer:within(period) or timer:withinmax(period, count)");
                return Err(problem.suggest(&name.text, ["within", "withinmax"]));
            }
        };
        let within = Some(self.deadline(period, inclusive, &scope)?);
        let body = self.pattern(body, draft)?;
        if let (Some(wait), None) = (draft.plain_filter(body), &most) {
            wait.timer = within;
            return Ok(body);
        }
        Ok(draft.add(Node::Guard { body, within, most, condition: None }))
    }
}
