//! Finds out what answers at an address: Redis itself, or a proxy, which is configured alike.
//!
//! It asks on a connection of its own, since twemproxy hangs up on a command that it lacks. From
//! Redis 7, every ACL user may run HELLO and RESET.

use std::time::Duration;

use super::{
    connect::{Connector, call},
    resp::{self, Commands, Reply},
};
use crate::{
    net::Address,
    store::node::{Fault, Wire},
};

/// twemproxy hangs up on a key that does not fit one of its buffers, less their header.
const BUFFER_HEADER: usize = 49;
const SMALLEST_BUFFER_BITS: u32 = 9;
const DEFAULT_BUFFER_BITS: u32 = 14;
const LARGEST_BUFFER_BITS: u32 = 20;
/// A hashed key must itself be left alone.
const SHORTEST_KEY_LIMIT: usize = 250;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ServerKind {
    /// An older Redis, an imitation, or a proxy that does not say so.
    #[default]
    Unknown,
    Proxy,
    Standalone,
    ClusterNode,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Identity {
    pub kind: ServerKind,
    /// Whether EXPIRE takes NX and GT.
    pub extends_expiries: bool,
    pub is_replica: Option<bool>,
    pub longest_key: Option<usize>,
}

impl Identity {
    pub async fn find(
        connector: &Connector,
        address: &Address,
        reply_timeout: Duration,
        key_prefix: &str,
    ) -> Result<Self, Fault> {
        let (mut wire, _) = connector.connect(address, reply_timeout).await?;
        match Self::ask(&mut wire).await {
            Ok(identity) => Ok(identity),
            Err(fault) if fault.is_hang_up() => {
                let (mut wire, _) = connector.connect(address, reply_timeout).await?;
                Ok(Self {
                    kind: ServerKind::Proxy,
                    longest_key: Some(longest_key(&mut wire, key_prefix).await),
                    ..Self::default()
                })
            }
            Err(_) => Ok(Self::default()),
        }
    }

    async fn ask(wire: &mut Wire) -> Result<Self, Fault> {
        // A proxy may answer HELLO as Redis does, or pass it on. But it shares its connections
        // among clients, and so has no RESET.
        let mut commands = Commands::new(&mut wire.out);
        commands.start("HELLO", 1).number(2);
        commands.start("RESET", 0);
        match &wire.exchange(2, resp::parse).await?[..] {
            [hello, reset] => Ok(Self::from_answers(hello, reset.text() == Some("RESET"))),
            _ => Err(Fault::Garbled),
        }
    }

    fn from_answers(hello: &Reply, has_reset: bool) -> Self {
        let field = |name: &str| {
            let (pairs, _) = hello.items().as_chunks();
            let [_, value] = pairs.iter().find(|[key, _]| key.text() == Some(name))?;
            value.text()
        };
        let server = field("server").unwrap_or_default();
        let is_redis = has_reset && matches!(server, "redis" | "valkey");
        let is_envoy = hello
            .error()
            .is_some_and(|words| words.starts_with("unsupported command"));
        let kind = match field("mode") {
            _ if is_envoy || server.contains("proxy") => ServerKind::Proxy,
            Some("standalone") if is_redis => ServerKind::Standalone,
            Some("cluster") if is_redis => ServerKind::ClusterNode,
            _ => ServerKind::Unknown,
        };
        let major = field("version").and_then(|version| version.split('.').next()?.parse().ok());
        Self {
            kind,
            extends_expiries: is_redis && major.is_some_and(|major: u32| major >= 7),
            is_replica: field("role").map(|role| role != "master"),
            longest_key: None,
        }
    }

    /// Only keys that are sure to be refused are hashed, so that all replicas agree on each.
    pub fn note_refused_key(&mut self, length: usize) {
        let fitting = length.saturating_sub(1).max(SHORTEST_KEY_LIMIT);
        self.longest_key = Some(self.longest_key.map_or(fitting, |it| it.min(fitting)));
    }

    /// Whether one server holds every key that the connection carries.
    pub fn is_one_server(self) -> bool {
        matches!(self.kind, ServerKind::Standalone | ServerKind::ClusterNode)
    }
}

/// Tries a key for each size of buffer, until the proxy hangs up.
async fn longest_key(wire: &mut Wire, key_prefix: &str) -> usize {
    let fitting = |bits: u32| (1 << bits) - BUFFER_HEADER;
    for bits in SMALLEST_BUFFER_BITS..=LARGEST_BUFFER_BITS {
        let mut key = format!("{key_prefix}headgate_probe");
        key += &"_".repeat(fitting(bits).saturating_sub(key.len()));
        match call(wire, "EXPIRE", &[&key, "0"]).await {
            Ok(_) => {}
            Err(fault) if fault.is_hang_up() && bits > SMALLEST_BUFFER_BITS => {
                return fitting(bits - 1);
            }
            Err(_) => return fitting(DEFAULT_BUFFER_BITS),
        }
    }
    fitting(LARGEST_BUFFER_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(server: &str, version: &str, mode: &str, has_reset: bool) -> (ServerKind, bool) {
        let words = ["server", server, "version", version, "mode", mode];
        let hello = Reply::Array(words.map(|word| Reply::Text(word.as_bytes().into())).into());
        let identity = Identity::from_answers(&hello, has_reset);
        (identity.kind, identity.extends_expiries)
    }

    #[test]
    fn only_a_server_that_names_itself_and_has_reset_is_trusted() {
        assert_eq!(
            identity("redis", "7.0.15", "standalone", true),
            (ServerKind::Standalone, true)
        );
        assert_eq!(
            identity("redis", "6.2.6", "standalone", true),
            (ServerKind::Standalone, false)
        );
        assert_eq!(
            identity("valkey", "10.0.0", "cluster", true),
            (ServerKind::ClusterNode, true)
        );
        assert_eq!(
            identity("redis", "7.0.15", "standalone", false),
            (ServerKind::Unknown, false)
        );
        assert_eq!(
            identity("envoy-redis-proxy", "6.0.0", "standalone", false).0,
            ServerKind::Proxy
        );
    }
}
