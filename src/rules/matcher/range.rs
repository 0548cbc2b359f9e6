//! IPv4 and IPv6 ranges, where the longest prefix wins.

use std::{collections::BTreeSet, net::IpAddr};

use foldhash::HashMap;
use ipnet::IpNet;

use crate::rules::NodeId;

/// How many bits of an IPv4-mapped IPv6 address come before the IPv4 address.
const MAPPED_PREFIX: u8 = 96;

/// An IPv4-mapped address is the IPv4 address that it stands for.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    text.parse::<IpAddr>()
        .ok()
        .map(|address| address.to_canonical())
}

pub(super) fn parse(text: &str) -> Result<IpNet, String> {
    let range = text
        .parse::<IpNet>()
        .ok()
        .or_else(|| address(text).map(IpNet::from));
    let range = range
        .ok_or_else(|| {
            format!("`{text}` is not a CIDR range, such as 10.0.0.0/8 or 2001:db8::/32")
        })?
        .trunc();
    let unmapped = range
        .prefix_len()
        .checked_sub(MAPPED_PREFIX)
        .zip(Some(range.addr().to_canonical()).filter(IpAddr::is_ipv4));
    Ok(unmapped
        .and_then(|(length, address)| IpNet::new(address, length).ok())
        .unwrap_or(range))
}

/// A lookup costs one probe for each prefix length in use, however many ranges there are.
#[derive(Debug, Default)]
pub(super) struct Ranges {
    rules: HashMap<IpNet, NodeId>,
    lengths: BTreeSet<u8>,
}

impl Ranges {
    pub fn insert(&mut self, range: IpNet, id: NodeId) -> Option<NodeId> {
        self.lengths.insert(range.prefix_len());
        Some(*self.rules.entry(range).or_insert(id)).filter(|kept| *kept != id)
    }

    pub fn find(&self, text: &str) -> Option<NodeId> {
        let address = address(text)?;
        self.lengths.iter().rev().find_map(|length| {
            self.rules
                .get(&IpNet::new(address, *length).ok()?.trunc())
                .copied()
        })
    }
}
