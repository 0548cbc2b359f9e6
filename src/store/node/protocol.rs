//! What a kind of store supplies, so that a node can drive it.

use super::{Batch, Class, Fault, Parsed, Wire};
use crate::{
    net::Address,
    store::{Charge, Scope, health::Needs},
    telemetry::throttled,
};

/// What the replies to a pipeline call for.
#[derive(Default)]
pub(in crate::store) struct FollowUp {
    pub probe: bool,
    /// The node turns all writes away, in these words.
    pub refusal: Option<String>,
}

/// What a probe found.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::store) enum Finding {
    Working,
    /// Calls may still be tried on it.
    Failing(String),
    /// Only a new connection can help.
    Unusable(String),
}

impl Finding {
    /// Judges a node by the first error, if any, on each of its probe keys. One key that works is
    /// enough: the others may be on a proxy's shard that is down.
    pub fn of_keys<'a>(errors: impl Iterator<Item = Option<(Class, &'a str)>>) -> Self {
        let mut any_works = false;
        let mut failure = None;
        for error in errors {
            match error {
                None => any_works = true,
                // Another node's key, or one that the user may not touch, says nothing of the node.
                Some((class, _)) if class.scope == Scope::Key => {}
                Some(error) => failure = Some(error),
            }
        }
        match failure {
            None => Self::Working,
            Some((_, words)) if any_works => {
                throttled!(warn, "a shard behind the store's proxy is down: {words}");
                Self::Working
            }
            Some((class, words)) if class.needs_reconnect() => Self::Unusable(words.into()),
            Some((_, words)) => Self::Failing(words.into()),
        }
    }
}

/// Enough probe keys that some fall on a shard that works.
pub(in crate::store) const KEYS_BEHIND_A_PROXY: usize = 16;

/// The number comes early, as some proxies' hashes barely move with a key's last byte.
pub(in crate::store) fn probe_key(prefix: &str, number: usize) -> String {
    match number {
        0 => format!("{prefix}headgate_probe"),
        _ => format!("{prefix}headgate_probe_{number}_of_shards"),
    }
}

/// Each `encode` appends commands to `out`, and returns how many replies they will get.
pub(in crate::store) trait Protocol: Send + 'static {
    type Reply: Send;
    /// What `encode` notes of a batch for `interpret`. It is reused.
    type Layout: Default + Send;

    fn parse(input: &[u8]) -> Parsed<Self::Reply>;

    /// Whether the charge's counter is a bare integer, whose increments can merge.
    fn is_integer(charge: &Charge) -> bool;

    /// Dials, and checks that the node answers.
    fn connect(&mut self, address: &Address) -> impl Future<Output = Result<Wire, Fault>> + Send;

    fn encode(&mut self, batch: &mut Batch, layout: &mut Self::Layout, out: &mut Vec<u8>) -> usize;

    /// Answers the batch's accesses. If the connection broke, the last replies are missing.
    fn interpret(
        &mut self,
        batch: &mut Batch,
        layout: &Self::Layout,
        replies: &[Self::Reply],
    ) -> FollowUp;

    /// Commands that earlier replies called for, and whose own replies do not matter.
    fn encode_upkeep(&mut self, _out: &mut Vec<u8>) -> usize {
        0
    }

    /// A test of what the rules need, which leaves no key behind.
    fn encode_probe(&mut self, needs: Needs, out: &mut Vec<u8>) -> usize;

    fn judge_probe(&mut self, replies: &[Self::Reply]) -> Finding;

    /// Logs in again if the password has changed. It is called every second.
    fn encode_login(&mut self, _out: &mut Vec<u8>) -> usize {
        0
    }
}
