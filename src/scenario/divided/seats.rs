//! A seat changes just when the state that it holds would belong in other engines.

use super::keys;
use crate::engine::Stage;
use crate::plan::separation::{Seat, separate};

const TYPES: &str = "create schema A(k string, j string); create schema B(k string, j string)";

/// That of the statement named `it`.
fn seat(epl: &str, streams: &[(&str, &str)]) -> Seat {
    let mut catalog = crate::plan::built_in();
    let plans = crate::plan::module(&epl.replace("TYPES", TYPES), &mut catalog).unwrap();
    let separated = separate(&Vec::from_iter(&plans), &catalog, &keys(streams, &[]));
    let mut seats = separated.unwrap_or_else(|(_, problem)| panic!("{}", problem.message)).seats;
    seats.swap_remove(plans.iter().position(|plan| plan.name.as_deref() == Some("it")).unwrap())
}

#[test]
fn another_key_is_another_seat() {
    for epl in [
        "TYPES; @name('it') select count(*) from A#time(5) group by k, j",
        "TYPES; @name('it') select * from A#time(5) a full outer join B#time(5) b on a.k = b.k and a.j = b.j",
        "TYPES; @name('it') select * from pattern [every (A or B)]#time(5)",
        "TYPES; @name('it') create window W#unique(k, j) as A; insert into W select * from A",
        "TYPES; @name('it') create context C partition by k, j from A",
    ] {
        assert!(seat(epl, &[("A", "k"), ("B", "k")]) != seat(epl, &[("A", "j"), ("B", "j")]), "{epl}");
    }
}

#[test]
fn another_stage_is_another_seat() {
    for rest in [
        "@name('it') select count(*) from X group by k",
        "@name('it') create table T(k string primary key); insert into T select k from X",
        "@name('it') create context C partition by k from X",
        "create context C partition by k from X; @name('it') context C create variable int v; context C on X set v = 1",
    ] {
        let [a, b, c] = ["", "@Rekey(k)", "@Global"]
            .map(|how| seat(&format!("TYPES; {how} insert into X select * from A; {rest}"), &[("A", "k")]));
        assert!(a != b && b != c && a != c, "{rest}");
    }
}

#[test]
fn other_modules_and_new_sources_leave_a_seat_alone() {
    for rest in [
        "@name('it') select * from A#time(5) a, B#time(5) b where a.k = b.k",
        "@name('it') select * from B#time(5) b left outer join A#time(5) a on a.k = b.k",
        "@name('it') select * from pattern [every a=A -> timer:interval(5) and not B(k = a.k)]",
        "@name('it') select * from B b where exists (select * from A#time(5) where k = b.k)",
        "@name('it') create window W#unique(k) as A; insert into W select * from A; insert into W select * from B",
        "@name('it') create context C partition by k from A, k from B",
    ] {
        let before = seat(&format!("TYPES; {rest}"), &[("A", "k")]);
        let others = "create schema First(z int); create table Other(z int primary key)";
        assert!(before == seat(&format!("{others}; TYPES; {rest}; select * from A"), &[("A", "k")]), "{rest}");
        assert!(before == seat(&format!("TYPES; {rest}"), &[("A", "k"), ("B", "k")]), "{rest}");
    }
}

#[test]
fn time_alone_seats_a_statement_in_the_one_engine() {
    let stage = |epl: &str| seat(&format!("TYPES; @name('it') {epl}"), &[("B", "missing"), ("Missing", "k")]).stage;
    assert_eq!(stage("select * from pattern [every (timer:interval(5) and not A)]"), Some(Stage::Global));
    assert_eq!(stage("select count(*) from A#time_batch(5, 'START_EAGER')"), Some(Stage::Global));
    assert_eq!(stage("select count(*) from A#length(5)"), Some(Stage::Sourced));
    assert_eq!(stage("select * from B"), Some(Stage::Sourced));
    assert_eq!(stage("create variable int v"), None);
}
