//! A domain's `keys`: how the values of each key are read.

use std::{borrow::Cow, collections::BTreeMap, fmt, net::IpAddr};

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

    /// These options, and those of `other` that these do not set.
    fn or(self, other: Self) -> Self {
        Self {
            ipv4_prefix: self.ipv4_prefix.or(other.ipv4_prefix),
            ipv6_prefix: self.ipv6_prefix.or(other.ipv6_prefix),
            lowercase: self.lowercase || other.lowercase,
            uppercase: self.uppercase || other.uppercase,
            normalize_path: self.normalize_path || other.normalize_path,
            secret: self.secret || other.secret,
        }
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
        if self.normalize_path
            && let Cow::Owned(mut escaped) = path::escape(&value)
        {
            if self.lowercase {
                escaped.make_ascii_lowercase();
            }
            value = escaped.into();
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
        let (network, least_length) = match address::translated(network) {
            Some(client) if self.has_prefix() => (IpAddr::V4(client).into(), 0),
            _ if address::is_locally_translated(network) => (network, u8::MAX),
            _ => (network, range_length),
        };
        let length = self.prefix_for(network).unwrap_or(u8::MAX);
        address::spell(address::widen(network, length.max(least_length))).into()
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

/// Each entry of a call is compared with all of a domain's wildcards.
pub(super) const MOST_WILDCARDS: usize = 256;

/// The options of one domain's keys.
#[derive(Clone, Debug, Default)]
pub(crate) struct DomainKeys {
    options: HashMap<Box<str>, KeyOptions>,
    /// The names that hold a `*`, in the order in which they were stated.
    wildcards: Vec<Box<str>>,
}

/// By the name of their domain.
pub(super) type KeysByDomain = HashMap<String, DomainKeys>;

/// Envoy Gateway names a route, or a header that has matched, by an entry whose value is its key.
/// That holds nothing of a client's, and its dashboard selects by it.
pub(crate) fn is_marker(key: &str, value: &str) -> bool {
    key == value
}

impl DomainKeys {
    /// How an entry is read, or a rule's own value. Wildcards pass a marker by.
    pub fn get(&self, key: &str, value: &str) -> KeyOptions {
        let mut options = self.named(key);
        for wildcard in self.wildcards() {
            if glob::matches(wildcard, key) && !is_marker(key, value) {
                options = options.or(self.named(wildcard));
            }
        }
        options
    }

    fn named(&self, name: &str) -> KeyOptions {
        self.options.get(name).copied().unwrap_or_default()
    }

    fn wildcards(&self) -> impl Iterator<Item = &str> {
        self.wildcards
            .iter()
            .take(MOST_WILDCARDS)
            .map(AsRef::as_ref)
    }

    pub(super) fn has_too_many_wildcards(&self) -> bool {
        self.wildcards.len() > MOST_WILDCARDS
    }

    pub(super) fn entry(&mut self, name: &str) -> &mut KeyOptions {
        if name.contains('*') && !self.options.contains_key(name) {
            self.wildcards.push(name.into());
        }
        self.options.entry(name.into()).or_default()
    }

    /// Each key with its options in words, in the order of their names.
    pub(super) fn described(&self) -> BTreeMap<&str, String> {
        let options = self.options.iter();
        options
            .map(|(name, it)| (&**name, it.to_string()))
            .collect()
    }

    /// The names of the keys that are secret.
    pub(super) fn secrets(&self) -> impl Iterator<Item = &str> {
        let secrets = self.options.iter().filter(|(_, options)| options.secret);
        secrets.map(|(name, _)| &**name)
    }

    /// The ways in which a rule reads its entries: several, if its key holds a `*`. They are in order.
    pub(super) fn of_rule(&self, key: &str, value: &str) -> Vec<KeyOptions> {
        if !key.contains('*') || is_marker(key, value) {
            return vec![self.get(key, value)];
        }
        let names = self.options.keys().filter(|it| glob::overlap(key, it));
        let mut names = Vec::from_iter(names);
        names.sort_unstable();
        names.into_iter().map(|name| self.named(name)).collect()
    }

    /// Whether a rule's value, or a value that it takes, may be a secret.
    pub(super) fn hides(&self, key: &str, value: &str) -> bool {
        self.of_rule(key, value).iter().any(|it| it.secret)
    }
}
