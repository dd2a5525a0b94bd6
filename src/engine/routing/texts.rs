//! Finds, with one pass over a text, the filters whose regexes may match it.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use indexmap::IndexMap;
use smallvec::SmallVec;

use super::Filter;
use crate::expr::literals::{self, Requirement};
use crate::expr::regex::Regex;
use crate::expr::{Expr, Field};

/// Up to this many bytes of texts, the search gets the table that is fastest and largest.
const SMALL: usize = 50_000;

/// What one field must contain.
pub(super) type Needs = Vec<(Field, Requirement)>;

fn of_field(text: &Expr, requirements: impl FnOnce() -> Vec<Requirement>) -> Needs {
    let Expr::Input(field) = text else { return Needs::new() };
    requirements().into_iter().filter(|_| !field.is_dynamic()).map(|requirement| (field.clone(), requirement)).collect()
}

pub(super) fn needs_of_regex(text: &Expr, regex: &Regex) -> Needs {
    of_field(text, || regex.literals())
}

pub(super) fn needs_of(condition: &Expr) -> Needs {
    match condition {
        Expr::Match(text, regex) => needs_of_regex(text, regex),
        Expr::Call(function, args)
            if let [text, Expr::Const(part)] = &args[..]
                && ["contains ss", "startsWith ss", "endsWith ss"].contains(&function.name()) =>
        {
            of_field(text, || part.as_bytes().map(literals::of_text).unwrap_or_default())
        }
        Expr::And(parts) => parts.iter().flat_map(needs_of).collect(),
        Expr::Or(parts) => {
            let each: Vec<_> = parts.iter().map(needs_of).collect();
            let Some((field, _)) = each.first().and_then(|needs| needs.first()) else { return Needs::new() };
            let on_field = |needs: &Needs| {
                needs.iter().filter(|(own, _)| own.name == field.name).map(|(_, needed)| needed.clone()).collect()
            };
            literals::either(each.iter().map(on_field))
                .into_iter()
                .map(|requirement| (field.clone(), requirement))
                .collect()
        }
        _ => Needs::new(),
    }
}

pub(super) struct TextIndex {
    pub field: Field,
    search: AhoCorasick,
    /// For each text that is searched for, the filters that wait for it.
    waiting: Vec<Vec<u32>>,
    filters: Vec<Filter>,
    /// For each filter, more texts of which one must be there too, if it has any.
    seconds: Vec<SmallVec<[u32; 2]>>,
}

impl TextIndex {
    /// Gives the filters back if their texts are too many to search for.
    pub fn new(
        field: Field,
        filters: Vec<(Filter, (Requirement, Option<Requirement>))>,
    ) -> Result<TextIndex, Vec<Filter>> {
        let (filters, requirements): (Vec<_>, Vec<_>) = filters.into_iter().unzip();
        let mut waiting = IndexMap::<Vec<u8>, Vec<u32>>::new();
        let mut seconds = Vec::new();
        for ((first, second), filter) in requirements.into_iter().zip(0..) {
            first.into_iter().for_each(|text| waiting.entry(text).or_default().push(filter));
            let number = |text| {
                let entry = waiting.entry(text);
                let number = entry.index() as u32;
                entry.or_default();
                number
            };
            seconds.push(second.into_iter().flatten().map(number).collect());
        }
        let kind = (waiting.keys().map(Vec::len).sum::<usize>() <= SMALL).then_some(AhoCorasickKind::DFA);
        match AhoCorasick::builder().ascii_case_insensitive(true).kind(kind).build(waiting.keys()) {
            Ok(search) => Ok(TextIndex { field, search, waiting: waiting.into_values().collect(), filters, seconds }),
            Err(_) => Err(filters),
        }
    }

    /// Each filter once.
    #[inline]
    pub fn candidates(&self, text: &[u8]) -> impl Iterator<Item = &Filter> + use<'_> {
        let mut found: SmallVec<[u32; 8]> =
            self.search.find_overlapping_iter(text).map(|found| found.pattern().as_u32()).collect();
        found.sort_unstable();
        found.dedup();
        let has_second = |&filter: &u32| {
            let texts = &self.seconds[filter as usize];
            texts.is_empty() || texts.iter().any(|text| found.binary_search(text).is_ok())
        };
        let mut filters: SmallVec<[u32; 8]> =
            found.iter().flat_map(|&text| &self.waiting[text as usize]).copied().filter(has_second).collect();
        filters.sort_unstable();
        filters.dedup();
        filters.into_iter().map(|filter| &self.filters[filter as usize])
    }
}
