//! Never a panic: the recorded cases are played again with their EPL damaged at random.

use std::panic::{AssertUnwindSafe, catch_unwind};

use espial::Engine;

use crate::support::{files_in, send};

const ODDITIES: [&str; 16] = [
    "0",
    "-1",
    "null",
    "*",
    "()",
    "9223372036854775807L",
    "2147483647",
    "1e308",
    "''",
    "{}",
    "é",
    "?",
    "not",
    "every",
    "0 sec",
    "99999999999 years",
];

struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }
}

fn tokens(epl: &str) -> Vec<&str> {
    let mut cuts: Vec<_> = epl
        .match_indices(|c: char| !c.is_alphanumeric() && c != '_')
        .flat_map(|(at, mark)| [at, at + mark.len()])
        .collect();
    cuts.insert(0, 0);
    cuts.push(epl.len());
    cuts.windows(2).map(|cut| &epl[cut[0]..cut[1]]).filter(|token| !token.is_empty()).collect()
}

fn damage(epl: &str, others: &[&str], random: &mut Random) -> String {
    let mut tokens = tokens(epl);
    let words: Vec<_> = (0..tokens.len()).filter(|&at| !tokens[at].trim().is_empty()).collect();
    let (at, other) = (words[random.below(words.len())], words[random.below(words.len())]);
    match random.below(6) {
        0 => tokens[at] = "",
        1 => tokens.swap(at, other),
        2 => tokens[at] = tokens[other],
        3 => tokens[at] = ODDITIES[random.below(ODDITIES.len())],
        4 => tokens[at] = others[random.below(others.len())],
        _ => tokens.truncate(at),
    }
    tokens.concat()
}

/// Plays a case with one of its modules or queries damaged. True if that was still accepted.
fn play(case: &str, others: &[&str], random: &mut Random, damaged: &mut String) -> bool {
    let case = case.replace("\n  ", " \r");
    let is_epl = |line: &&str| line.starts_with("deploy") || line.starts_with("query");
    let count = case.lines().skip(1).filter(is_epl).count();
    let (victim, mut number) = (random.below(count).max(random.below(count)), 0);
    let (mut engine, mut accepted) = (Engine::new(0), false);
    for line in case.lines().skip(1) {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        let text = rest.split_once('\r').filter(|_| verb == "deploy").map_or(rest, |(_, epl)| epl);
        if is_epl(&line) {
            let epl = if number == victim { damage(text, others, random) } else { text.to_owned() };
            damaged.push_str(&format!("{epl}\n"));
            let outcome = if verb == "query" {
                engine.query(&epl).is_ok()
            } else {
                engine.deploy(&number.to_string(), &epl).is_ok()
            };
            accepted |= outcome && number == victim;
            number += 1;
            if number > victim && !accepted {
                return false;
            }
        } else if let ("send", Some((stream, json))) = (verb, rest.split_once(' ')) {
            _ = send(&mut engine, stream, &[json]);
        } else if verb == "at" {
            // Damage can turn a monthly timer into one of every second.
            engine.advance(rest.parse::<i64>().unwrap().min(engine.now() + 60_000));
        }
        engine.take_results();
    }
    Engine::restore(&engine.snapshot()).unwrap();
    accepted
}

/// `ESPIAL_MUTATION_ROUNDS` sets how many times each case is damaged.
#[test]
fn damaged_statements_are_refused_or_run() {
    let rounds: u64 = std::env::var("ESPIAL_MUTATION_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap());
    let files = [files_in("tests/conformance", "scenario"), files_in("tests/conformance/more", "scenario")].concat();
    let text: String = files.iter().map(|file| format!("\n{}", std::fs::read_to_string(file).unwrap())).collect();
    let others: Vec<_> =
        text.lines().filter(|line| line.starts_with("  ")).flat_map(tokens).filter(|token| token.len() > 1).collect();
    let (mut random, mut accepted, mut panics) = (Random(rounds), 0, Vec::new());
    for case in (0..rounds).flat_map(|_| text.split("\ncase ").skip(1)) {
        let mut damaged = String::new();
        match catch_unwind(AssertUnwindSafe(|| play(case, &others, &mut random, &mut damaged))) {
            Ok(ran) => accepted += u64::from(ran),
            Err(_) => panics.push(damaged),
        }
    }
    assert!(panics.is_empty(), "{}", panics.join("\n"));
    assert!(accepted > 50 * rounds, "only {accepted} damaged statements ran");
}
