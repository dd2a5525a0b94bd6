//! Plans a whole `select` statement from its clauses.

use super::aggregates::Departures;
use super::model::{Body, Feed, Origin, Owner, ResultKind, Results, Select};
use super::scope::{Place, Scope, Source};
use super::{Planned, Planner};
use crate::epl::ast::{self, Direction};
use crate::epl::{Result, refuse};
use crate::expr::calendar::Duration;
use crate::expr::{Expr, Reads};

impl Feed {
    pub(super) fn departures(&self) -> Departures {
        match (&self.origin, &self.window) {
            (Origin::Events | Origin::Pattern(_), None) => Departures::Never,
            (_, Some(window)) if window.is_fifo() => Departures::InOrder,
            _ => Departures::AnyOrder,
        }
    }
}

impl Planner<'_> {
    pub(super) fn select(&mut self, select: &ast::Select) -> Result<Planned> {
        if select.from.len() > Reads::MAX_STREAMS {
            refuse!(select.span, "a statement can join at most {} streams", Reads::MAX_STREAMS);
        }
        if select.from.is_empty() && !self.on_demand && select.output.is_none() && self.context.is_none() {
            refuse!(select.span, "this select needs `from` and a stream");
        }
        let mut scope = Scope::default();
        for (index, stream) in select.from.iter().enumerate() {
            if let Some(alias) = stream
                .alias
                .as_ref()
                .filter(|alias| scope.sources.iter().any(|source| source.name.as_ref() == Some(&alias.text)))
            {
                refuse!(alias.span, "two streams are named `{alias}`");
            }
            self.owner = Owner::Feed(index);
            let (feed, source) = self.feed(stream, index)?;
            self.feeds.push(feed);
            scope.sources.push(source);
        }
        let mut departures = match &self.feeds[..] {
            [only] => only.departures(),
            _ => Departures::AnyOrder,
        };
        let mut recognize = None;
        if let Some(clause) = &select.recognize {
            let [source] = &scope.sources[..] else { refuse!(select.span, "match_recognize reads one stream") };
            let (plan, measures) = self.recognize(clause, source)?;
            let source = Source::new(select.from[0].alias.as_ref(), Place::stream(0, &measures));
            (recognize, scope, departures) = (Some(plan), Scope::of([source]), Departures::Never);
        }
        let mut diagnose = None;
        if let Some(clause) = &select.diagnose {
            let (plan, causes) = self.diagnose(clause, &scope)?;
            if recognize.is_some() {
                refuse!(clause.span, "insert the matches into a stream, and diagnose a window of that");
            }
            let source = Source::new(select.from[0].alias.as_ref(), Place::stream(0, &causes));
            (diagnose, scope, departures) = (Some(plan.into()), Scope::of([source]), Departures::AnyOrder);
        }
        let mut condition = self.optional_condition(select.condition.as_ref(), &scope)?;
        let where_looks_back = self.layouts.iter().any(|layout| !layout.projection.priors.is_empty());
        let join = self.join(select, &scope, &mut condition)?;
        let selected = self.results(select, &scope, departures.through(&condition))?;
        let mut rate = select.output.as_ref().map(|output| self.output_rate(output)).transpose()?;
        rate.iter_mut().filter(|_| select.from.is_empty()).for_each(|rate| rate.keep = ast::Keep::Snapshot);
        let (mut results, insert) = (selected.results, selected.insert);
        self.apply_hints(&mut results.aggregation, departures)?;
        if recognize.is_some() && self.hint("iterate_only").is_some() {
            condition = Some(Expr::constant(false));
        }
        // A revision that changes no selected column is told by comparing its two rows.
        results.removes |= diagnose.is_some() && results.kind == ResultKind::Plain;
        let lasting = self.lasting(select, &results, departures)?.map(Box::new);
        let mut plan = Select {
            join,
            recognize,
            diagnose,
            lasting,
            summary: None,
            expires_unseen: false,
            reuses_rows: false,
            condition,
            results,
            rate,
            direction: select.direction,
            insert,
        };
        self.find_shortcuts(&mut plan);
        if let ([stream], true) = (&select.from[..], self.is_plain_stream(&plan) && !where_looks_back) {
            self.move_condition_to_filter(select, stream, &mut plan)?;
            if let Some(columns) = self.columns_from_batch(select, stream, &plan)? {
                return Ok((Body::Columnar(plan.into(), columns), Some(selected.ty)));
            }
        }
        Ok((Body::Select(plan.into()), Some(selected.ty)))
    }

    /// The period of `having … for`.
    fn lasting(&mut self, select: &ast::Select, results: &Results, departures: Departures) -> Result<Option<Duration>> {
        let Some(period) = &select.lasting else { return Ok(None) };
        let per_event = !matches!(results.kind, ResultKind::RowForAll | ResultKind::RowPerGroup);
        if select.output.is_some()
            || results.into_table.is_some()
            || results.limit.is_some()
            || !results.aggregation.levels.is_empty()
        {
            refuse!(period.span, "`having … for` does not go with `output`, `limit`, `into table` or a rollup");
        }
        if per_event && departures != Departures::Never && !results.aggregation.slots.is_empty() {
            refuse!(period.span, "with `having … for` over aggregates, every column must be a key or an aggregate");
        }
        self.positive_duration(period, &Scope::default()).map(Some)
    }

    /// Whether the statement takes single events of one type.
    fn is_plain_stream(&self, plan: &Select) -> bool {
        let [feed] = &self.feeds[..] else { return false };
        let projection = &self.layouts[feed.projection].projection;
        let direct = matches!(feed.origin, Origin::Events) && feed.window.is_none() && feed.contained.is_empty();
        direct && plan.recognize.is_none() && plan.diagnose.is_none() && projection.extract.is_none()
    }

    fn arriving_scope(&self, stream: &ast::Stream) -> Scope {
        Scope::of([Source::new(stream.alias.as_ref(), self.layouts[self.feeds[0].projection].arriving.clone())])
    }

    /// With no window in between, `where` is a filter, and filters are shared and run on columns.
    fn move_condition_to_filter(
        &mut self,
        select: &ast::Select,
        stream: &ast::Stream,
        plan: &mut Select,
    ) -> Result<()> {
        let (Some(condition), Some(bound)) = (&select.condition, &plan.condition) else { return Ok(()) };
        // A filter would not see what earlier statements have written for the same event.
        if bound.may_read_stores() {
            return Ok(());
        }
        let warnings = self.warnings.len();
        let conjuncts = self.condition(condition, &self.arriving_scope(stream))?.into_conjuncts();
        self.warnings.truncate(warnings);
        let port = self.ports.iter().position(|port| port.owner == Owner::Feed(0)).unwrap_or_default();
        let dynamic = self.ports[port].absorb(conjuncts);
        self.feeds[0].condition = Expr::all(self.feeds[0].condition.take().into_iter().chain(dynamic).collect());
        plan.condition = None;
        Ok(())
    }

    /// The columns of a statement whose every row depends on one event alone.
    fn columns_from_batch(
        &mut self,
        select: &ast::Select,
        stream: &ast::Stream,
        plan: &Select,
    ) -> Result<Option<Vec<Expr>>> {
        let results = &plan.results;
        let bare = results.kind == ResultKind::Plain
            && results.having.is_none()
            && results.limit.is_none()
            && plan.rate.is_none();
        let bare = bare && self.layouts[self.feeds[0].projection].projection.priors.is_empty();
        let unconditional = plan.condition.is_none() && self.feeds[0].condition.is_none() && self.context.is_none();
        let listened = plan.direction != Direction::Removes && plan.insert.is_none() && !self.wants_evidence();
        if !(bare && unconditional && listened && Reads { streams: 0, ..results.row.reads() }.nothing()) {
            return Ok(None);
        }
        let warnings = self.warnings.len();
        let columns = self.columns(&select.items, &self.arriving_scope(stream))?;
        self.warnings.truncate(warnings);
        let whole = columns.whole.map(|(event, _)| event);
        Ok(match whole {
            Some(event) if matches!(event.direct(), Some(Expr::WholeInput)) => {
                Some(self.members(&event).iter().map(|(_, member)| self.value(member).0).collect())
            }
            Some(_) => None,
            None => Some(columns.values.into_iter().map(|(_, (value, _))| value).collect()),
        })
    }
}
