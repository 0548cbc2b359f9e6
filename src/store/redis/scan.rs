//! Lists keys with SCAN, one master after another, on connections that carry no calls.

use std::{
    hash::{Hash, Hasher},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use siphasher::sip::SipHasher13;
use tokio::time::Instant;

use super::{
    Redis,
    admin_client::{address_of, is_forbidden, peer_at},
    admin_connection::AdminConnection,
    cluster,
    identity::ServerKind,
    instance::Instance,
    resp::Reply,
};
use crate::{
    net::Address,
    store::{
        node::Fault,
        scan::{KEYS_PER_PAGE, KeyPage, Position},
    },
};

/// Redis does nothing else during one SCAN.
const KEYS_PER_SCAN: &str = "500";
/// Where few keys match, the caller still sees progress.
const LONGEST_PAGE: Duration = Duration::from_millis(500);

const BEHIND_A_PROXY: &str = "Redis is behind a proxy, through which SCAN cannot list every shard";
const UNRECOGNIZED: &str = "the server did not answer HELLO and RESET as Redis 6.2 and later do, \
    so it may be a proxy whose SCAN leaves shards out";
const CHANGED: &str = "Redis has failed over or moved slots during the scan; try again";

/// The masters of every instance, in an order that all replicas agree on.
#[derive(Default)]
struct Masters {
    list: Vec<(Arc<Instance>, Address)>,
    layout: SipHasher13,
    gaps: Vec<String>,
}

impl Masters {
    /// It asks afresh, as the slots that calls go by may be seconds old.
    async fn add(&mut self, instance: &Arc<Instance>) -> Result<(), Fault> {
        let shared = &instance.shared;
        let mut nodes = instance.routes.load().nodes.clone();
        nodes.sort_by_key(|node| !node.health.is_working());
        let mut addresses = Vec::new();
        for node in &nodes {
            addresses.push(address_of(node).await?);
        }
        let peer = peer_at(shared, addresses.first().ok_or(Fault::Closed)?).await?;
        if shared.is_cluster.load(Relaxed) || peer.identity.kind == ServerKind::ClusterNode {
            let owners = cluster::owners(shared, addresses).await?;
            owners.hash(&mut self.layout);
            addresses = owners.into_iter().map(|(_, master)| master).collect();
        } else if peer.identity.kind == ServerKind::Proxy {
            self.gaps.push(BEHIND_A_PROXY.into());
            return Ok(());
        } else if !peer.is_one_server() {
            self.gaps.push(UNRECOGNIZED.into());
        }
        addresses.sort();
        addresses.dedup();
        addresses.hash(&mut self.layout);
        let masters = addresses.into_iter().map(|it| (instance.clone(), it));
        self.list.extend(masters);
        Ok(())
    }
}

impl Redis {
    /// The keys that start with the prefix, and hold `text` after it.
    pub async fn scan(&self, text: &str, from: Option<Position>) -> KeyPage {
        let mut masters = Masters::default();
        for instance in self.instances() {
            if let Err(fault) = masters.add(instance).await {
                masters.gaps.push(format!("cannot reach Redis: {fault}"));
            }
        }
        let layout = masters.layout.finish();
        let mut at = from.unwrap_or(Position {
            layout,
            ..Position::default()
        });
        let mut page = KeyPage {
            gaps: masters.gaps,
            ..KeyPage::default()
        };
        let master = masters.list.get(at.part).filter(|_| at.layout == layout);
        let Some((instance, address)) = master else {
            if page.gaps.is_empty() {
                page.gaps.push(CHANGED.into());
            }
            return page;
        };

        page.is_per_second = !Arc::ptr_eq(instance, &self.main);
        let prefix = &instance.shared.key_prefix;
        let pattern = format!("{}*{}*", literally(prefix), literally(text));
        let scanned = scan_master(instance, address, &pattern, at.cursor, &mut page.keys).await;
        at.cursor = scanned.unwrap_or_else(|fault| {
            page.gaps.push(match is_forbidden(&fault) {
                true => format!("Redis at {address} does not allow SCAN: {fault}"),
                false => format!("cannot scan Redis at {address}: {fault}"),
            });
            0
        });
        at.part += usize::from(at.cursor == 0);
        page.next = (at.part < masters.list.len()).then_some(at);
        page
    }
}

/// Returns the cursor to go on from, which is 0 at the end.
async fn scan_master(
    instance: &Instance,
    address: &Address,
    pattern: &str,
    mut cursor: u64,
    keys: &mut Vec<Bytes>,
) -> Result<u64, Fault> {
    let mut connection = AdminConnection::new(address.clone());
    let deadline = Instant::now() + LONGEST_PAGE;
    loop {
        let from = cursor.to_string();
        let arguments = [&from, "MATCH", pattern, "COUNT", KEYS_PER_SCAN];
        let connector = &instance.shared.connector;
        let reply = match connection.call(connector, "SCAN", &arguments).await? {
            Reply::Error(words) => return Err(Fault::Refused(words)),
            reply => reply,
        };
        let [next, found] = reply.items() else {
            return Err(Fault::Garbled);
        };
        let names = found.items().iter().filter_map(Reply::bytes);
        keys.extend(names.map(Bytes::copy_from_slice));
        let next = next.text().and_then(|it| it.parse().ok());
        cursor = next.ok_or(Fault::Garbled)?;
        if cursor == 0 || keys.len() >= KEYS_PER_PAGE || Instant::now() > deadline {
            return Ok(cursor);
        }
    }
}

/// As a part of a pattern that matches only this text.
fn literally(text: &str) -> String {
    let mut pattern = String::new();
    for character in text.chars() {
        if matches!(character, '*' | '?' | '[' | ']' | '\\') {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}
