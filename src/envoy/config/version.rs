//! Which version of Envoy has which feature.

use std::{fmt, str::FromStr};

/// The major and the minor number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub u32, pub u32);

impl Version {
    /// The newest whose fields are known here.
    pub const NEWEST: Self = Self(1, 40);
    /// From this one on, `prefix_rewrite` leaves alone a path that lacks the route's prefix.
    pub const SPARES_OTHER_STARTS: Self = Self(1, 40);
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut numbers = text.strip_prefix('v').unwrap_or(text).split('.');
        let mut number = || numbers.next()?.parse().ok();
        match (number(), number()) {
            (Some(major @ 1..), Some(minor)) => Ok(Self(major, minor)),
            _ => Err("expected a version of Envoy, such as 1.39 or 1.39.3"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::envoy) struct Feature {
    pub name: &'static str,
    pub since: Version,
    /// What an older Envoy does with it, and the way round.
    pub otherwise: &'static str,
}

const UNKNOWN_FIELD: &str = "refuses it in a file, and ignores it from a control plane";

impl Feature {
    pub const END_OF_STREAM: Self = Self::field("`apply_on_stream_done`", 33);
    pub const ADDEND: Self = Self::field("`hits_addend`", 33);
    pub const PER_ROUTE_LIST: Self = Self::field("`rate_limits` in a per-route config", 33);
    pub const DEFAULT_VALUE: Self = Self::field("`default_value` in this action", 37);
    pub const HEADER_OPTION: Self = Self::field("`x_ratelimit_option`", 38);
    pub const ADDRESS_MATCH: Self = Self::field("`remote_address_match`", 38);
    pub const CLUSTER_METADATA: Self = Self::field("this `source`", 38);
    pub const CONSTANT_LIMIT: Self = Self::field("`limit.rate_limit`", 39);
    pub const METADATA_NAMESPACE: Self = Self::field("`metadata_namespace`", 39);
    pub const RETRY_AFTER: Self = Self::field("`enable_retry_after_header`", 40);
    pub const METADATA_INDEX: Self = Self::field("`index`", 40);
    pub const REFUND: Self = Self {
        name: "`is_negative_hits`",
        since: Version(1, 38),
        otherwise: "refuses it in a file, and from a control plane sends a hit in its place",
    };
    pub const LIMIT_IN_FILTER: Self = Self {
        name: "`limit` in the filter's or a per-route config's `rate_limits`",
        since: Version(1, 39),
        otherwise: "refuses it; move the item to the route's own `rate_limits`",
    };
    pub const JWT_CLAIM: Self = Self {
        name: "the `jwt_claim` descriptor",
        since: Version(1, 40),
        otherwise: "refuses it; read the metadata of the `jwt_authn` filter",
    };
    pub const RESPONSE_ADDEND: Self = Self {
        name: "a response's header in `hits_addend`",
        since: Version(1, 40),
        otherwise: "drops the descriptor; copy the header with the `header_to_metadata` filter, \
            and read `%DYNAMIC_METADATA(namespace:key)%`",
    };

    const fn field(name: &'static str, minor: u32) -> Self {
        Self {
            name,
            since: Version(1, minor),
            otherwise: UNKNOWN_FIELD,
        }
    }
}
