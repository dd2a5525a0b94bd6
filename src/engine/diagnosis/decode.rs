//! Chooses the problems that best explain the symptoms of one incident. One fault is chosen exactly. For several
//! it is a greedy search, which adds, drops and exchanges problems while that lowers the cost.

use super::codes::Codes;

/// Costs that are closer than this are equal.
const TOLERANCE: f64 = 1e-6;
/// No probability is nearer to 0 than this, so that every cost is finite.
const RAREST: f64 = 1e-12;
/// Each round lowers the cost, and few ever follow the second.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy)]
pub(super) enum Score {
    Distance { lost: f64, spurious: f64, fault: f64 },
    Likelihood { loss: f64, spurious: f64, prior: f64 },
}

fn bits(chance: f64) -> f64 {
    -chance.max(RAREST).log2()
}

impl Score {
    /// The chance that a symptom of this probability is not seen, although its problem is there.
    #[inline]
    fn spares(self, probability: f64) -> f64 {
        match self {
            Score::Distance { .. } => 0.0,
            Score::Likelihood { loss, .. } => (1.0 - probability * (1.0 - loss)).max(RAREST),
        }
    }

    /// The cost of a symptom, given the chance that all the faults spare it.
    #[inline]
    fn cost(self, is_seen: bool, spared: f64) -> f64 {
        match (self, is_seen) {
            (Score::Distance { spurious, .. }, true) => spurious * spared,
            (Score::Distance { lost, .. }, false) => lost * (1.0 - spared),
            (Score::Likelihood { spurious, .. }, true) => bits(1.0 - spared * (1.0 - spurious)),
            (Score::Likelihood { .. }, false) => -spared.max(f64::MIN_POSITIVE).log2(),
        }
    }

    fn of_fault(self, own_prior: Option<f64>) -> f64 {
        match self {
            Score::Distance { fault, .. } => fault,
            Score::Likelihood { prior, .. } => bits(own_prior.unwrap_or(prior).min(1.0)),
        }
    }
}

/// By the numbers of [`Codes`]. It is blank between searches.
#[derive(Default)]
pub(super) struct Scratch {
    marks: Vec<Mark>,
    /// For each problem, the last listing that it was in, and its place there.
    listed: Vec<(u64, u32)>,
    listings: u64,
}

#[derive(Clone, Copy)]
struct Mark {
    is_seen: bool,
    /// How many of the chosen faults cause it, and the chance that they all spare it.
    causes: u32,
    spared: f64,
}

const BLANK: Mark = Mark { is_seen: false, causes: 0, spared: 1.0 };

/// One answer to the question of what a fault is, with the other faults as they were chosen.
pub(super) struct Verdict {
    /// Absent for "nothing is wrong".
    pub problem: Option<u32>,
    pub rank: usize,
    pub cost: f64,
    pub certainty: Option<f64>,
    pub tied: bool,
    /// The symptoms that neither it nor another fault causes.
    pub unexplained: Vec<u32>,
}

impl Verdict {
    /// For an alarm that no problem of the model can cause.
    pub fn of_stray(score: Score) -> Verdict {
        Verdict {
            problem: None,
            rank: 1,
            cost: score.cost(true, 1.0),
            certainty: None,
            tied: false,
            unexplained: Vec::new(),
        }
    }
}

pub(super) struct Search<'a> {
    codes: &'a Codes,
    scratch: &'a mut Scratch,
    score: Score,
    seen: &'a [u32],
    chosen: Vec<u32>,
}

impl Drop for Search<'_> {
    fn drop(&mut self) {
        self.choose(Vec::new());
        self.seen.iter().for_each(|&symptom| self.scratch.marks[symptom as usize] = BLANK);
    }
}

impl<'a> Search<'a> {
    /// `seen` has each symptom once, in an order that does not depend on the numbers.
    pub fn new(codes: &'a Codes, scratch: &'a mut Scratch, score: Score, seen: &'a [u32]) -> Search<'a> {
        scratch.marks.resize(codes.symptoms.len(), BLANK);
        scratch.listed.resize(codes.problems.len(), (0, 0));
        seen.iter().for_each(|&symptom| scratch.marks[symptom as usize].is_seen = true);
        Search { codes, scratch, score, seen, chosen: Vec::new() }
    }

    fn code(&self, problem: u32) -> &'a [(u32, f64)] {
        &self.codes.problems[problem as usize].code
    }

    fn add(&mut self, problem: u32) {
        for &(symptom, probability) in self.code(problem) {
            let mark = &mut self.scratch.marks[symptom as usize];
            (mark.causes, mark.spared) = (mark.causes + 1, mark.spared * self.score.spares(probability));
        }
        self.chosen.push(problem);
    }

    fn remove(&mut self, problem: u32) {
        for &(symptom, probability) in self.code(problem) {
            let (mark, share) = (&mut self.scratch.marks[symptom as usize], self.score.spares(probability));
            mark.causes -= 1;
            mark.spared = if mark.causes == 0 {
                1.0
            } else if share > 0.0 {
                (mark.spared / share).min(1.0)
            } else {
                0.0
            };
        }
        self.chosen.retain(|&chosen| chosen != problem);
    }

    fn choose(&mut self, problems: Vec<u32>) {
        for &(symptom, _) in
            std::mem::take(&mut self.chosen).into_iter().flat_map(|problem| &self.codes.problems[problem as usize].code)
        {
            let mark = &mut self.scratch.marks[symptom as usize];
            (mark.causes, mark.spared) = (0, 1.0);
        }
        problems.into_iter().for_each(|problem| self.add(problem));
    }

    /// How the cost would change if this problem were a fault too.
    fn change(&self, problem: u32) -> f64 {
        let of_symptom = |&(symptom, probability): &(u32, f64)| {
            let Mark { is_seen, spared, .. } = self.scratch.marks[symptom as usize];
            self.score.cost(is_seen, spared * self.score.spares(probability)) - self.score.cost(is_seen, spared)
        };
        self.score.of_fault(self.codes.problems[problem as usize].prior)
            + self.code(problem).iter().map(of_symptom).sum::<f64>()
    }

    /// The problems, other than those chosen, that can cause a seen one of these symptoms, each with its change.
    fn options(&mut self, symptoms: impl Iterator<Item = u32>) -> Vec<(u32, f64)> {
        self.scratch.listings += 1;
        let (listing, mut options) = (self.scratch.listings, Vec::<(u32, f64)>::with_capacity(128));
        self.chosen.iter().for_each(|&problem| self.scratch.listed[problem as usize] = (listing, u32::MAX));
        // Until the changes are worked out, each has the number of these symptoms that it causes.
        for symptom in symptoms {
            let Mark { is_seen, spared, .. } = self.scratch.marks[symptom as usize];
            for &problem in self.codes.candidates(symptom).iter().filter(|_| is_seen && spared > 0.0) {
                let listed = &mut self.scratch.listed[problem as usize];
                if listed.0 != listing {
                    *listed = (listing, options.len() as u32);
                    options.push((problem, 0.0));
                }
                options.get_mut(listed.1 as usize).into_iter().for_each(|(_, matched)| *matched += 1.0);
            }
        }
        for (problem, figure) in &mut options {
            *figure = match self.score {
                // With no other fault, all the seen symptoms have been counted, and the code need not be read.
                Score::Distance { lost, spurious, fault } if self.chosen.is_empty() => {
                    fault + lost * (f64::from(self.codes.sizes[*problem as usize]) - *figure) - spurious * *figure
                }
                _ => self.change(*problem),
            };
        }
        options
    }

    /// What could take the place of a fault, which has been removed. It is itself among them.
    fn rivals(&mut self, fault: u32) -> Vec<(u32, f64)> {
        let mut rivals = if self.chosen.is_empty() {
            self.options(self.seen.iter().copied())
        } else {
            self.options(self.code(fault).iter().map(|&(symptom, _)| symptom))
        };
        if rivals.iter().all(|&(rival, _)| rival != fault) {
            rivals.push((fault, self.change(fault)));
        }
        rivals
    }

    fn best(&self, options: &[(u32, f64)]) -> Option<(u32, f64)> {
        let least = options.iter().map(|&(_, change)| change).reduce(f64::min)?;
        let equals = options.iter().filter(|(_, change)| *change < least + TOLERANCE);
        equals.min_by_key(|&&(problem, _)| &self.codes.problems[problem as usize].node).copied()
    }

    /// A first fault is taken even if it only ties with none at all.
    fn is_worthwhile(&self, change: f64, without_null: bool) -> bool {
        if self.chosen.is_empty() { without_null || change < TOLERANCE } else { change < -TOLERANCE }
    }

    pub fn run(&mut self, most: usize, without_null: bool) {
        for _ in 0..MAX_ROUNDS {
            while self.chosen.len() < most {
                let options = self.options(self.seen.iter().copied());
                let Some((problem, _)) =
                    self.best(&options).filter(|&(_, change)| self.is_worthwhile(change, without_null))
                else {
                    break;
                };
                self.add(problem);
            }
            let mut is_settled = true;
            // A lone fault is already the best of all.
            for fault in if self.chosen.len() > 1 { self.chosen.clone() } else { Vec::new() } {
                self.remove(fault);
                let (own, rivals) = (self.change(fault), self.rivals(fault));
                let (problem, change) =
                    self.best(&rivals).filter(|&(_, change)| change < own - TOLERANCE).unwrap_or((fault, own));
                let stays = self.is_worthwhile(change, without_null);
                is_settled &= stays && problem == fault;
                stays.then(|| self.add(problem));
            }
            if is_settled {
                return;
            }
        }
    }

    /// The symptoms that would be left over if this problem were a fault too.
    fn unexplained(&self, with: Option<u32>) -> Vec<u32> {
        let code = with.map_or(&[][..], |problem| self.code(problem));
        let is_left = |&symptom: &u32| {
            self.scratch.marks[symptom as usize].causes == 0 && code.iter().all(|&(own, _)| own != symptom)
        };
        self.seen.iter().copied().filter(is_left).collect()
    }

    /// The cost of the chosen faults.
    fn total(&mut self) -> f64 {
        let faults = self.chosen.clone();
        self.choose(Vec::new());
        let nothing = self.seen.len() as f64 * self.score.cost(true, 1.0);
        faults.into_iter().fold(nothing, |total, fault| {
            let change = self.change(fault);
            self.add(fault);
            total + change
        })
    }

    /// For each fault, its `top` best readings and all that tie with them; then what is left over.
    pub fn verdicts(&mut self, top: usize, without_null: bool) -> Vec<Verdict> {
        let node = |problem: u32| &self.codes.problems[problem as usize].node;
        self.chosen.sort_by_key(|&fault| node(fault));
        let (total, faults) = (self.total(), self.chosen.clone());
        let mut rest = Verdict {
            problem: None,
            rank: 1,
            cost: total,
            certainty: None,
            tied: false,
            unexplained: self.unexplained(None),
        };
        let mut verdicts = Vec::<Verdict>::new();
        for &fault in &faults {
            self.remove(fault);
            let (own, mut rivals) = (self.change(fault), self.rivals(fault));
            let may_be_none = !(without_null && self.chosen.is_empty());
            let odds = |change: f64| (own - change).exp2();
            let changes = rivals.iter().map(|&(_, change)| change).chain(may_be_none.then_some(0.0));
            let all_odds = if let Score::Likelihood { .. } = self.score { changes.map(odds).sum() } else { 1.0 };
            if top == 1 {
                rivals.retain(|&(_, change)| change < own + TOLERANCE);
            }
            rivals.sort_by(|a, b| a.1.total_cmp(&b.1));
            let (ties_with_none, open) = (may_be_none && own.abs() < TOLERANCE, self.unexplained(None));
            let mut rank = 1;
            for equals in rivals.chunk_by_mut(|a, b| b.1 - a.1 < TOLERANCE) {
                equals.sort_by_key(|&(problem, _)| &self.codes.problems[problem as usize].node);
                for &(problem, change) in equals.iter().filter(|_| rank <= top) {
                    let (unexplained, size) = (self.unexplained(Some(problem)), self.code(problem).len());
                    let matched = self
                        .code(problem)
                        .iter()
                        .filter(|&&(symptom, _)| self.scratch.marks[symptom as usize].is_seen)
                        .count();
                    let certainty = match self.score {
                        Score::Distance { .. } => matched as f64 / size.max(matched + unexplained.len()) as f64,
                        Score::Likelihood { .. } => odds(change) / all_odds,
                    };
                    let (cost, tied) = (total - own + change, equals.len() > 1 || (rank == 1 && ties_with_none));
                    if verdicts.iter().all(|earlier| earlier.problem != Some(problem)) {
                        verdicts.push(Verdict {
                            problem: Some(problem),
                            rank,
                            cost,
                            certainty: Some(certainty),
                            tied,
                            unexplained,
                        });
                    }
                }
                rank += equals.len();
            }
            if ties_with_none {
                (rest.tied, rest.unexplained) = (true, open);
            }
            self.add(fault);
        }
        verdicts.extend((!rest.unexplained.is_empty()).then_some(rest));
        verdicts
    }
}
