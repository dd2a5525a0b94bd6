//! Plans the windows written after a stream.

use std::sync::Arc;

use super::Planner;
use super::aggregates::{Collector, Departures};
use super::bind::coerce;
use super::insert::event_type;
use super::model::{Batch, SortKeys, Statistic, Statistics, Window, WindowCondition};
use super::scope::{Place, Scope, Source};
use crate::epl::ast::{self, Call, ExprKind as K, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::calendar::Duration;
use crate::expr::{Expr, Type, Value};

/// Each window, with how it is written.
const USAGE: [(&str, &str); 27] = [
    ("length", "size"),
    ("length_batch", "size"),
    ("time", "period"),
    ("time_batch", "period [, reference time] [, flags]"),
    ("time_length_batch", "period, size [, flags]"),
    ("time_accum", "period"),
    ("ext_timed", "time stamp, period"),
    ("ext_timed_batch", "time stamp, period [, reference time]"),
    ("keepall", ""),
    ("firstlength", "size"),
    ("firsttime", "period"),
    ("firstevent", ""),
    ("lastevent", ""),
    ("unique", "key, …"),
    ("firstunique", "key, …"),
    ("sort", "size, key [desc], …"),
    ("rank", "unique key, …, size, key [desc], …"),
    ("time_order", "time stamp, period"),
    ("timetolive", "time stamp"),
    ("expr", "condition"),
    ("expr_batch", "condition [, include the last event]"),
    ("groupwin", "key, …"),
    ("size", ""),
    ("uni", "value"),
    ("weighted_avg", "value, weight"),
    ("linest", "x, y"),
    ("correl", "x, y"),
];

const REGRESSION: &str = "slope YIntercept XAverage XStandardDeviationPop XStandardDeviationSample XSum XVariance \
    YAverage YStandardDeviationPop YStandardDeviationSample YSum YVariance dataPoints n sumX sumXSq sumXY sumY sumYSq";

/// A sort key, and whether it descends.
pub(super) fn ordering(key: &ast::Expr) -> (&ast::Expr, bool) {
    if let K::Ordered { value, descending } = &key.kind { (value, *descending) } else { (key, false) }
}

fn misused(call: &Call) -> Box<Problem> {
    let name = &call.name;
    match USAGE.iter().find(|(known, _)| name.is(known)) {
        Some((known, usage)) => Problem::new(name.span, format!("this window is written #{known}({usage})")),
        None if name.is("extract") => Problem::new(name.span, "#extract comes once, before the windows"),
        None => {
            let known = USAGE.iter().map(|(known, _)| *known).chain(["extract"]);
            Problem::new(name.span, format!("no window is named `{name}`")).suggest(&name.text, known)
        }
    }
}

fn statistic(name: &Name) -> Option<(Statistic, usize, &'static str)> {
    Some(match name.lower().as_str() {
        "size" => (Statistic::Size, 0, "size"),
        "uni" => (Statistic::Univariate, 1, "datapoints total stddev stddevpa variance average"),
        "weighted_avg" => (Statistic::WeightedAverage, 2, "average"),
        "linest" => (Statistic::Regression, 2, REGRESSION),
        "correl" => (Statistic::Correlation, 2, "correlation"),
        _ => return None,
    })
}

impl Planner<'_> {
    /// The windows as one, and what the statement sees through them.
    pub(super) fn windows(
        &mut self,
        calls: &[Call],
        union: bool,
        mut source: Source,
    ) -> Result<(Option<Window>, Source)> {
        let outer = self.collector.take();
        let (mut calls, mut group) = (calls, None);
        if let Some((first, rest)) = calls.split_first().filter(|(first, _)| first.name.is("groupwin")) {
            if first.args.is_empty() || rest.is_empty() {
                refuse!(first.name.span, "#groupwin needs keys, and a window after it");
            }
            (calls, group) = (rest, Some((first, self.event_keys(&first.args, &Scope::of([source.clone()]))?)));
        }
        let merged = calls.iter().position(|call| call.name.is("merge")).unwrap_or(calls.len());
        let (calls, after) = (&calls[..merged], calls.get(merged + 1..).unwrap_or_default());
        let mut window = self.window_chain(None, calls, union, &mut source, group.as_ref().map(|(call, _)| *call))?;
        if let Some((_, keys)) = group {
            window = window.map(|inner| Window::Grouped(keys, inner.into()));
        }
        window = self.window_chain(window, after, union, &mut source, None)?;
        self.collector = outer;
        Ok((window, source))
    }

    fn window_chain(
        &mut self,
        before: Option<Window>,
        calls: &[Call],
        union: bool,
        source: &mut Source,
        group: Option<&Call>,
    ) -> Result<Option<Window>> {
        let combine = |mut parts: Vec<Window>| match parts.len() {
            0 | 1 => parts.pop(),
            _ => Some(if union { Window::Union(parts) } else { Window::Intersection(parts) }),
        };
        let mut parts: Vec<_> = before.into_iter().collect();
        for (position, call) in calls.iter().enumerate() {
            let scope = Scope::of([source.clone()]);
            if position > 32 {
                refuse!(call.name.span, "a stream has at most 32 windows");
            } else if statistic(&call.name).is_some() {
                let (statistics, place) = self.statistics(call, &scope, group)?;
                parts = vec![Window::Statistics(combine(parts).map(Box::new), statistics)];
                *source = Source { place, windowed: false, ..source.clone() };
            } else if let Some(Window::Statistics(_, statistics)) = parts.first_mut() {
                statistics.then = Some(
                    match statistics.then.take() {
                        None => self.window(call, &scope)?,
                        Some(earlier) => Window::Intersection(vec![*earlier, self.window(call, &scope)?]),
                    }
                    .into(),
                );
            } else {
                parts.push(self.window(call, &scope)?);
                source.windowed =
                    matches!(&parts[..], [only] if !matches!(only, Window::Unique(_) | Window::FirstUnique(_)));
            }
        }
        if !union && parts.iter().filter(|part| part.is_batch()).count() > 1 {
            refuse!(calls[0].name.span, "only one of these windows can be a batch");
        }
        Ok(combine(parts))
    }

    fn window(&mut self, call: &Call, scope: &Scope) -> Result<Window> {
        let batch = |batch: Batch| Window::Batch(batch.into());
        Ok(match (call.name.lower().as_str(), &call.args[..]) {
            ("keepall", []) => Window::KeepAll,
            ("length", [size]) => Window::Length(self.size(size)?),
            ("time", [period]) => Window::Time(self.span_of_time(period)?),
            ("time_accum", [period]) => Window::Accumulating(self.span_of_time(period)?),
            ("ext_timed", [time, period]) => {
                Window::ExternallyTimed { time: self.stamp(time, scope)?, period: self.span_of_time(period)? }
            }
            ("time_order", [time, period]) => {
                Window::Expiring { time: self.stamp(time, scope)?, period: self.span_of_time(period)? }
            }
            ("timetolive", [time]) => Window::Expiring {
                time: self.stamp(time, scope)?,
                period: Duration { months: Expr::constant(0), millis: Expr::constant(0) },
            },
            ("firstlength", [size]) => Window::FirstLength(self.size(size)?),
            ("firsttime", [period]) => Window::FirstTime(self.span_of_time(period)?),
            ("firstevent", []) => Window::FirstUnique(Vec::new()),
            ("lastevent", []) => Window::Unique(Vec::new()),
            ("unique", keys @ [_, ..]) => Window::Unique(self.event_keys(keys, scope)?),
            ("firstunique", keys @ [_, ..]) => Window::FirstUnique(self.event_keys(keys, scope)?),
            ("sort", [size, keys @ ..]) if !keys.is_empty() => {
                Window::Sorted { size: self.size(size)?, unique: None, order: self.sort_keys(keys, scope)? }
            }
            ("rank", args) => {
                let size = args.iter().position(|arg| self.whole_number(arg, &Scope::default()).is_ok());
                let Some(at) = size.filter(|&at| at > 0 && at + 1 < args.len()) else { return Err(misused(call)) };
                let unique = Some(self.event_keys(&args[..at], scope)?);
                Window::Sorted { size: self.size(&args[at])?, unique, order: self.sort_keys(&args[at + 1..], scope)? }
            }
            ("expr", [condition]) => Window::While(self.window_condition(condition, scope)?.into()),
            ("expr_batch", [condition, rest @ ..]) if rest.len() < 2 => {
                let includes = rest.iter().all(|flag| !matches!(flag.kind, K::Bool(false)));
                batch(Batch {
                    condition: Some((self.window_condition(condition, scope)?, includes)),
                    ..Batch::default()
                })
            }
            ("length_batch", [size]) => batch(Batch { size: Some(self.size(size)?), ..Batch::default() }),
            ("time_batch", [period, rest @ ..]) if rest.len() < 3 => {
                batch(self.timed_batch(period, rest, Batch::default())?)
            }
            ("time_length_batch", [period, size, rest @ ..]) if rest.len() < 2 => {
                let sized = Batch { size: Some(self.size(size)?), ..Batch::default() };
                batch(self.timed_batch(period, rest, sized)?)
            }
            ("ext_timed_batch", [time, period, rest @ ..]) if rest.len() < 2 => {
                let stamped = Batch { time: Some(self.stamp(time, scope)?), ..Batch::default() };
                batch(self.timed_batch(period, rest, stamped)?)
            }
            ("groupwin", _) => refuse!(call.name.span, "#groupwin comes once, before the other windows"),
            _ => return Err(misused(call)),
        })
    }

    fn size(&mut self, size: &ast::Expr) -> Result<Expr> {
        let bound = self.whole_number(size, &Scope::default())?;
        if bound.as_const().and_then(Value::as_long).is_some_and(|size| size < 1) {
            refuse!(size.span, "a window holds at least one event");
        }
        Ok(bound)
    }

    fn span_of_time(&mut self, period: &ast::Expr) -> Result<Duration> {
        self.positive_duration(period, &Scope::default())
    }

    fn stamp(&mut self, time: &ast::Expr, scope: &Scope) -> Result<Expr> {
        Ok(coerce(self.number(time, scope)?, &Type::Long))
    }

    fn event_keys(&mut self, keys: &[ast::Expr], scope: &Scope) -> Result<Vec<Expr>> {
        keys.iter().map(|key| self.event_key(key, scope)).collect()
    }

    fn event_key(&mut self, key: &ast::Expr, scope: &Scope) -> Result<Expr> {
        let bound = self.bind(key, scope)?.0;
        if bound.as_const().is_some() || bound.reads().subquery {
            refuse!(key.span, "a window's key is worked out from the event");
        }
        Ok(bound)
    }

    fn sort_keys(&mut self, keys: &[ast::Expr], scope: &Scope) -> Result<SortKeys> {
        keys.iter().map(ordering).map(|(key, descending)| Ok((self.event_key(key, scope)?, descending))).collect()
    }

    fn timed_batch(&mut self, period: &ast::Expr, options: &[ast::Expr], mut batch: Batch) -> Result<Batch> {
        batch.period = Some(self.span_of_time(period)?);
        for option in options {
            let K::Text(flags) = &option.kind else {
                batch.origin = Some(self.whole_number(option, &Scope::default())?);
                continue;
            };
            for flag in flags.split(',').map(|flag| flag.trim().to_ascii_uppercase()).filter(|flag| !flag.is_empty()) {
                if !["FORCE_UPDATE", "START_EAGER"].contains(&flag.as_str()) {
                    refuse!(option.span, "the flags are FORCE_UPDATE and START_EAGER");
                }
                batch.force_update = true;
                batch.start_eager |= flag == "START_EAGER";
            }
        }
        Ok(batch)
    }

    fn window_condition(&mut self, condition: &ast::Expr, scope: &Scope) -> Result<WindowCondition> {
        let event = &scope.sources[0].place;
        let figures = [
            ("current_count", Type::Int),
            ("expired_count", Type::Int),
            ("oldest_timestamp", Type::Long),
            ("newest_timestamp", Type::Long),
        ];
        let figures = figures
            .into_iter()
            .enumerate()
            .map(|(at, (name, ty))| (name.to_owned(), (Expr::Stream(3 + at), ty).into()));
        let scope = scope
            .with(figures.chain([("oldest_event".to_owned(), event.at(1)), ("newest_event".to_owned(), event.at(2))]));
        self.collector = Some(Collector::new(Vec::new(), Departures::AnyOrder));
        let condition = self.condition(condition, &scope)?;
        Ok(WindowCondition { condition, aggregation: self.collector.take().unwrap_or_default().aggregation })
    }

    fn statistics(&mut self, call: &Call, scope: &Scope, group: Option<&Call>) -> Result<(Statistics, Place)> {
        let Some((kind, arity, names)) = statistic(&call.name).filter(|(_, arity, _)| call.args.len() >= *arity) else {
            return Err(misused(call));
        };
        let inputs = call.args[..arity].iter().map(|input| Ok(self.number(input, scope)?.0)).collect::<Result<_>>()?;
        let field = |name: &str| {
            let ty = if ["size", "datapoints", "dataPoints", "n"].contains(&name) { Type::Long } else { Type::Double };
            (Name { text: name.to_owned(), span: call.name.span }, ty)
        };
        let (mut fields, mut extras): (Vec<_>, _) = (names.split_whitespace().map(field).collect(), Vec::new());
        let keys = group.map_or(&[][..], |group| &group.args);
        let is_key = |extra: &&ast::Expr| keys.iter().any(|key| key.to_string() == extra.to_string());
        for extra in call.args[arity..].iter().filter(|extra| !is_key(extra)).chain(keys) {
            let values = match extra.kind {
                K::Star(None) => self.spread(&scope.sources[0].place, extra.span),
                _ => vec![(Name { text: extra.to_string(), span: extra.span }, self.bind(extra, scope)?)],
            };
            for (name, (value, ty)) in values {
                if fields.iter().all(|(known, _)| known.text != name.text) {
                    fields.push((name, ty));
                    extras.push(value);
                }
            }
        }
        let ty = Arc::new(event_type("", fields)?);
        let keys = ty
            .shape
            .fields
            .iter()
            .rev()
            .take(extras.len())
            .take_while(|name| keys.iter().any(|key| key.to_string() == **name))
            .count();
        Ok((
            Statistics { kind, inputs, extras, shape: ty.shape.clone(), keys, then: None, evidence: None },
            Place::stream(0, &ty),
        ))
    }
}
