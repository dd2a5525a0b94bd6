//! Questions about a whole model: which symptoms suffice to tell its problems apart, and which problems none do.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::links::Reader;
use crate::engine::commons::Cx;
use crate::expr::Value;

/// The groups of problems that have the same symptoms. Those with none are a group even alone.
pub(in crate::engine) fn ambiguous(model: usize, cx: &Cx<'_>) -> Option<Value> {
    let (reader, mut codes) = (Reader::new(model, cx), cx.commons.models[model].borrow_mut());
    let mut groups = indexmap::IndexMap::<Vec<u32>, Vec<_>>::new();
    for problem in codes.all_problems(reader)?.into_iter().map(|number| &codes.problems[number as usize]) {
        groups.entry(problem.code.iter().map(|&(symptom, _)| symptom).collect()).or_default().push(&problem.node);
    }
    let unclear = groups.into_iter().filter(|(code, problems)| code.is_empty() || problems.len() > 1);
    Some(Value::list(unclear.map(|(_, problems)| reader.show(problems))))
}

pub(in crate::engine) fn codebook(model: usize, radius: f64, cx: &Cx<'_>) -> Option<Value> {
    let (reader, mut codes) = (Reader::new(model, cx), cx.commons.models[model].borrow_mut());
    let problems = codes.all_problems(reader)?;
    let symptoms = |problem: &u32| {
        codes.problems[*problem as usize].code.iter().map(|&(symptom, _)| &codes.symptoms[symptom as usize].node)
    };
    let mut numbers = BTreeMap::from_iter(problems.iter().flat_map(symptoms).map(|node| (node, 0)));
    numbers.values_mut().zip(0..).for_each(|(number, place)| *number = place);
    let columns =
        Vec::from_iter(problems.iter().map(|problem| Vec::from_iter(symptoms(problem).map(|node| numbers[node]))));
    let chosen = select(&columns, numbers.len(), (2.0 * radius).ceil() as i32, |bytes| cx.can_hold(bytes))?;
    Some(reader.show(numbers.into_keys().zip(chosen).filter_map(|(node, is_chosen)| is_chosen.then_some(node))))
}

/// Which symptoms to keep so that any two codes, the empty one too, differ in `distance` of them, or in all that they
/// can. It takes the symptom that helps the most pairs until none is short, and then drops those that are not needed.
fn select(codes: &[Vec<u32>], symptoms: usize, distance: i32, can_hold: impl Fn(usize) -> bool) -> Option<Vec<bool>> {
    // For each pair, the symptoms in which it differs. Two codes that share none are as far apart as they are from
    // the empty one together, so they need no entry.
    let (mut pairs, mut bytes) = (Vec::<Vec<u32>>::new(), 0);
    let mut causes = vec![Vec::<usize>::new(); symptoms];
    for (number, code) in codes.iter().enumerate() {
        let mut others = Vec::from_iter(code.iter().flat_map(|&symptom| &causes[symptom as usize]).copied());
        others.sort_unstable();
        others.dedup();
        for other in others.into_iter().map(|other| &codes[other][..]).chain([&[][..]]) {
            let only = |own: &'_ [u32], not: &'_ [u32]| {
                Vec::from_iter(own.iter().copied().filter(|symptom| not.binary_search(symptom).is_err()))
            };
            let differences = [only(code, other), only(other, code)].concat();
            bytes += size_of::<Vec<u32>>() + 2 * size_of_val(&differences[..]);
            can_hold(bytes).then(|| pairs.push(differences))?;
        }
        code.iter().for_each(|&symptom| causes[symptom as usize].push(number));
    }
    let mut helped = vec![Vec::<u32>::new(); symptoms];
    for (differences, pair) in pairs.iter().zip(0..) {
        differences.iter().for_each(|&symptom| helped[symptom as usize].push(pair));
    }
    let mut short = Vec::from_iter(pairs.iter().map(|differences| distance.min(differences.len() as i32)));
    let mut gains = Vec::from_iter(helped.iter().map(Vec::len));
    let mut queue = BinaryHeap::from_iter(gains.iter().enumerate().map(|(symptom, &gain)| (gain, Reverse(symptom))));
    let mut taken = Vec::new();
    while let Some((gain @ 1.., Reverse(symptom))) = queue.pop().filter(|_| distance > 0) {
        if gain > gains[symptom] {
            queue.push((gains[symptom], Reverse(symptom)));
            continue;
        }
        taken.push(symptom);
        for &pair in &helped[symptom] {
            short[pair as usize] -= 1;
            if short[pair as usize] == 0 {
                pairs[pair as usize].iter().for_each(|&other| gains[other as usize] -= 1);
            }
        }
    }
    let mut chosen = vec![false; symptoms];
    for symptom in taken.into_iter().rev() {
        chosen[symptom] = helped[symptom].iter().any(|&pair| short[pair as usize] >= 0);
        helped[symptom].iter().filter(|_| !chosen[symptom]).for_each(|&pair| short[pair as usize] += 1);
    }
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::select;

    fn apart(a: &[u32], b: &[u32], among: &[bool]) -> usize {
        (0..).zip(among).filter(|&(symptom, &counts)| counts && a.contains(&symptom) != b.contains(&symptom)).count()
    }

    fn is_enough(codes: &[Vec<u32>], among: &[bool], distance: usize) -> bool {
        let all = Vec::from_iter(codes.iter().map(Vec::as_slice).chain([&[][..]]));
        all.iter().all(|a| all.iter().all(|b| apart(a, b, among) >= distance.min(apart(a, b, &[true; 12]))))
    }

    #[test]
    fn with_every_row_to_choose_from_it_meets_the_lower_bound() {
        for problems in 3..=10_u32 {
            let rows = (1 << problems) - 1;
            let code = |problem| Vec::from_iter((0..rows).filter(|row| (row + 1) >> problem & 1 == 1));
            let chosen = select(&Vec::from_iter((0..problems).map(code)), rows as usize, 1, |_| true).unwrap();
            assert_eq!(chosen.iter().filter(|is_chosen| **is_chosen).count() as u32, problems.ilog2() + 1);
        }
    }

    proptest! {
        #[test]
        fn it_keeps_the_distance_and_nothing_more(
            codes in prop::collection::vec(prop::collection::btree_set(0..12_u32, 0..7), 1..8),
            distance in 1..5_usize,
        ) {
            let codes = Vec::from_iter(codes.into_iter().map(Vec::from_iter));
            let chosen = select(&codes, 12, distance as i32, |_| true).unwrap();
            prop_assert!(is_enough(&codes, &chosen, distance));
            for symptom in (0..12).filter(|&symptom| chosen[symptom]) {
                let mut fewer = chosen.clone();
                fewer[symptom] = false;
                prop_assert!(!is_enough(&codes, &fewer, distance));
            }
        }
    }
}
