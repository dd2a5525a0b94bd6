//! The grammar of `create model` and of `diagnose ( … )`.

use super::Parser;
use crate::epl::Result;
use crate::epl::ast::{Call, ClassEvent, ClassRule, Diagnose, Model};

impl Parser<'_> {
    fn named_call(&mut self) -> Result<Call> {
        let name = self.name()?;
        self.call(None, name)
    }

    /// What follows the words `create model`.
    pub(super) fn model(&mut self) -> Result<Model> {
        let name = self.name()?;
        if let Some(edges) = self.after("edges", Self::named_call)? {
            let problems = self.after("problems", Self::named_call)?;
            return Ok(Model::Edges { name, edges, problems, symptoms: self.after("symptoms", Self::named_call)? });
        }
        let Some(objects) = self.after("objects", Self::named_call)? else {
            return Err(self.expected("`edges` or `objects`"));
        };
        let relations = self.after("relations", Self::named_call)?;
        self.expect("rules")?;
        Ok(Model::Classes { name, objects, relations, rules: self.parenthesised(Self::class_rule)? })
    }

    fn class_event(&mut self) -> Result<ClassEvent> {
        let class = self.name()?;
        self.expect(".")?;
        Ok(ClassEvent { class, name: self.name()? })
    }

    fn class_rule(&mut self) -> Result<ClassRule> {
        if !self.is(1, ".") {
            return if self.eat("class") {
                let class = self.name()?;
                self.expect("extends")?;
                Ok(ClassRule::Extends(class, self.name()?))
            } else if self.eat("problem") {
                Ok(ClassRule::Problem(self.class_event()?, self.after("prior", Self::unary)?))
            } else if self.eat("symptom") {
                self.class_event().map(ClassRule::Symptom)
            } else {
                Err(self.expected("`class`, `problem`, `symptom` or a rule such as `Router.Down causes Port.Down`"))
            };
        }
        let cause = self.class_event()?;
        self.expect("causes")?;
        let effect = self.class_event()?;
        let relation = |p: &mut Self| Ok((p.is_name(1) && !p.is(1, "probability") && p.eat("reverse"), p.name()?));
        let via = self.after("via", relation)?;
        Ok(ClassRule::Causes { cause, effect, via, probability: self.after("probability", Self::unary)? })
    }

    /// `diagnose` is not reserved: without a parenthesis after it, it is an alias.
    pub(super) fn sees_diagnose(&self) -> bool {
        self.is(0, "diagnose") && self.is(1, "(")
    }

    pub(super) fn diagnose(&mut self) -> Result<Diagnose> {
        let start = self.span();
        self.expect_all(&["diagnose", "(", "using"])?;
        let model = self.name()?;
        self.expect("symptom")?;
        let symptom = self.parenthesised(Self::expression)?;
        let (score, faults, top, settle) = Default::default();
        let mut clause = Diagnose { span: start, model, symptom, score, faults, top, settle, without_null: false };
        loop {
            if clause.score.is_none() && self.eat("score") {
                clause.score = Some(self.named_call()?);
            } else if clause.faults.is_none() && self.eat("faults") {
                clause.faults = Some(self.unary()?);
            } else if clause.top.is_none() && self.eat("top") {
                clause.top = Some(self.unary()?);
            } else if clause.settle.is_none() && self.eat("settle") {
                clause.settle = Some(self.unary()?);
            } else if self.eat_all(&["without", "null"]) {
                clause.without_null = true;
            } else {
                self.expect(")")?;
                return Ok(Diagnose { span: self.since(start), ..clause });
            }
        }
    }
}
