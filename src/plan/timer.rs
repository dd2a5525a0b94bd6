//! Plans the timers of patterns and contexts: intervals, crontabs and schedules.

use super::Planner;
use super::aggregates::named;
use super::model::Timer;
use super::scope::Scope;
use crate::epl::ast::{self, Call, Cron, ExprKind as K};
use crate::epl::{Problem, Result, Span, refuse};
use crate::expr::calendar::parse_iso;
use crate::expr::crontab::{Choice, Crontab};
use crate::expr::schedule::Schedule;
use crate::expr::{Env, Function, Nowhere, Type, Value};

/// A timer's arguments, and whether the word `inclusive` follows them.
pub(super) fn without_inclusive(args: &[ast::Expr]) -> (&[ast::Expr], bool) {
    match args {
        [others @ .., last] if !others.is_empty() && last.as_name().is_some_and(|word| word.is("inclusive")) => {
            (others, true)
        }
        _ => (args, false),
    }
}

impl Planner<'_> {
    pub(super) fn observer(&mut self, call: &Call, scope: &Scope) -> Result<Timer> {
        let name = &call.name;
        match (name.lower().as_str(), &call.args[..]) {
            ("interval", args) if let ([period], inclusive) = without_inclusive(args) => {
                self.deadline(period, inclusive, scope)
            }
            ("interval", _) => refuse!(name.span, "timer:interval takes one period, as in timer:interval(15 sec)"),
            ("at", fields) => Ok(Timer::At(vec![self.crontab(fields, scope, name.span)?])),
            ("schedule", _) => self.schedule(call, scope),
            ("within" | "withinmax", _) => refuse!(name.span, "timer:{name} follows a pattern and `where`"),
            _ => Err(Problem::new(name.span, format!("no timer is named `{name}`"))
                .suggest(&name.text, ["interval", "at", "schedule"])),
        }
    }

    /// Timers fire before the events of their instant, so one that includes its last instant is due a millisecond later.
    pub(super) fn deadline(&mut self, period: &ast::Expr, inclusive: bool, scope: &Scope) -> Result<Timer> {
        let mut period = self.duration(period, scope)?;
        if inclusive {
            let later = Function::new("a millisecond later", |args| Some(args[0].as_long()?.saturating_add(1).into()));
            period.millis = later.of(vec![period.millis]);
        }
        Ok(Timer::After(period))
    }

    pub(super) fn crontab(&mut self, fields: &[ast::Expr], scope: &Scope, span: Span) -> Result<Crontab> {
        let span = fields.first().zip(fields.last()).map_or(span, |(first, last)| first.span.to(last.span));
        if !(5..=9).contains(&fields.len()) {
            refuse!(
                span,
                "a crontab is minutes, hours, days of the month, months, days of the week [, seconds [, time zone]]"
            );
        }
        let crontab = Crontab { fields: fields.iter().map(|field| self.choice(field, scope)).collect::<Result<_>>()? };
        if [2, 4].iter().all(|&field| !matches!(crontab.fields[field], Choice::Any)) {
            refuse!(span, "one of the days of the month and the days of the week must be `*`");
        }
        if crontab.fields.iter().all(Choice::is_constant) {
            crontab.timetable(&Env::new(&Nowhere)).map_err(|cause| Problem::new(span, cause))?;
        }
        Ok(crontab)
    }

    fn choice(&mut self, field: &ast::Expr, scope: &Scope) -> Result<Choice> {
        Ok(match &field.kind {
            K::Star(None) => Choice::Any,
            K::Name(word) if word.is("last") => Choice::Last(None),
            K::Name(word) if word.is("weekday") => Choice::Weekday(None),
            K::Name(word) if word.is("lastweekday") => Choice::LastWeekday,
            K::Cron(Cron::Every(step)) => Choice::Every(self.whole_number(step, scope)?),
            K::Cron(Cron::Range(low, high)) => {
                Choice::Range(self.whole_number(low, scope)?, self.whole_number(high, scope)?)
            }
            K::Named(low, high) => {
                let low = ast::Expr { kind: K::Name(low.clone()), span: low.span };
                Choice::Range(self.whole_number(&low, scope)?, self.whole_number(high, scope)?)
            }
            K::Cron(Cron::List(items)) => {
                Choice::List(items.iter().map(|item| self.choice(item, scope)).collect::<Result<_>>()?)
            }
            K::Cron(Cron::Last(day)) => Choice::Last(Some(self.whole_number(day, scope)?)),
            K::Cron(Cron::Weekday(day)) => Choice::Weekday(Some(self.whole_number(day, scope)?)),
            _ => {
                Choice::Value(self.bind_as(field, scope, "a whole number", |ty| ty.is_whole() || *ty == Type::Text)?.0)
            }
        })
    }

    fn schedule(&mut self, call: &Call, scope: &Scope) -> Result<Timer> {
        let names = ["iso", "date", "period", "repetitions"];
        let [iso, date, period, repetitions] = names.map(|name| named(call, name));
        let iso = iso.or(call.args.first().filter(|arg| !matches!(arg.kind, K::Named(..))));
        let given = [iso, date, period, repetitions].iter().flatten().count();
        if given != call.args.len()
            || (iso.is_some() && given > 1)
            || (iso.is_none() && date.is_none() && period.is_none())
        {
            refuse!(
                call.name.span,
                "timer:schedule takes `iso:`, or `date:` or `period:` or both, perhaps with `repetitions:`"
            );
        }
        let iso = iso
            .map(|iso| self.bind_as(iso, scope, "a string", |ty| *ty == Type::Text))
            .transpose()?
            .map(|(iso, _)| iso);
        if iso.as_ref().and_then(|iso| iso.as_const()?.as_text()).is_some_and(|text| Schedule::parse(text).is_none()) {
            refuse!(call.args[0].span, "expected an ISO 8601 schedule, such as 'R3/2025-01-01T00:00:00Z/PT1H'");
        }
        let instant =
            Function::new("date", |args| args[0].as_long().or_else(|| parse_iso(args[0].as_text()?)).map(Value::Long));
        let date = date.map(|date| self.bind(date, scope)).transpose()?.map(|(date, _)| instant.of(vec![date]));
        if date.as_ref().and_then(|date| date.as_const()).is_some_and(Value::is_null) {
            refuse!(call.name.span, "`date:` is epoch milliseconds, or a string such as '2025-01-01T00:00:00Z'");
        }
        let period = period.map(|period| self.positive_duration(period, scope)).transpose()?;
        Ok(Timer::Schedule {
            iso,
            date,
            period,
            repetitions: repetitions.map(|count| self.whole_number(count, scope)).transpose()?,
        })
    }
}
