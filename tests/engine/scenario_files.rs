//! `espial test` itself: it fails when it should, says where, and `--update` writes what then passes.

use crate::support::{Played, play};

const START: &str = "case counting\ndeploy\n  create schema A(v double);\n  @name('my sum') select irstream sum(v) as total from A#length_batch(1);\nsend A {\"v\":1.5}\n";
const ANSWERS: &str = "+ my sum 0 {\"total\":1.5}\n- my sum 0 {\"total\":null}\n";

/// What the command did, and the file afterwards.
fn play_text(options: &[&str], text: &str) -> (Played, String) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("one.scenario");
    std::fs::write(&file, text).unwrap();
    (play(options, &[folder.path().to_owned()]), std::fs::read_to_string(file).unwrap())
}

#[test]
fn every_kind_of_wrong_answer_fails_and_names_its_line() {
    assert_eq!(play_text(&[], &format!("{START}{}", ANSWERS.replace("1.5", "1.5000004"))).0.status, 0);
    let wrong = [
        ("1.5", "1.50001"),
        ("sum 0", "sum 1"),
        ("+ my", "+ your"),
        ("+ ", "- "),
        ("null", "null,\"more\":1"),
        ("+", "#"),
        ("\n-", "\n!\n-"),
    ];
    for (right, wrong) in wrong {
        let (played, _) = play_text(&[], &format!("{START}{}", ANSWERS.replace(right, wrong)));
        assert_eq!(played.status, 1, "{wrong}");
        assert!(
            played.report.contains("one.scenario:5: case counting")
                && played.report.contains("+ my sum 0 {\"total\":1.5}"),
            "{}",
            played.report
        );
    }
}

#[test]
fn order_counts_unless_the_case_says_not() {
    let case = |order: &str| {
        format!(
            "case pair\n{order}deploy\n  create schema A(v int);\n  @name('o') select v from A#length_batch(2);\nsend A {{\"v\":1}}\nsend A {{\"v\":2}}\n+ o 0 {{\"v\":2}}\n+ o 0 {{\"v\":1}}\n"
        )
    };
    assert_eq!([play_text(&[], &case("")).0.status, play_text(&[], &case("order any\n")).0.status], [1, 0]);
}

#[test]
fn update_goes_on_after_a_refusal_and_keeps_comments() {
    let (played, text) = play_text(
        &["--update"],
        &format!("{START}+ stale 0 {{}}\n# kept\nsend B {{}}\nsend A {{\"v\":\"x\"}}\nat 5\n"),
    );
    assert_eq!(played.status, 0, "{}", played.report);
    assert!(text.starts_with(&format!("{START}{ANSWERS}# kept\nsend B {{}}\n! no event type is named `B`")), "{text}");
    assert_eq!(text.matches("\n! ").count(), 2, "{text}");
}

#[test]
fn a_mistake_in_the_file_names_its_line() {
    let (played, _) = play_text(&[], &format!("{START}{ANSWERS}sned A {{}}\n"));
    assert_eq!(played.status, 1);
    assert!(
        played.summary.contains("one.scenario:8:") && played.summary.contains("did you mean `send`?"),
        "{}",
        played.summary
    );
}

#[test]
fn windows_line_ends_and_a_byte_order_mark_change_nothing() {
    let (played, _) = play_text(&[], &format!("\u{feff}{START}{ANSWERS}").replace('\n', "\r\n"));
    assert_eq!(played.summary, "1 passed, 0 failed\n");
}
