//! Finds the texts that a match of a regex must contain, so that one search can rule out many regexes.

use regex_syntax::hir::{Class, Hir, HirKind};

/// Texts, in lower case, of which a match contains at least one if case is ignored. See [`to_search`].
pub(crate) type Requirement = Vec<Vec<u8>>;

/// Shorter texts are in most lines.
const SHORTEST: usize = 3;
const MOST_ALTERNATIVES: usize = 32;
/// The long s and the Kelvin sign, which are the only other cases that ASCII letters have.
const RARE_CASES: [char; 2] = ['\u{17f}', '\u{212a}'];

/// The texts of which a match contains at least one if only ASCII case is ignored.
pub(crate) fn to_search(requirement: Requirement) -> impl Iterator<Item = Vec<u8>> {
    requirement.into_iter().chain(RARE_CASES.map(|letter| letter.to_string().into_bytes()))
}

/// All that is required. It is empty if nothing is known.
pub(crate) fn of_regex(source: &str) -> Vec<Requirement> {
    regex_syntax::parse(source).map(|tree| required(&tree)).unwrap_or_default()
}

pub(crate) fn of_text(text: &[u8]) -> Vec<Requirement> {
    if text.len() < SHORTEST { Vec::new() } else { vec![vec![text.to_ascii_lowercase()]] }
}

/// The length of its shortest text: the longer, the fewer lines have one.
pub(crate) fn strength(requirement: &Requirement) -> usize {
    requirement.iter().map(Vec::len).min().unwrap_or(0)
}

/// The one text that a part matches, case aside.
fn exact(part: &Hir) -> Option<Vec<u8>> {
    match part.kind() {
        HirKind::Literal(literal) => Some(literal.0.to_vec()),
        HirKind::Look(_) | HirKind::Empty => Some(Vec::new()),
        HirKind::Capture(group) => exact(&group.sub),
        HirKind::Class(Class::Unicode(class)) => {
            let members = class.iter().flat_map(|range| range.start()..=range.end());
            let members: Vec<_> = members.filter(|member| !RARE_CASES.contains(member)).take(3).collect();
            matches!(members[..], [upper, lower] if upper.is_ascii() && upper.to_ascii_lowercase() == lower)
                .then(|| vec![members[1] as u8])
        }
        _ => None,
    }
}

fn required(tree: &Hir) -> Vec<Requirement> {
    match tree.kind() {
        HirKind::Literal(literal) => of_text(&literal.0),
        HirKind::Capture(group) => required(&group.sub),
        HirKind::Repetition(repetition) if repetition.min > 0 => required(&repetition.sub),
        HirKind::Concat(parts) => {
            let (mut all, mut run) = (Vec::new(), Vec::new());
            for part in parts {
                match exact(part) {
                    Some(text) => run.extend(text),
                    None => all.extend(of_text(&std::mem::take(&mut run)).into_iter().chain(required(part))),
                }
            }
            all.extend(of_text(&run));
            all
        }
        HirKind::Alternation(parts) => either(parts.iter().map(required)),
        _ => Vec::new(),
    }
}

/// What is required if one of several things holds.
pub(crate) fn either(choices: impl Iterator<Item = Vec<Requirement>>) -> Vec<Requirement> {
    let strongest: Option<Vec<_>> = choices.map(|choice| choice.into_iter().max_by_key(strength)).collect();
    strongest.map(|each| each.concat()).filter(|texts| texts.len() <= MOST_ALTERNATIVES).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn texts_come_from_runs_groups_and_alternatives() {
        let texts = |source| -> Vec<Vec<String>> {
            of_regex(source)
                .into_iter()
                .map(|each| each.into_iter().map(|text| String::from_utf8(text).unwrap()).collect())
                .collect()
        };
        assert_eq!(
            texts(r"^Link (\S+) is (?:down|flapping)( again)?$"),
            [vec!["link "], vec![" is "], vec!["down", "flapping"]]
        );
        assert_eq!(texts("(?i)Failed"), [["failed"]]);
        assert_eq!(texts("(?i)disk stalled"), [["disk stalled"]]);
        assert!(texts("(down|.*)").is_empty() && texts("(down)*").is_empty());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn a_text_that_matches_has_what_is_required(
            source in r"(\(\?i\))?(abk|ab|K|é|\.|\[aA\]|\[ab\]|\(abk\|bab\)|\(aba\)[?+*]?|\||\\b){1,5}",
            text in "(abk|ab\u{212a}|ab|aba|bab|ABK|A|K|\u{212a}|é|É| ){0,6}",
        ) {
            let lower = text.as_bytes().to_ascii_lowercase();
            let has = |wanted: &Vec<u8>| lower.windows(wanted.len()).any(|part| part == wanted);
            let may_match = of_regex(&source).into_iter().all(|requirement| to_search(requirement).any(|it| has(&it)));
            prop_assert!(may_match || !regex_automata::meta::Regex::new(&source).unwrap().is_match(&text));
        }
    }
}
