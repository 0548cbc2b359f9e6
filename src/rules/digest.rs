//! A hash of what the rules say, by which replicas are compared.
//!
//! It leaves out what changes no verdict or stat: files, lines, comments, and the order of rules
//! where that decides nothing.

use serde_json::json;
use sha2::{Digest, Sha256};

use super::{Matcher, RuleNode, Rules};
use crate::model::hex;

/// It only has to tell apart the few sets of rules that one fleet runs.
const SHOWN_BYTES: usize = 6;

type NodeDigest = [u8; 32];

impl Rules {
    /// Its cost grows with the rules.
    pub(crate) fn digest(&self) -> String {
        let mut digests = vec![NodeDigest::default(); self.nodes.len()];
        // Children come after their parents.
        for (id, node) in self.nodes.iter().enumerate().rev() {
            let (mut in_order, mut in_any_order) = (Vec::new(), Vec::new());
            for child in &node.children {
                match self.node(*child).matcher {
                    Matcher::Wildcard | Matcher::WildcardKey | Matcher::Regex(_) => {
                        in_order.push(digests[child.0]);
                    }
                    _ => in_any_order.push(digests[child.0]),
                }
            }
            in_any_order.sort_unstable();
            digests[id] = Sha256::new_with_prefix(content_of(node))
                .chain_update(in_order.concat())
                .chain_update(in_any_order.concat())
                .finalize()
                .into();
        }
        let mut domains = Vec::from_iter(self.domains.values().map(|root| digests[root.0]));
        domains.sort_unstable();
        hex::encode(&Sha256::digest(domains.concat())[..SHOWN_BYTES])
    }
}

fn content_of(node: &RuleNode) -> String {
    let keys = node.keys.as_ref().filter(|_| node.parent.is_none());
    let content = json!([
        node.key,
        node.stated_value(),
        node.matcher.name(),
        node.effects(),
        [node.flags.detailed_metric, node.flags.value_to_metric],
        node.policy()
            .map(|it| Vec::from_iter(it.limits.iter().map(|limit| &limit.name))),
        node.leasing().map(|it| (&it.key, it.time)),
        node.metadata,
        keys.map(|keys| keys.described()),
    ]);
    content.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: &str = "rate_limit: {unit: day, requests_per_unit: 3}";

    fn digest(rules: &str) -> String {
        let text = format!("domain: d\n{}", rules.replace("LIMIT", LIMIT));
        Rules::from_yaml(&text).unwrap().digest()
    }

    #[test]
    fn layout_and_an_order_that_decides_nothing_leave_it_alone() {
        assert_eq!(
            digest("descriptors: [{key: a, LIMIT}, {key: b, value: x, LIMIT}]"),
            digest("# A comment.\ndescriptors:\n- {value: x, key: b, LIMIT}\n- {key: a, LIMIT}"),
        );
    }

    #[test]
    fn each_edit_changes_it() {
        let edits = [
            "descriptors: [{key: a, LIMIT}]",
            "descriptors: [{key: a}]",
            "descriptors: [{key: a, value: x, LIMIT}]",
            "descriptors: [{key: a, value: x, match: regex, LIMIT}]",
            "descriptors: [{key: a, shadow_mode: true, LIMIT}]",
            "descriptors: [{key: a, detailed_metric: true, LIMIT}]",
            "descriptors: [{key: a, metadata: {plan: free}, LIMIT}]",
            "descriptors: [{key: a, lease_key: id, LIMIT}]",
            "descriptors: [{key: a, descriptors: [{key: b, LIMIT}]}]",
            "descriptors: [{key: a, rate_limit: {unit: day, requests_per_unit: 4}}]",
            "descriptors: [{key: a, trial_limits: [{unit: day, requests_per_unit: 3}]}]",
            "descriptors: [{key: a, value: x*, LIMIT}, {key: a, value: '*y', LIMIT}]",
            "descriptors: [{key: a, value: '*y', LIMIT}, {key: a, value: x*, LIMIT}]",
            "descriptors: [{key: a, LIMIT}]\nkeys: {a: {lowercase: true}}",
        ];
        let digests = std::collections::BTreeSet::from(edits.map(digest));
        assert_eq!(digests.len(), edits.len());
    }
}
