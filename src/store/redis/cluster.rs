//! Learns which node of a cluster holds each slot, and keeps that up to date.

use std::{
    collections::BTreeSet,
    ops::RangeInclusive,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use foldhash::HashMap;
use tokio::time::{Instant, sleep, timeout};

use super::{
    admin_connection::{AdminConnection, Question, ask_any},
    instance::{Instance, Routes},
    peer::Shared,
    resp::Reply,
    slots::{SLOTS, slot_of},
};
use crate::{
    net::Address,
    store::{
        Scope,
        node::{Class, Fault, Remedy, probe_key},
    },
    telemetry::throttled,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// With every node well, a redirect brings most changes to light sooner.
const ROUTINE_REFRESH: Duration = Duration::from_secs(10);
/// A resharding brings a stream of redirects, which must not become a stream of refreshes.
const SHORTEST_GAP: Duration = Duration::from_millis(50);

/// After a node has failed its test.
const TEST_GAP: Duration = Duration::from_secs(5);

#[derive(PartialEq)]
struct Range {
    slots: RangeInclusive<usize>,
    master: Address,
    replicas: Vec<Address>,
}

impl Range {
    /// One entry of CLUSTER SLOTS, as `teller` gave it.
    fn read(entry: &Reply, teller: &Address) -> Option<Self> {
        let slot = |reply: &Reply| usize::try_from(reply.number()?).ok();
        let address = |node: &Reply| {
            let [host, port, ..] = node.items() else {
                return None;
            };
            let host = host.text().unwrap_or_default().to_owned();
            let port = port.number()?.try_into().ok()?;
            Some(Address::Tcp { host, port }.or_host_of(teller))
        };
        let [first, last, master, replicas @ ..] = entry.items() else {
            return None;
        };
        Some(Self {
            slots: slot(first)?..=slot(last)?,
            master: address(master)?,
            replicas: replicas.iter().filter_map(address).collect(),
        })
    }
}

struct Slots<'a>(&'a Shared);

impl Question for Slots<'_> {
    type Answer = Vec<Range>;

    const HEAD_START: Duration = Duration::from_millis(100);

    async fn put_to(&self, node: &mut AdminConnection) -> Result<Vec<Range>, Fault> {
        let connector = &self.0.connector;
        // A node that is cut off from the others goes on giving the slots as they were. But it
        // answers CLUSTERDOWN for any key, and that takes no permission which a hit does not.
        let key = probe_key(&self.0.key_prefix, 0);
        if let Reply::Error(words) = node.call(connector, "EXPIRE", &[&key, "0"]).await? {
            let class = Class::of_redis(&words);
            if class.remedy == Remedy::RefreshSlots && class.scope == Scope::Shard {
                return Err(Fault::Refused(words));
            }
        }
        let reply = node.call(connector, "CLUSTER", &["SLOTS"]).await?;
        if let Reply::Error(words) = reply {
            return Err(Fault::Refused(words));
        }
        if reply.items().is_empty() {
            return Err(Fault::Refused("no slot is assigned".into()));
        }
        let ranges = reply
            .items()
            .iter()
            .map(|entry| Range::read(entry, &node.address));
        ranges.collect::<Option<_>>().ok_or(Fault::Garbled)
    }
}

/// Each range of slots with its master, in order, as the first of these nodes to answer has them.
pub(super) async fn owners(
    shared: &Shared,
    nodes: Vec<Address>,
) -> Result<Vec<(RangeInclusive<usize>, Address)>, Fault> {
    let mut connections = Vec::from_iter(nodes.into_iter().map(AdminConnection::new));
    let answer = ask_any(&mut connections, &Slots(shared)).await;
    let mut ranges = answer.map_err(Fault::Unreachable)?;
    ranges.sort_by_key(|range| *range.slots.start());
    Ok(ranges.into_iter().map(|it| (it.slots, it.master)).collect())
}

/// Leaves the configured address for the cluster's nodes, if this one takes our commands. Behind a
/// proxy, they may be out of reach, or want a password that only the proxy has.
async fn try_node(shared: &Shared, address: Address) -> Option<AdminConnection> {
    if shared.is_cluster.load(Relaxed) {
        return None;
    }
    let mut node = AdminConnection::new(address);
    let test = async {
        let key = probe_key(&shared.key_prefix, 0);
        if let Reply::Error(words) = node.call(&shared.connector, "EXPIRE", &[&key, "0"]).await?
            && !matches!(
                Class::of_redis(&words).remedy,
                Remedy::FollowMoved | Remedy::FollowAsk
            )
        {
            return Err(Fault::Refused(words));
        }
        Slots(shared).put_to(&mut node).await
    };
    if let Err(cause) = test.await {
        throttled!(
            warn,
            "Redis redirects a key to {}, which cannot be used, so it is taken for a proxy: {cause}",
            node.address
        );
        return None;
    }
    shared.use_as_cluster();
    Some(node)
}

/// Runs for as long as the instance lives. It asks nothing until Redis is known to be a cluster.
pub(super) async fn follow(instance: Weak<Instance>, seeds: Vec<Address>) {
    let mut connections: Vec<_> = seeds.iter().cloned().map(AdminConnection::new).collect();
    let mut installed = Vec::new();
    let mut refreshed: Option<Instant> = None;
    let mut tried: Option<Instant> = None;
    let mut is_stale = false;
    while let Some(instance) = instance.upgrade() {
        let shared = &instance.shared;
        let named = shared.node_to_try.lock().take();
        if let Some(address) = named.filter(|_| tried.is_none_or(|at| at.elapsed() > TEST_GAP)) {
            match try_node(shared, address).await {
                Some(node) => connections.insert(0, node),
                None => tried = Some(Instant::now()),
            }
        }
        let has_trouble = instance.has_trouble();
        let is_old = refreshed.is_none_or(|at| at.elapsed() > ROUTINE_REFRESH);
        if shared.is_cluster.load(Relaxed) && (is_stale || has_trouble || is_old) {
            match ask_any(&mut connections, &Slots(shared)).await {
                Ok(ranges) => {
                    update_connections(&mut connections, &ranges, &seeds);
                    instance.keep_only(|address| ranges.iter().any(|to| to.master == *address));
                    if ranges != installed {
                        install(&instance, &ranges);
                    } else if has_trouble {
                        // Another node may know more.
                        connections.rotate_left(1);
                    }
                    installed = ranges;
                    refreshed = Some(Instant::now());
                }
                Err(causes) => throttled!(warn, "cannot read the Redis cluster's slots: {causes}"),
            }
            sleep(SHORTEST_GAP).await;
        }
        is_stale = timeout(CHECK_INTERVAL, shared.slots_are_stale.notified())
            .await
            .is_ok();
    }
}

fn update_connections(connections: &mut Vec<AdminConnection>, ranges: &[Range], seeds: &[Address]) {
    let of_ranges = ranges
        .iter()
        .flat_map(|range| [&range.master].into_iter().chain(&range.replicas));
    let mut wanted: BTreeSet<_> = seeds.iter().chain(of_ranges).collect();
    connections.retain(|connection| wanted.remove(&connection.address));
    connections.extend(wanted.into_iter().cloned().map(AdminConnection::new));
}

fn install(instance: &Instance, ranges: &[Range]) {
    let mut masters = Vec::new();
    let mut nodes = Vec::new();
    let mut owners = vec![u16::MAX; SLOTS];
    for range in ranges {
        let known = masters.iter().position(|master| *master == &range.master);
        if known.is_none() {
            let Ok(node) = instance.node_at(&range.master) else {
                continue;
            };
            masters.push(&range.master);
            nodes.push(node);
        }
        if let Some(slots) = owners.get_mut(range.slots.clone()) {
            slots.fill(known.unwrap_or(nodes.len() - 1) as u16);
        }
    }
    let keys = probe_keys(&instance.shared.key_prefix, &masters, &owners);
    instance.shared.probe_keys.store(Arc::new(keys));
    instance.routes.store(Arc::new(Routes {
        nodes,
        owners: Some(owners.into()),
    }));
}

/// A key in the slots of each master. A hash tag in the prefix leaves all but one without.
fn probe_keys(prefix: &str, masters: &[&Address], owners: &[u16]) -> HashMap<Address, String> {
    let mut keys = HashMap::default();
    for number in 0..SLOTS {
        let key = probe_key(prefix, number);
        if let Some(&master) = masters.get(usize::from(owners[slot_of(key.as_bytes())]))
            && !keys.contains_key(master)
        {
            keys.insert(master.clone(), key);
        }
        if keys.len() == masters.len() {
            break;
        }
    }
    keys
}
