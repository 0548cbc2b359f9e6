//! Rules in words.

use super::{Action, NodeId, RuleNode, Rules, tree::joined};
use crate::{
    algorithm::Leasing,
    model::{duration::Compact, text::counted},
};

impl RuleNode {
    /// What the rule does.
    pub fn describe(&self) -> String {
        if !self.is_limited() {
            return "no limit".into();
        }
        let mut parts = self.effects();
        for place in &self.overlaid_by {
            parts.push(format!("changed by {}", place.short()));
        }
        parts.join("; ")
    }

    /// They name no file.
    pub(super) fn effects(&self) -> Vec<String> {
        let mut parts = Vec::new();
        match &self.action {
            Action::Nothing => parts.push("no limit".to_owned()),
            Action::Unlimited { .. } => parts.push("unlimited".to_owned()),
            Action::Limit(policy) => {
                parts.extend(policy.limits.iter().map(ToString::to_string));
                if let Some(Leasing { key, time }) = &policy.leasing {
                    parts.push(format!("leased by `{key}` for {}", Compact(*time)));
                }
                if let Some(interval) = policy.sync_interval {
                    parts.push(format!("synced every {interval:?}"));
                }
            }
        }
        for name in self.names() {
            parts.push(format!("named {name}"));
        }
        for (_, name) in &self.replaces {
            parts.push(format!("replaces {name}"));
        }
        let flags = [
            ("shadow_mode", self.flags.shadow_mode),
            ("quota_mode", self.flags.quota_mode),
            ("resizable", self.flags.resizable),
            ("share_threshold", self.flags.share_threshold),
        ];
        for (name, is_set) in flags {
            if is_set {
                parts.push(name.to_owned());
            }
        }
        for limit in self.trial.iter().flat_map(|it| &it.limits) {
            parts.push(format!("on trial: {limit}"));
        }
        parts
    }

    /// How its domain reads a key, as in "`email` is read with lowercase". `None` if plainly.
    pub fn describe_key(&self, key: &str, value: &str) -> Option<String> {
        let options = self.key_options(key, value).to_string();
        (!options.is_empty()).then(|| format!("`{key}` is read with {options}"))
    }
}

impl Rules {
    /// "3 rules in 1 domain".
    pub(crate) fn summary(&self) -> String {
        let rules = counted(self.limited().count() as u64, "rule");
        let domains = counted(self.domains.len() as u64, "domain");
        format!("{rules} in {domains}")
    }

    /// What a rule does, and how the keys on its path are read.
    pub(crate) fn describe(&self, id: NodeId) -> String {
        let mut parts = vec![self.node(id).describe()];
        for node in &self.lineage(id)[1..] {
            parts.extend(node.describe_key(&node.key, node.stated_value()));
        }
        parts.join("; ")
    }

    /// The rule's path as people read it: `plan=free,user`.
    pub(crate) fn label(&self, id: NodeId) -> String {
        let lineage = self.lineage(id);
        let labels: Vec<_> = lineage[1..].iter().map(|node| node.label()).collect();
        labels.join(",")
    }

    /// The rule's path as the reference prints it: `shop.plan_free.user`.
    pub(crate) fn dotted_path(&self, id: NodeId) -> String {
        let segment = |node: &RuleNode| joined(&node.key, '_', &node.value);
        let segments: Vec<_> = self.lineage(id).into_iter().map(segment).collect();
        segments.join(".")
    }
}
