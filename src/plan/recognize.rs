//! Plans `match_recognize` as an automaton whose states are the places in the pattern that take a row.

use std::sync::Arc;

use super::Planner;
use super::aggregates::Collector;
use super::model::{Recognize, RowState, RowVariable};
use super::scope::{Scope, Source};
use crate::epl::ast::{self, Name, RowPattern as P};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{EventType, Expr, Reads};

/// Counted repetitions and permutations are written out, up to this many states.
const MAX_STATES: usize = 5000;

#[derive(Default)]
struct Automaton {
    variables: Vec<(Name, bool)>,
    states: Vec<RowState>,
    parts: usize,
}

/// A part of the automaton: the states that can take its first and its last row, and whether it can take none.
#[derive(Default)]
struct Strand {
    first: Vec<usize>,
    last: Vec<usize>,
    optional: bool,
}

impl Automaton {
    fn link(&mut self, from: &[usize], to: &[usize]) {
        for &state in from {
            let next = &mut self.states[state].next;
            let fresh: Vec<_> = to.iter().filter(|target| !next.contains(target)).collect();
            next.extend(fresh);
        }
    }

    fn sequence(&mut self, parts: Vec<Strand>) -> Strand {
        parts.into_iter().fold(Strand { optional: true, ..Strand::default() }, |mut before, mut after| {
            self.link(&before.last, &after.first);
            before.first.extend(after.first.iter().filter(|_| before.optional));
            after.last.extend(before.last.iter().filter(|_| after.optional));
            Strand { first: before.first, last: after.last, optional: before.optional && after.optional }
        })
    }

    fn quantify(&mut self, body: Strand, optional: bool, many: bool, greedy: bool, single: bool) -> Strand {
        if many {
            self.link(&body.last, &body.first);
        }
        if let (true, &[state]) = (single, &body.first[..]) {
            // Esper ranks by `?` and `*`, but not by `+`.
            self.states[state].greed = i32::from(optional) * if greedy { 1 } else { -1 };
        }
        Strand { optional: body.optional || optional, ..body }
    }
}

fn either(parts: Vec<Strand>) -> Strand {
    parts.into_iter().fold(Strand::default(), |all, part| Strand {
        first: [all.first, part.first].concat(),
        last: [all.last, part.last].concat(),
        optional: all.optional || part.optional,
    })
}

fn permutations(count: usize) -> Vec<Vec<usize>> {
    (0..count).fold(vec![Vec::new()], |orders, _| {
        let extended = |order: Vec<usize>| {
            (0..count)
                .filter(|next| !order.contains(next))
                .map(|next| [&order[..], &[next]].concat())
                .collect::<Vec<_>>()
        };
        orders.into_iter().flat_map(extended).collect()
    })
}

impl Planner<'_> {
    pub(super) fn recognize(
        &mut self,
        clause: &ast::Recognize,
        stream: &Source,
    ) -> Result<(Recognize, Arc<EventType>)> {
        let mut automaton = Automaton::default();
        let whole = self.strand(&clause.pattern, false, &mut automaton)?;
        whole.last.iter().for_each(|&state| automaton.states[state].accepts = true);
        let (row, tested) = (&stream.place, automaton.variables.len());
        let source = |(at, (name, many)): (usize, &(Name, bool))| {
            Source::tag(
                &name.text,
                if *many { row.held_in(Expr::Stream(at), row.ty.clone().list()) } else { row.at(at) },
            )
        };
        let scope = Scope::of(automaton.variables.iter().enumerate().map(source));
        let mut variables: Vec<_> = automaton
            .variables
            .iter()
            .map(|&(_, many)| RowVariable { many, condition: None, reads: Vec::new(), is_only_counted: false })
            .collect();

        for (name, condition) in &clause.defines {
            let names = automaton.variables.iter().map(|(name, _)| name.text.as_str());
            let Some(at) = names.clone().position(|known| known == name.text) else {
                return Err(
                    Problem::new(name.span, format!("the pattern has no variable `{name}`")).suggest(&name.text, names)
                );
            };
            let mut scope = Scope { tested_row: Some(tested), ..scope.clone() };
            scope.sources[at] = Source::new(Some(name), row.at(tested));
            let places = |variable: usize| {
                automaton
                    .states
                    .iter()
                    .enumerate()
                    .filter(move |(_, state)| state.variable == variable)
                    .map(|(place, _)| place)
            };
            // A variable that only comes later in the pattern has no rows yet.
            let mut variable = 0..;
            scope.sources.retain(|_| variable.next().is_some_and(|other| places(other).min() <= places(at).max()));
            let condition = self.condition(condition, &scope)?;
            variables[at].reads = (0..tested).filter(|stream| condition.reads().streams >> stream & 1 == 1).collect();
            if variables[at].condition.replace(condition).is_some() {
                refuse!(name.span, "`{name}` is defined twice");
            }
        }
        if let Some(unnamed) = clause.measures.iter().find(|measure| measure.alias.is_none()) {
            refuse!(unnamed.value.span, "a measure needs `as` and a name");
        }
        self.collector = Some(Collector { measuring: true, ..Collector::default() });
        let columns = self.columns(&clause.measures, &scope)?;
        self.collector = None;
        let (measures, ty, _) = self.row(columns, None)?;
        let plan = Recognize {
            partition_by: self.keys(&clause.partition_by, &Scope::of([stream.clone()]))?,
            variables,
            states: automaton.states,
            first: whole.first,
            measures,
            all_matches: clause.all_matches,
            skip: clause.skip,
            interval: clause
                .interval
                .as_ref()
                .map(|interval| self.duration(interval, &Scope::default()))
                .transpose()?,
            or_terminated: clause.or_terminated,
            lookbacks: std::mem::take(&mut self.lookbacks),
        };
        Ok((plan, ty))
    }

    fn strand(&mut self, pattern: &P, repeated: bool, automaton: &mut Automaton) -> Result<Strand> {
        automaton.parts += 1;
        if automaton.states.len() > MAX_STATES
            || automaton.parts > 20 * MAX_STATES
            || automaton.variables.len() > Reads::MAX_STREAMS
        {
            refuse!(
                self.statement.span,
                "this row pattern has more than {MAX_STATES} places or {} variables",
                Reads::MAX_STREAMS
            );
        }
        let mut strands = |parts: &mut dyn Iterator<Item = &P>, repeated: bool, automaton: &mut Automaton| {
            parts.map(|part| self.strand(part, repeated, automaton)).collect::<Result<Vec<_>>>()
        };
        Ok(match pattern {
            P::Variable(name) => {
                let known = automaton.variables.iter().position(|(known, _)| known.text == name.text);
                let variable = known.unwrap_or(automaton.variables.len());
                match automaton.variables.get_mut(variable) {
                    Some((_, many)) => *many |= repeated,
                    None => automaton.variables.push((name.clone(), repeated)),
                }
                automaton.states.push(RowState { variable, next: Vec::new(), accepts: false, greed: 0 });
                Strand {
                    first: vec![automaton.states.len() - 1],
                    last: vec![automaton.states.len() - 1],
                    optional: false,
                }
            }
            P::Sequence(parts) => {
                let before = automaton.states.len();
                let mut all = Vec::new();
                for part in parts {
                    let start = automaton.states.len();
                    all.extend(strands(&mut std::iter::once(part), repeated, automaton)?);
                    // A variable that comes twice in a sequence stands for several rows.
                    let (earlier, own) = automaton.states[before..].split_at(start - before);
                    for state in own.iter().filter(|state| earlier.iter().any(|other| other.variable == state.variable))
                    {
                        automaton.variables[state.variable].1 = true;
                    }
                }
                automaton.sequence(all)
            }
            P::Either(parts) => either(strands(&mut parts.iter(), repeated, automaton)?),
            P::Permute(parts) if parts.len() > 6 => {
                refuse!(self.statement.span, "match_recognize_permute takes at most 6 patterns")
            }
            P::Permute(parts) => {
                let order = |order: Vec<usize>| {
                    let parts = strands(&mut order.iter().map(|&at| &parts[at]), repeated, automaton)?;
                    Ok(automaton.sequence(parts))
                };
                either(permutations(parts.len()).into_iter().map(order).collect::<Result<_>>()?)
            }
            P::Quantified { body, optional, many, greedy } => {
                let strand = self.strand(body, repeated || *many, automaton)?;
                automaton.quantify(strand, *optional, *many, *greedy, matches!(**body, P::Variable(_)))
            }
            P::Counted { body, low, high } => {
                let least = low.as_ref().map_or(Ok(0), |low| self.constant_count(low))?;
                let most = high.as_ref().map(|high| self.constant_count(high)).transpose()?;
                if most.is_some_and(|most| most < least.max(1)) || (low.is_some() && least == 0) {
                    refuse!(
                        low.as_ref().or(high.as_ref()).map_or(self.statement.span, |count| count.span),
                        "counts go from 1 upwards"
                    );
                }
                let mut parts = Vec::new();
                for at in 0..most.unwrap_or(least + 1) {
                    let strand = self.strand(body, repeated || most != Some(1), automaton)?;
                    let single = matches!(**body, P::Variable(_));
                    parts.push(if at < least {
                        strand
                    } else {
                        automaton.quantify(strand, true, most.is_none(), true, single)
                    });
                }
                automaton.sequence(parts)
            }
        })
    }
}
