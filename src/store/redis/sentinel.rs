//! Follows the master that a set of sentinels names.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{
    admin_connection::{AdminConnection, Question, ask_any},
    connect::Connector,
    resp::Reply,
};
use crate::{
    net::Address,
    store::{
        health::Pool,
        node::{Fault, Location},
    },
};

/// A demoted master goes on taking writes, which are lost. Asking often keeps that short.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Master {
    pub name: String,
    /// For the sentinels.
    pub connector: Connector,
}

impl Question for Master {
    type Answer = Address;

    /// Long, because two sentinels may disagree, and a mere delay should not choose between them.
    const HEAD_START: Duration = Duration::from_millis(500);

    async fn put_to(&self, sentinel: &mut AdminConnection) -> Result<Address, Fault> {
        let arguments = ["get-master-addr-by-name", &self.name];
        match sentinel
            .call(&self.connector, "SENTINEL", &arguments)
            .await?
        {
            Reply::Error(words) => Err(Fault::Refused(words)),
            Reply::Nil => Err(Fault::Refused(format!(
                "it knows no master named {}",
                self.name
            ))),
            reply => address(&reply).ok_or(Fault::Garbled),
        }
    }
}

fn address(reply: &Reply) -> Option<Address> {
    let [host, port] = reply.items() else {
        return None;
    };
    Some(Address::Tcp {
        host: host.text()?.to_owned(),
        port: port.number()?.try_into().ok()?,
    })
}

pub(super) async fn follow(
    master: Master,
    sentinels: Vec<Address>,
    location: watch::Sender<Location>,
    pool: Arc<Pool>,
) {
    let mut sentinels: Vec<_> = sentinels.into_iter().map(AdminConnection::new).collect();
    while !location.is_closed() {
        let answer = ask_any(&mut sentinels, &master).await;
        let known = location.borrow().clone();
        match (known, answer) {
            (Location::At(old), Ok(new)) if old != new => {
                tracing::warn!("the Redis master {} has moved to {new}", master.name);
                location.send_replace(Location::At(new));
            }
            // While no sentinel answers, the last master is still the best guess.
            (Location::At(_), _) => {}
            (_, Ok(address)) => {
                location.send_replace(Location::At(address));
            }
            (_, Err(causes)) => {
                let cause = format!("no sentinel names the master: {causes}");
                location.send_replace(Location::Unknown { cause });
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        // A sentinel that has missed a failover goes on naming the old master.
        if pool.problem().is_some() {
            sentinels.rotate_left(1);
        }
    }
}
