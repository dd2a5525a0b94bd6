//! The answers recorded from Esper, and the scenarios of what espial adds.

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

/// A case that comes to agree belongs with the others, and its line on the page of differences must go.
#[test]
fn the_known_differences_from_esper_still_differ() {
    let played = play(&[], &[in_repository("tests/differences/esper.scenario")]);
    assert!(played.summary.starts_with("0 passed, ") && played.report.starts_with("FAILED"), "{}", played.summary);
}
