//! IPv4 and IPv6 ranges, where the longest prefix wins.

use std::collections::BTreeSet;

use foldhash::HashMap;
use ipnet::IpNet;

use super::address;
use crate::rules::NodeId;

/// A lookup costs one probe for each prefix length in use, however many ranges there are.
#[derive(Debug, Default)]
pub(super) struct Ranges {
    rules: HashMap<IpNet, NodeId>,
    lengths: BTreeSet<u8>,
}

impl Ranges {
    /// Returns the rule that has the range: this one, unless an earlier one does.
    pub fn insert(&mut self, range: IpNet, id: NodeId) -> NodeId {
        self.lengths.insert(range.prefix_len());
        *self.rules.entry(range).or_insert(id)
    }

    /// The narrowest range that holds all of an address or a network.
    pub fn find(&self, text: &str) -> Option<NodeId> {
        let network = address::parse(text)?;
        let mut lengths = self.lengths.range(..=network.prefix_len()).rev();
        lengths.find_map(|length| self.rules.get(&address::widen(network, *length)).copied())
    }
}
