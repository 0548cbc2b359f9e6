//! Learns which node of a cluster holds each slot, and keeps that up to date.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::Value;
use tokio::time::{Instant, sleep, timeout};

use super::{Instance, Routes, connect::Informant};
use crate::net::Address;

pub(super) const SLOTS: usize = 16_384;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// With every node well, a redirect brings most changes to light sooner.
const ROUTINE_REFRESH: Duration = Duration::from_secs(10);
/// A resharding brings a stream of redirects, which must not become a stream of refreshes.
const SHORTEST_GAP: Duration = Duration::from_millis(50);
/// How long one node is given before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(100);

pub(super) fn slot_of(key: &[u8]) -> usize {
    let after_brace = key
        .iter()
        .position(|byte| *byte == b'{')
        .map(|open| &key[open + 1..]);
    let tag =
        after_brace.and_then(|rest| Some(&rest[..rest.iter().position(|byte| *byte == b'}')?]));
    usize::from(crc16::State::<crc16::XMODEM>::calculate(
        tag.filter(|tag| !tag.is_empty()).unwrap_or(key),
    )) % SLOTS
}

struct Range {
    first: usize,
    last: usize,
    master: Address,
    replicas: Vec<Address>,
}

fn range(entry: Vec<Value>, teller: &Address) -> Option<Range> {
    let mut items = entry.into_iter();
    let mut slot = || redis::from_redis_value::<usize>(items.next()?).ok();
    let (first, last) = (slot()?, slot()?);
    let mut nodes = items.map(|node| {
        let mut fields = node.into_sequence().ok()?.into_iter();
        let host = redis::from_redis_value::<Option<String>>(fields.next()?)
            .ok()?
            .unwrap_or_default();
        Some(
            Address::Tcp {
                host,
                port: redis::from_redis_value(fields.next()?).ok()?,
            }
            .or_host_of(teller),
        )
    });
    Some(Range {
        first,
        last,
        master: nodes.next()??,
        replicas: nodes.flatten().collect(),
    })
}

/// Runs for as long as the instance lives. Unless told that it is a cluster, it waits for a redirect first.
pub(super) async fn follow(instance: Weak<Instance>, seeds: Vec<Address>, mut is_cluster: bool) {
    let mut informants: Vec<_> = seeds.iter().cloned().map(Informant::new).collect();
    let mut refreshed: Option<Instant> = None;
    let mut stale = is_cluster;
    while let Some(instance) = instance.upgrade() {
        let has_trouble = || {
            instance
                .routes
                .load()
                .nodes
                .iter()
                .any(|node| !node.health.is_working())
        };
        if stale
            || (is_cluster
                && (has_trouble() || refreshed.is_none_or(|at| at.elapsed() > ROUTINE_REFRESH)))
        {
            match ask_any(&instance, &mut informants).await {
                Ok(ranges) => {
                    let members = ranges
                        .iter()
                        .flat_map(|range| range.replicas.iter().chain([&range.master]));
                    update_informants(&mut informants, members.chain(&seeds).collect());
                    install(&instance, &ranges);
                    refreshed = Some(Instant::now());
                }
                Err(cause) => crate::telemetry::throttled!(
                    warn,
                    "cannot read the Redis cluster's slots: {cause}"
                ),
            }
            sleep(SHORTEST_GAP).await;
        }
        stale = timeout(CHECK_INTERVAL, instance.shared.topology_is_stale.notified())
            .await
            .is_ok();
        if stale && !std::mem::replace(&mut is_cluster, true) {
            tracing::warn!(
                "Redis is a cluster, and will be used as one; set REDIS_TYPE=cluster and list several nodes in REDIS_URL"
            );
        }
    }
}

fn update_informants(informants: &mut Vec<Informant>, mut wanted: foldhash::HashSet<&Address>) {
    informants.retain(|informant| wanted.remove(&informant.address));
    informants.extend(wanted.into_iter().cloned().map(Informant::new));
}

/// The first answer. The node that gave it is asked first next time.
async fn ask_any(instance: &Instance, informants: &mut [Informant]) -> Result<Vec<Range>, String> {
    let ask = async |(turn, informant): (usize, &mut Informant)| {
        sleep(HEAD_START * turn as u32).await;
        let entries: Result<Vec<Vec<Value>>, _> = informant
            .ask(
                &instance.shared.connector,
                redis::cmd("CLUSTER").arg("SLOTS"),
            )
            .await;
        let ranges = entries.and_then(|entries| {
            let ranges: Option<Vec<_>> = entries
                .into_iter()
                .map(|entry| range(entry, &informant.address))
                .collect();
            ranges
                .filter(|ranges| !ranges.is_empty())
                .ok_or_else(|| "no slot is assigned".to_owned())
        });
        ranges
            .map(|ranges| (turn, ranges))
            .map_err(|cause| format!("{}: {cause}", informant.address))
    };
    let mut answers = FuturesUnordered::new();
    for informant in informants.iter_mut().enumerate() {
        answers.push(ask(informant));
    }
    let mut outcome = Err("no node is known".to_owned());
    while outcome.is_err()
        && let Some(answer) = answers.next().await
    {
        outcome = answer;
    }
    drop(answers);
    let (turn, ranges) = outcome?;
    informants.rotate_left(turn);
    Ok(ranges)
}

fn install(instance: &Instance, ranges: &[Range]) {
    instance
        .nodes
        .lock()
        .retain(|address, _| ranges.iter().any(|range| range.master == *address));
    let mut nodes: Vec<Arc<_>> = Vec::new();
    let mut owners = vec![u16::MAX; SLOTS];
    for range in ranges {
        let Ok(node) = instance.node_at(&range.master) else {
            continue;
        };
        let index = nodes
            .iter()
            .position(|known| Arc::ptr_eq(known, &node))
            .unwrap_or_else(|| {
                nodes.push(node);
                nodes.len() - 1
            });
        if let Some(slots) = owners.get_mut(range.first..=range.last) {
            slots.fill(index as u16);
        }
    }
    instance.routes.store(Arc::new(Routes {
        nodes,
        owners: Some(owners.into()),
    }));
}

#[cfg(test)]
mod tests {
    use super::slot_of;

    #[test]
    fn slots_follow_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"a{user}b{c}"), slot_of(b"user"));
        assert_ne!(slot_of(b"a{}{user}"), slot_of(b"user"));
    }
}
