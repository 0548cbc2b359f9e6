//! Sends an operator's commands to the node that holds their key, on connections that carry no calls.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::timeout;

use super::{
    admin_connection::AdminConnection,
    connect::NO_ARGUMENTS,
    identity::Identity,
    instance::Instance,
    peer::{Peer, Redirect, Shared},
    resp::Reply,
};
use crate::{
    net::Address,
    store::{
        Scope,
        node::{Class, Fault, Location, Node, REPLY_TIMEOUT, Remedy},
    },
};

const MOST_REDIRECTS: usize = 5;
/// For one command, with its dials and redirects, and the transfer of a full table.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct TableError(#[from] Fault);

impl TableError {
    pub fn is_forbidden(&self) -> bool {
        is_forbidden(&self.0)
    }
}

/// Whether the user may not run a command, or the server has no such command.
pub(super) fn is_forbidden(fault: &Fault) -> bool {
    let Fault::Refused(words) = fault else {
        return false;
    };
    let class = Class::of_redis(words);
    let lacks_command = class.scope == Scope::Node && !class.needs_reconnect();
    lacks_command || words.starts_with("NOPERM")
}

pub(super) async fn address_of(node: &Node) -> Result<Address, Fault> {
    let mut location = node.location.clone();
    _ = location.wait_for(|at| *at != Location::Pending).await;
    match &*location.borrow() {
        Location::At(address) => Ok(address.clone()),
        Location::Unknown { cause } => Err(Fault::Unreachable(cause.clone())),
        Location::Pending => Err(Fault::Closed),
    }
}

/// What answers at an address.
pub(super) async fn peer_at(shared: &Arc<Shared>, address: &Address) -> Result<Peer, Fault> {
    let (connector, prefix) = (&shared.connector, &shared.key_prefix);
    let identity = match shared.is_cluster.load(Relaxed) {
        true => Identity::default(),
        false => Identity::find(connector, address, REPLY_TIMEOUT, prefix).await?,
    };
    Ok(Peer::new(shared.clone(), Some(address.clone()), identity))
}

pub(super) struct AdminClient {
    pub instance: Arc<Instance>,
    /// The one that was used last comes last.
    connections: Vec<AdminConnection>,
    most_connections: usize,
}

impl AdminClient {
    pub fn new(instance: Arc<Instance>, most_connections: usize) -> Self {
        Self {
            instance,
            connections: Vec::new(),
            most_connections,
        }
    }

    pub fn hang_up(&mut self) {
        self.connections.clear();
    }

    /// `key` is among the arguments. An error reply is a fault.
    pub async fn call(
        &mut self,
        key: &str,
        name: &str,
        arguments: &[impl AsRef<[u8]>],
    ) -> Result<Reply, Fault> {
        let called = timeout(COMMAND_TIMEOUT, self.follow_redirects(key, name, arguments)).await;
        called.unwrap_or(Err(Fault::Stalled(COMMAND_TIMEOUT)))
    }

    /// For a command that can be repeated. Redis may have closed the connection while it was idle.
    pub async fn call_or_redial(
        &mut self,
        key: &str,
        name: &str,
        arguments: &[impl AsRef<[u8]>],
    ) -> Result<Reply, Fault> {
        match self.call(key, name, arguments).await {
            Err(fault) if fault.is_hang_up() => self.call(key, name, arguments).await,
            other => other,
        }
    }

    async fn follow_redirects(
        &mut self,
        key: &str,
        name: &str,
        arguments: &[impl AsRef<[u8]>],
    ) -> Result<Reply, Fault> {
        let shared = self.instance.shared.clone();
        let node = self.instance.node_of(key.as_bytes());
        let node = node.map_err(|error| Fault::Unreachable(error.to_string()))?;
        let mut address = address_of(&node).await?;
        let mut asking = false;
        for _ in 0..MOST_REDIRECTS {
            let connection = self.connection_to(&address);
            if asking {
                connection
                    .call(&shared.connector, "ASKING", NO_ARGUMENTS)
                    .await?;
            }
            let words = match connection.call(&shared.connector, name, arguments).await? {
                Reply::Error(words) => words,
                reply => return Ok(reply),
            };
            let remedy = Class::of_redis(&words).remedy;
            if !matches!(remedy, Remedy::FollowMoved | Remedy::FollowAsk) {
                return Err(Fault::Refused(words));
            }
            match peer_at(&shared, &address).await?.redirect(remedy, &words) {
                Some(Redirect::To { to, asking: next }) => (address, asking) = (to, next),
                Some(Redirect::Again) => {}
                None => return Err(Fault::Refused(words)),
            }
        }
        Err(Fault::Refused("the cluster keeps redirecting".into()))
    }

    fn connection_to(&mut self, address: &Address) -> &mut AdminConnection {
        let connections = &mut self.connections;
        let connection = match connections.iter().position(|it| it.address == *address) {
            Some(place) => connections.remove(place),
            None => AdminConnection::new(address.clone()),
        };
        if connections.len() >= self.most_connections {
            connections.remove(0);
        }
        connections.push_mut(connection)
    }
}
