//! Shows how a request is matched, without touching a counter.

use std::fmt;

use serde::Serialize;

use super::{
    Options,
    key::Keys,
    matching::{self, Match},
};
use crate::{
    algorithm::Micros,
    descriptor::Descriptor,
    request::Request,
    rules::{NodeId, Rules},
};

#[derive(Serialize)]
pub(crate) struct Explanation {
    domain: String,
    descriptors: Vec<Explained>,
}

#[derive(Serialize)]
struct Explained {
    descriptor: String,
    walk: Vec<Step>,
    /// The rule that the descriptor reached, whether or not it is replaced.
    rule: Option<Rule>,
    /// The limits that count it.
    limits: Vec<String>,
    replaces: Vec<Rule>,
    replaced_by: Vec<Rule>,
    counter: Option<String>,
    /// Why there is no limit.
    reasons: Vec<String>,
}

#[derive(Serialize)]
struct Step {
    entry: String,
    matched: Option<Matched>,
}

#[derive(Serialize)]
struct Matched {
    rule: String,
    by: &'static str,
    source: String,
}

#[derive(Serialize)]
struct Rule {
    rule: String,
    source: String,
    summary: String,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}): {}", self.rule, self.source, self.summary)
    }
}

struct Explainer<'a> {
    rules: &'a Rules,
    request: &'a Request,
    root: Option<NodeId>,
    /// The distinct rules that the request reached.
    reached: Vec<NodeId>,
    keys: Keys<'a>,
}

pub(crate) fn explain(
    rules: &Rules,
    options: &Options,
    request: &Request,
    now: Micros,
) -> Explanation {
    let root = rules.domain(&request.domain);
    let mut matches = matching::match_all(rules, root, request);
    matching::drop_replaced(rules, &mut matches);
    let mut reached: Vec<_> = matches.iter().filter_map(|found| found.rule).collect();
    reached.sort_unstable();
    reached.dedup();
    let mut explainer = Explainer {
        rules,
        request,
        root,
        reached,
        keys: Keys::new(options, rules, &request.domain, now),
    };
    let descriptors = request
        .descriptors
        .iter()
        .zip(&matches)
        .map(|(descriptor, found)| explainer.descriptor(descriptor, found));
    Explanation {
        domain: request.domain.clone(),
        descriptors: descriptors.collect(),
    }
}

impl Explainer<'_> {
    fn rule(&self, id: NodeId) -> Rule {
        let node = self.rules.node(id);
        Rule {
            rule: self.rules.label(id),
            source: node.place.short(),
            summary: node.describe(),
        }
    }

    fn replaces(&self, winner: NodeId, loser: NodeId) -> bool {
        let loser = self.rules.node(loser);
        loser.policy().is_some()
            && self
                .rules
                .node(winner)
                .replaces
                .iter()
                .any(|(_, name)| loser.names().any(|own| own == name))
    }

    fn related(&self, found: &Match, relation: impl Fn(NodeId, NodeId) -> bool) -> Vec<Rule> {
        let others = self
            .reached
            .iter()
            .copied()
            .filter(|other| found.rule.is_some_and(|own| relation(own, *other)));
        others.map(|id| self.rule(id)).collect()
    }

    fn descriptor(&mut self, descriptor: &Descriptor, found: &Match) -> Explained {
        let step = |(position, entry): (usize, &crate::descriptor::Entry)| Step {
            entry: entry.to_string(),
            matched: found
                .trail
                .get(position)
                .map(|id| self.rules.node(*id))
                .map(|node| Matched {
                    rule: node.label(),
                    by: node.matcher.name(),
                    source: node.place.short(),
                }),
        };
        let is_override = found.rule.is_none() && found.policy.is_some();
        let walked = if self.root.is_none() || is_override {
            0
        } else {
            found.trail.len() + 1
        };
        let reasons = match self.root {
            None => vec![self.rules.why_no_domain(&self.request.domain)],
            Some(root) if found.rule.is_none() && !is_override => {
                self.rules
                    .why_no_limit(root, &descriptor.entries, &found.trail)
            }
            Some(_) if found.policy.is_none() && !found.unlimited => {
                vec!["the rule is replaced, so this descriptor is not counted".into()]
            }
            Some(_) => Vec::new(),
        };
        Explained {
            descriptor: descriptor.to_string(),
            walk: descriptor
                .entries
                .iter()
                .enumerate()
                .take(walked)
                .map(step)
                .collect(),
            rule: found.rule.map(|id| self.rule(id)),
            limits: found
                .policy
                .iter()
                .flat_map(|policy| &policy.limits)
                .map(ToString::to_string)
                .collect(),
            replaces: self.related(found, |own, other| self.replaces(own, other)),
            replaced_by: self.related(found, |own, other| self.replaces(other, own)),
            counter: found.policy.as_ref().map(|policy| {
                String::from_utf8_lossy(&self.keys.next(descriptor, found, policy)).into_owned()
            }),
            reasons,
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, explained) in self.descriptors.iter().enumerate() {
            writeln!(
                f,
                "{}{} in domain {}",
                if index == 0 { "" } else { "\n" },
                explained.descriptor,
                self.domain
            )?;
            let mut line =
                |label: &str, text: &dyn fmt::Display| writeln!(f, "  {label:<13}{text}");
            for (depth, Step { entry, matched }) in explained.walk.iter().enumerate() {
                let outcome = matched
                    .as_ref()
                    .map_or("nothing".into(), |Matched { rule, by, source }| {
                        format!("{rule} ({by}, {source})")
                    });
                line(
                    &format!("level {}", depth + 1),
                    &format_args!("{entry} matches {outcome}"),
                )?;
            }
            match &explained.rule {
                Some(rule) => line("rule", rule)?,
                None => explained
                    .limits
                    .iter()
                    .try_for_each(|limit| line("override", limit))?,
            }
            explained
                .replaces
                .iter()
                .try_for_each(|rule| line("replaces", rule))?;
            explained
                .replaced_by
                .iter()
                .try_for_each(|rule| line("replaced by", rule))?;
            explained
                .counter
                .iter()
                .try_for_each(|key| line("counter", key))?;
            explained
                .reasons
                .iter()
                .try_for_each(|reason| line("no limit", reason))?;
        }
        Ok(())
    }
}
