//! The answers recorded from Esper, and the scenarios of what espial adds.

use std::collections::BTreeSet;

use crate::support::{assert_all_pass, files_in, in_repository, play};

#[test]
fn the_574_cases_give_espers_answers() {
    assert_eq!(assert_all_pass(&files_in("tests/conformance", "scenario")), 574);
}

#[test]
fn the_cases_of_single_features_give_espers_answers() {
    assert!(assert_all_pass(&files_in("tests/conformance/more", "scenario")) > 1000);
}

#[test]
fn espials_own_behaviour_is_as_recorded() {
    assert!(assert_all_pass(&files_in("tests/scenarios", "scenario")) > 10);
}

#[test]
fn the_traces_of_the_literature_give_their_stated_results() {
    assert!(assert_all_pass(&files_in("tests/scenarios/correlation", "scenario")) > 100);
}

/// A case that comes to agree belongs with the others, and its line on the page of differences must go.
#[test]
fn the_known_differences_from_esper_still_differ() {
    let played = play(&[], &[in_repository("tests/differences/esper.scenario")]);
    assert!(played.summary.starts_with("0 passed, ") && played.report.starts_with("FAILED"), "{}", played.summary);
}

#[test]
fn each_listed_difference_has_a_case_with_each_engines_answers() {
    let text = |path: &str| std::fs::read_to_string(in_repository(path)).unwrap();
    let page = text("docs/language/differences.md");
    let rows = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    let listed: BTreeSet<_> = rows.map(str::to_lowercase).filter(|name| name != "case").collect();
    for file in ["tests/differences/esper.scenario", "tests/scenarios/differences.scenario"] {
        let cases: BTreeSet<_> =
            text(file).lines().filter_map(|line| line.strip_prefix("case ")).map(str::to_owned).collect();
        assert_eq!(cases, listed, "{file}");
    }
}
