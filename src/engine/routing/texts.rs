//! Finds, with one pass over a text, the filters whose regexes may match it.

use aho_corasick::Anchored;
use aho_corasick::automaton::{Automaton, StateID};
use aho_corasick::dfa::DFA;
use aho_corasick::nfa::contiguous::NFA;
use arrow::array::{Array, StringArray};
use indexmap::IndexMap;
use smallvec::SmallVec;

use super::Filter;
use crate::expr::literals::{self, Requirement};
use crate::expr::regex::Regex;
use crate::expr::{Expr, Field};

/// Up to this many bytes of texts, the search gets the table that is fastest and largest.
const SMALL: usize = 50_000;
/// So many rows are searched in step. Each byte waits for a table lookup, and those of different rows overlap.
const LANES: usize = 8;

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

enum Search {
    Table(DFA),
    Compact(NFA),
}

/// The numbers of the texts that one row contains.
type Found = SmallVec<[u32; 8]>;

pub(super) struct TextIndex {
    pub field: Field,
    search: Search,
    /// For each text that is searched for, the filters that wait for it.
    waiting: Vec<Vec<u32>>,
    filters: Vec<Filter>,
    /// For each filter, more texts of which one must be there too, if it has any.
    seconds: Vec<SmallVec<[u32; 4]>>,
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
            literals::to_search(first).for_each(|text| waiting.entry(text).or_default().push(filter));
            let number = |text| {
                let entry = waiting.entry(text);
                let number = entry.index() as u32;
                entry.or_default();
                number
            };
            seconds.push(second.into_iter().flat_map(literals::to_search).map(number).collect());
        }
        let search = if waiting.keys().map(Vec::len).sum::<usize>() <= SMALL {
            DFA::builder().ascii_case_insensitive(true).prefilter(false).build(waiting.keys()).map(Search::Table)
        } else {
            NFA::builder().ascii_case_insensitive(true).prefilter(false).build(waiting.keys()).map(Search::Compact)
        };
        match search {
            Ok(search) => Ok(TextIndex { field, search, waiting: waiting.into_values().collect(), filters, seconds }),
            Err(_) => Err(filters),
        }
    }

    /// Visits each filter once.
    pub fn candidates(&self, text: &[u8], visit: impl FnMut(&Filter)) {
        let [found] = &mut self.search([text]);
        self.wanting(found, visit);
    }

    /// [`TextIndex::candidates`] for each row in turn.
    pub fn candidates_of_column(&self, texts: &StringArray, mut visit: impl FnMut(usize, &Filter)) {
        let text = |row| if row < texts.len() && texts.is_valid(row) { texts.value(row).as_bytes() } else { &[] };
        for first in (0..texts.len()).step_by(LANES) {
            let found = &mut self.search::<LANES>(std::array::from_fn(|lane| text(first + lane)));
            found.iter_mut().zip(first..).for_each(|(found, row)| self.wanting(found, |filter| visit(row, filter)));
        }
    }

    fn search<const N: usize>(&self, texts: [&[u8]; N]) -> [Found; N] {
        match &self.search {
            Search::Table(search) => search_in_step(search, texts),
            Search::Compact(search) => search_in_step(search, texts),
        }
    }

    #[inline]
    fn wanting(&self, found: &mut Found, mut visit: impl FnMut(&Filter)) {
        if found.iter().all(|&text| self.waiting[text as usize].is_empty()) {
            return;
        }
        found.sort_unstable();
        found.dedup();
        let has_second = |&filter: &u32| {
            let texts = &self.seconds[filter as usize];
            texts.is_empty() || texts.iter().any(|text| found.binary_search(text).is_ok())
        };
        let mut filters = SmallVec::<[u32; 8]>::new();
        for &text in found.iter() {
            filters.extend(self.waiting[text as usize].iter().copied().filter(has_second));
        }
        filters.sort_unstable();
        filters.dedup();
        filters.into_iter().for_each(|filter| visit(&self.filters[filter as usize]));
    }
}

#[inline(never)]
fn search_in_step<const N: usize>(search: &impl Automaton, texts: [&[u8]; N]) -> [Found; N] {
    #[cold]
    #[inline(never)]
    fn note(search: &impl Automaton, state: StateID, found: &mut Found) {
        found.extend((0..search.match_len(state)).map(|at| search.match_pattern(state, at).as_u32()));
    }
    let start = search.start_state(Anchored::No).expect("a search is built unanchored");
    let (mut states, mut found) = ([start; N], std::array::from_fn(|_| Found::new()));
    for at in 0..texts.iter().map(|text| text.len()).max().unwrap_or(0) {
        for lane in 0..N {
            let Some(&byte) = texts[lane].get(at) else { continue };
            states[lane] = search.next_state(Anchored::No, states[lane], byte);
            if search.is_match(states[lane]) {
                note(search, states[lane], &mut found[lane]);
            }
        }
    }
    found
}
