//! A regex that needs no look-around or back-reference, searched in the way that is fastest for how often it runs.
//!
//! A lazy DFA reads a cache line for each byte of a match. Among hundreds of regexes that take turns, those lines have
//! left the cache, and a bounded backtracker, which reads far fewer, is several times faster. Both give the same answers.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use regex_automata::nfa::thompson::backtrack::{BoundedBacktracker, Cache};
use regex_automata::util::primitives::NonMaxUsize;
use regex_automata::{Input, meta, nfa::thompson};

/// After so many searches by others, a regex is taken to have left the cache.
const COLD_AFTER: u64 = 100;
/// Backtracking takes time in proportion to both of these, in bytes.
const LONGEST_TEXT: usize = 512;
const LARGEST_AUTOMATON: usize = 32 << 10;

thread_local! {
    static SEARCHES: Cell<u64> = const { Cell::new(0) };
    static SCRATCH: RefCell<Option<Cache>> = const { RefCell::new(None) };
}

/// Where each group starts and ends.
type Slots = [Option<NonMaxUsize>];

pub(super) struct Linear {
    pub regex: meta::Regex,
    pub slots: usize,
    compact: OnceLock<Option<BoundedBacktracker>>,
    /// The number of its last search, if that found a match. A DFA refuses a text cheaply even when it is cold.
    matched_at: AtomicU64,
}

impl Linear {
    pub fn new(regex: meta::Regex) -> Linear {
        Linear { slots: 2 * regex.captures_len(), regex, compact: OnceLock::new(), matched_at: AtomicU64::new(0) }
    }

    /// Whether it matches. `source` is what it was compiled from.
    #[inline]
    pub fn search(&self, source: &str, input: &Input<'_>, slots: &mut Slots) -> bool {
        let number = SEARCHES.replace(SEARCHES.get() + 1);
        let is_cold = number.saturating_sub(self.matched_at.load(Relaxed)) > COLD_AFTER;
        let compactly = is_cold.then(|| self.search_compactly(source, input, slots)).flatten();
        let is_found = compactly.unwrap_or_else(|| match slots {
            [] => self.regex.is_match(input.clone()),
            _ => self.regex.search_slots(input, slots).is_some(),
        });
        self.matched_at.store(if is_found { number } else { u64::MAX }, Relaxed);
        is_found
    }

    /// Gives none if the regex or the text is too large.
    #[inline(never)]
    fn search_compactly(&self, source: &str, input: &Input<'_>, slots: &mut Slots) -> Option<bool> {
        if input.haystack().len() > LONGEST_TEXT {
            return None;
        }
        let compact = self.compact.get_or_init(|| {
            let limit = thompson::Config::new().nfa_size_limit(Some(LARGEST_AUTOMATON));
            BoundedBacktracker::builder().thompson(limit).build(source).ok()
        });
        let compact = compact.as_ref()?;
        SCRATCH.with_borrow_mut(|scratch| {
            let scratch = scratch.get_or_insert_with(|| compact.create_cache());
            scratch.reset(compact);
            compact.try_search_slots(scratch, input, slots).ok().map(|found| found.is_some())
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn compiled(source: &str) -> Linear {
        Linear::new(meta::Regex::new(source).unwrap())
    }

    #[test]
    fn only_a_small_regex_that_seldom_runs_and_matched_last_time_backtracks() {
        let (busy, long) = (compiled("x"), "a".repeat(LONGEST_TEXT + 1));
        for (source, before, others, text, backtracks) in [
            ("a", "a", COLD_AFTER, "a", true),
            ("a", "a", 1, "a", false),
            ("a", "b", COLD_AFTER, "a", false),
            ("a", "a", COLD_AFTER, &*long, false),
            (r"a|\w{20}", "a", COLD_AFTER, "a", false),
        ] {
            SEARCHES.set(0);
            let regex = compiled(source);
            regex.search(source, &Input::new(before), &mut []);
            (0..others).for_each(|_| assert!(!busy.search("x", &Input::new(""), &mut [])));
            assert!(regex.search(source, &Input::new(text), &mut []));
            assert_eq!(regex.compact.get().is_some_and(Option::is_some), backtracks, "{source} {before} {others}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 1000, ..ProptestConfig::default() })]

        #[test]
        fn both_ways_find_the_same_groups(
            source in r"(\(\?i\))?\^?(a|b|é|\.\*|\(a\|ab\)|\(\.\*\?\)|\(b\*\)[?+*]?|\(\[\^a\]\+\)|\||\\b){1,5}\$?",
            before in "[aé ]{0,2}",
            text in "[abAé \n]{0,8}",
        ) {
            let (regex, whole) = (compiled(&source), before.clone() + &text);
            let input = Input::new(&whole).range(before.len()..);
            let (mut usual, mut compact) = ([None; 12], [None; 12]);
            let is_found = regex.regex.search_slots(&input, &mut usual).is_some();
            prop_assert_eq!(regex.search_compactly(&source, &input, &mut []), Some(is_found));
            prop_assert_eq!(regex.search_compactly(&source, &input, &mut compact), Some(is_found));
            prop_assert!(!is_found || usual == compact, "{:?} {:?}", usual, compact);
        }
    }
}
