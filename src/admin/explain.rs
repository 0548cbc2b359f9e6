//! Shows how a request is matched, without touching a counter.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    limiter::{Limiter, Match, Planner, Purpose, Row, exceptions::Listed},
    model::{Descriptor, Micros, Request, text::on_one_line},
    rules::{NodeId, Rules, secret},
    store::Charge,
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Explanation {
    domain: String,
    pub descriptors: Vec<Explained>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Explained {
    /// As it is matched.
    descriptor: String,
    /// As it came, if that differs. Secrets are hashed in both.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sent: Option<String>,
    /// How the domain's `keys` read its entries.
    keys: Vec<String>,
    walk: Vec<Level>,
    /// The rule that the descriptor reached, whether or not it is replaced.
    rule: Option<Rule>,
    /// The limits that count it.
    limits: Vec<String>,
    /// Whether an override has set the size of the rule's limit.
    resized: bool,
    replaces: Vec<Rule>,
    replaced_by: Vec<Rule>,
    counter: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trial: Option<Trial>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    exception: Option<Listed>,
    /// Why there is no limit.
    reasons: Vec<String>,
}

/// The trial limits that count a descriptor.
#[derive(Serialize, Deserialize)]
struct Trial {
    limits: Vec<String>,
    counter: String,
}

#[derive(Serialize, Deserialize)]
struct Level {
    entry: String,
    matched: Option<Matched>,
}

#[derive(Serialize, Deserialize)]
struct Matched {
    rule: String,
    by: String,
    source: String,
}

#[derive(Serialize, Deserialize)]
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
    now: Micros,
    /// The distinct rules that the request reached.
    reached: Vec<NodeId>,
}

pub(crate) fn explain(planner: &Planner, stated: &Request) -> Explanation {
    let plan = planner.plan(stated, Purpose::Explain);
    let (rules, request) = (planner.rules, &*plan.request);
    let mut reached: Vec<_> = plan.rows.iter().filter_map(|row| row.found.rule).collect();
    reached.sort_unstable();
    reached.dedup();
    let explainer = Explainer {
        rules,
        request,
        root: rules.domain(&request.domain),
        now: planner.clock.now(),
        reached,
    };
    let mut descriptors = Vec::new();
    let mut trial_rows = plan.trial_rows.iter();
    let rows = request.descriptors.iter().zip(&plan.rows);
    for ((descriptor, row), stated) in rows.zip(&stated.descriptors) {
        let trial = trial_rows.next().and_then(Row::charge);
        descriptors.push(explainer.descriptor(stated, descriptor, row, trial));
    }
    Explanation {
        domain: request.domain.clone(),
        descriptors,
    }
}

/// A sentence for each descriptor that meets no limit.
pub(crate) fn why_unlimited(limiter: &Limiter, request: &Request) -> Vec<String> {
    let Ok((active, plan)) = limiter.plan(request, Purpose::Usage) else {
        return Vec::new();
    };
    let rows = plan.request.descriptors.iter().zip(&plan.rows);
    let unlimited = rows.filter(|(_, row)| row.part.is_none() && !row.found.unlimited);
    let sentence = |(descriptor, _): (&Descriptor, _)| {
        let reasons = active
            .rules
            .why_no_limit(&request.domain, &descriptor.entries);
        format!("`{descriptor}` reaches no limit: {}", reasons.join("; "))
    };
    unlimited.map(sentence).collect()
}

impl Explained {
    pub fn as_sent(&self) -> &str {
        self.sent.as_deref().unwrap_or(&self.descriptor)
    }
}

impl Explainer<'_> {
    fn descriptor(
        &self,
        stated: &Descriptor,
        descriptor: &Descriptor,
        row: &Row,
        trial: Option<&Charge>,
    ) -> Explained {
        let (found, charge) = (&row.found, row.charge());
        let key_of = |charge: &Charge| String::from_utf8_lossy(charge.key()).into_owned();
        let limits = charge.iter().flat_map(|charge| &charge.policy.limits);
        Explained {
            descriptor: descriptor.to_string(),
            sent: Some(self.without_secrets(stated, descriptor))
                .filter(|it| it.entries != descriptor.entries)
                .map(|it| it.to_string()),
            exception: row.exception.as_ref().map(|it| it.listed(self.now)),
            keys: self.key_options(descriptor),
            walk: self.walk(descriptor, found),
            rule: found.rule.map(|id| self.rule(id)),
            limits: limits.map(ToString::to_string).collect(),
            resized: found.rule.is_some() && descriptor.limit.is_some_and(|it| it.unit.is_some()),
            replaces: self.related(found, |own, other| self.replaces(own, other)),
            replaced_by: self.related(found, |own, other| self.replaces(other, own)),
            counter: charge.map(key_of),
            trial: trial.map(|charge| Trial {
                limits: charge
                    .policy
                    .limits
                    .iter()
                    .map(ToString::to_string)
                    .collect(),
                counter: key_of(charge),
            }),
            reasons: self.reasons(descriptor, found),
        }
    }

    /// `prepared` has the hashes, but for that of a lease's name.
    fn without_secrets(&self, stated: &Descriptor, prepared: &Descriptor) -> Descriptor {
        let mut shown = stated.clone();
        for (position, entry) in shown.entries.iter_mut().enumerate() {
            if self.rules.is_secret(&self.request.domain, entry) {
                let hashed = prepared.entries.get(position).map(|it| it.value.clone());
                entry.value = hashed.unwrap_or_else(|| secret::hash(&entry.value));
            }
        }
        shown
    }

    fn key_options(&self, descriptor: &Descriptor) -> Vec<String> {
        let Some(root) = self.root else {
            return Vec::new();
        };
        let root = self.rules.node(root);
        let entries = descriptor.entries.iter();
        entries
            .filter_map(|it| root.describe_key(&it.key, &it.value))
            .collect()
    }

    /// The entries that matched, and the first that did not.
    fn walk(&self, descriptor: &Descriptor, found: &Match) -> Vec<Level> {
        let mut levels = Vec::new();
        if self.root.is_none() || found.is_override() {
            return levels;
        }
        let tried = descriptor.entries.iter().take(found.trail.len() + 1);
        for (position, entry) in tried.enumerate() {
            let node = found.trail.get(position).map(|id| self.rules.node(*id));
            levels.push(Level {
                entry: entry.to_string(),
                matched: node.map(|node| Matched {
                    rule: node.label(),
                    by: node.matcher.name().into(),
                    source: node.place.short(),
                }),
            });
        }
        levels
    }

    fn reasons(&self, descriptor: &Descriptor, found: &Match) -> Vec<String> {
        if found.policy.is_some() || found.unlimited {
            Vec::new()
        } else if found.rule.is_some() {
            vec!["the rule is replaced, so this descriptor is not counted".into()]
        } else {
            self.rules
                .why_no_limit(&self.request.domain, &descriptor.entries)
        }
    }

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
        let mut replaced = self.rules.node(winner).replaces.iter();
        loser.policy().is_some() && replaced.any(|(_, name)| loser.names().any(|own| own == name))
    }

    /// The request's rules that stand in a relation to this descriptor's.
    fn related(&self, found: &Match, relation: impl Fn(NodeId, NodeId) -> bool) -> Vec<Rule> {
        let Some(own) = found.rule else {
            return Vec::new();
        };
        let others = self.reached.iter().filter(|other| relation(own, **other));
        others.map(|id| self.rule(*id)).collect()
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, explained) in self.descriptors.iter().enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            let heading = format!("{} in domain {}", explained.descriptor, self.domain);
            writeln!(f, "{}", on_one_line(&heading))?;
            write!(f, "{explained}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, text: &dyn fmt::Display| {
            writeln!(f, "  {label:<13}{}", on_one_line(&text.to_string()))
        };
        for options in &self.keys {
            line("keys", options)?;
        }
        for (index, level) in self.walk.iter().enumerate() {
            line(&format!("level {}", index + 1), level)?;
        }
        if let Some(rule) = &self.rule {
            line("rule", rule)?;
        } else if self.exception.is_none() {
            for limit in &self.limits {
                line("override", limit)?;
            }
        }
        for limit in self.limits.iter().filter(|_| self.resized) {
            line("resized to", limit)?;
        }
        if let Some(exception) = &self.exception {
            line("exception", &exception.summary())?;
        }
        for rule in &self.replaces {
            line("replaces", rule)?;
        }
        for rule in &self.replaced_by {
            line("replaced by", rule)?;
        }
        if let Some(key) = &self.counter {
            line("counter", key)?;
        }
        if let Some(Trial { limits, counter }) = &self.trial {
            let limits = limits.join("; ");
            line(
                "trial",
                &format_args!("{limits}; not enforced, and counted in {counter}"),
            )?;
        }
        for reason in &self.reasons {
            line("no limit", reason)?;
        }
        Ok(())
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry = &self.entry;
        match &self.matched {
            Some(Matched { rule, by, source }) => {
                write!(f, "{entry} matches {rule} ({by}, {source})")
            }
            None => write!(f, "{entry} matches nothing"),
        }
    }
}
