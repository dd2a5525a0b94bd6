//! Allen's relations between two intervals of time, with Esper's thresholds.

use super::{Function, Value};

/// Each relation, and the numbers of thresholds that it takes.
pub(crate) const RELATIONS: [(&str, &[usize]); 13] = [
    ("before", &[0, 1, 2]),
    ("after", &[0, 1, 2]),
    ("coincides", &[0, 1, 2]),
    ("during", &[0, 1, 2, 4]),
    ("includes", &[0, 1, 2, 4]),
    ("finishes", &[0, 1]),
    ("finishedby", &[0, 1]),
    ("meets", &[0, 1]),
    ("metby", &[0, 1]),
    ("overlaps", &[0, 1, 2]),
    ("overlappedby", &[0, 1, 2]),
    ("starts", &[0, 1]),
    ("startedby", &[0, 1]),
];

/// Its arguments are the start and end of each interval, and then the thresholds, all in milliseconds.
pub(crate) fn relation(name: &'static str) -> Function {
    Function::new(name, move |args| {
        let times: Vec<i128> = args.iter().map(|time| time.as_long().map(i128::from)).collect::<Option<_>>()?;
        let (&[a0, a1, b0, b1], limits) = times.split_first_chunk()?;
        let mirrored = ["after", "includes", "finishedby", "metby", "overlappedby", "startedby"].contains(&name);
        let [a0, a1, b0, b1] = if mirrored { [b0, b1, a0, a1] } else { [a0, a1, b0, b1] };
        let near = |a: i128, b: i128, which: usize| {
            (a - b).abs() <= limits.get(which).or(limits.first()).copied().unwrap_or(0)
        };
        let between = |value: i128, low: i128, high: i128| low <= value && value <= high;
        Some(Value::Bool(match (name, limits) {
            ("before" | "after", []) => a1 < b0,
            ("before" | "after", &[least]) => b0 - a1 >= least,
            ("before" | "after", &[x, y]) => between(b0 - a1, x.min(y), x.max(y)),
            ("coincides", _) => near(a0, b0, 0) && near(a1, b1, 1),
            ("during" | "includes", []) => b0 < a0 && a1 < b1,
            ("during" | "includes", &[most]) => between(a0 - b0, 1, most) && between(b1 - a1, 1, most),
            ("during" | "includes", &[least, most]) => {
                between(a0 - b0, least.max(1), most) && between(b1 - a1, least, most)
            }
            ("during" | "includes", &[w, x, y, z]) => between(a0 - b0, w.max(1), x) && between(b1 - a1, y, z),
            ("finishes" | "finishedby", _) => b0 < a0 && near(a1, b1, 0),
            ("meets" | "metby", _) => near(a1, b0, 0),
            ("starts" | "startedby", _) => a1 < b1 && near(a0, b0, 0),
            (_, limits) => {
                let (least, most) = if let &[least, most] = limits {
                    (least, most)
                } else {
                    (0, *limits.first().unwrap_or(&i128::MAX))
                };
                a0 < b0 && b0 < a1 && a1 < b1 && between(a1 - b0, least, most)
            }
        }))
    })
}
