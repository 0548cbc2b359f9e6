//! A domain's `keys`: how the values of each key are read.

use std::{borrow::Cow, fmt};

use foldhash::HashMap;
use ipnet::IpNet;

use super::matcher::{address, glob, path};

/// How the values of one key are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyOptions {
    pub ipv4_prefix: Option<u8>,
    pub ipv6_prefix: Option<u8>,
    pub lowercase: bool,
    /// Only for a catalog's methods.
    pub uppercase: bool,
    pub normalize_path: bool,
    pub secret: bool,
}

impl KeyOptions {
    pub fn has_prefix(self) -> bool {
        self.ipv4_prefix.is_some() || self.ipv6_prefix.is_some()
    }

    /// The spelling of a value that is matched. Normalizing it again changes nothing.
    pub fn normalize(self, value: &str) -> Cow<'_, str> {
        let mut value = Cow::Borrowed(value);
        if self.normalize_path {
            value = path::normalize(&value).into();
        }
        if self.lowercase {
            let lower = value.to_lowercase();
            // A sigma has another form at a word's end, and a wildcard may end a word too soon.
            let has_final_sigma = lower.contains('ς');
            value = if has_final_sigma {
                lower.replace('ς', "σ")
            } else {
                lower
            }
            .into();
        }
        if self.uppercase && value.contains(|c: char| c.is_ascii_lowercase()) {
            value = value.to_ascii_uppercase().into();
        }
        if self.has_prefix()
            && let Some(network) = address::parse(&value)
        {
            value = address::spell(network).into();
        }
        value
    }

    /// The value, or under a prefix the network that an address is in.
    pub fn network(self, value: &str) -> Cow<'_, str> {
        if self.has_prefix() {
            self.network_within(value, 0)
        } else {
            value.into()
        }
    }

    /// The network that an address is counted in, under a rule for a range of this prefix length.
    pub fn network_within(self, value: &str, range_length: u8) -> Cow<'_, str> {
        let Some(network) = address::parse(value) else {
            return value.into();
        };
        let length = self
            .prefix_for(network)
            .unwrap_or(u8::MAX)
            .max(range_length);
        address::spell(address::widen(network, length)).into()
    }

    /// The prefix length, if the value is a network that holds several of that length.
    pub fn prefix_dividing(self, value: &str) -> Option<u8> {
        let network = address::parse(value)?;
        let length = self.prefix_for(network)?;
        (network.prefix_len() < length).then_some(length)
    }

    fn prefix_for(self, network: IpNet) -> Option<u8> {
        if network.addr().is_ipv4() {
            self.ipv4_prefix
        } else {
            self.ipv6_prefix
        }
    }
}

/// The options as a rule file names them, or nothing if there are none.
impl fmt::Display for KeyOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        if let Some(length) = self.ipv4_prefix {
            parts.push(format!("ipv4_prefix {length}"));
        }
        if let Some(length) = self.ipv6_prefix {
            parts.push(format!("ipv6_prefix {length}"));
        }
        let flags = [
            ("normalize_path", self.normalize_path),
            ("lowercase", self.lowercase),
            ("secret", self.secret),
        ];
        for (name, is_set) in flags {
            if is_set {
                parts.push(name.to_owned());
            }
        }
        f.write_str(&parts.join(", "))
    }
}

/// The options of one domain's keys.
#[derive(Clone, Debug, Default)]
pub(crate) struct DomainKeys {
    options: HashMap<Box<str>, KeyOptions>,
}

/// By the name of their domain.
pub(super) type KeysByDomain = HashMap<String, DomainKeys>;

impl DomainKeys {
    pub fn get(&self, key: &str) -> KeyOptions {
        self.options.get(key).copied().unwrap_or_default()
    }

    pub(super) fn entry(&mut self, key: &str) -> &mut KeyOptions {
        self.options.entry(key.into()).or_default()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, KeyOptions)> {
        self.options.iter().map(|(key, options)| (&**key, *options))
    }

    /// The keys that a rule's key, which may hold a `*`, stands for. They are in order.
    pub(super) fn matching(&self, rule_key: &str) -> Vec<(&str, KeyOptions)> {
        let mut matching: Vec<_> = self
            .iter()
            .filter(|(key, _)| glob::matches(rule_key, key))
            .collect();
        matching.sort_unstable_by_key(|(key, _)| *key);
        matching
    }

    /// Whether the value of a rule with this key may be a secret.
    pub(super) fn hides(&self, rule_key: &str) -> bool {
        if !rule_key.contains('*') {
            return self.get(rule_key).secret;
        }
        let matching = self.matching(rule_key);
        matching.iter().any(|(_, options)| options.secret)
    }
}
