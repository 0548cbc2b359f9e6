//! Follows the master that a set of sentinels names.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{
    connect::{Connector, Informant},
    protocol::Whereabouts,
};
use crate::{net::Address, store::health::Pool};

/// A demoted master takes writes for some seconds more, and they are lost. Asking often keeps that short.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn follow(
    master: String,
    sentinels: Vec<Address>,
    connector: Connector,
    whereabouts: watch::Sender<Whereabouts>,
    pool: Arc<Pool>,
) {
    let mut question = redis::cmd("SENTINEL");
    question.arg("get-master-addr-by-name").arg(&master);
    let mut sentinels: Vec<_> = sentinels.into_iter().map(Informant::new).collect();
    while !whereabouts.is_closed() {
        let answer = ask_in_turn(&mut sentinels, &connector, &question, &master).await;
        whereabouts.send_if_modified(|known| {
            // While no sentinel answers, the last master is still the best guess.
            let changed = known.as_ref() != Some(&answer)
                && (answer.is_ok() || !matches!(known, Some(Ok(_))));
            if changed {
                if let (Some(Ok(_)), Ok(address)) = (&known, &answer) {
                    tracing::warn!("the Redis master {master} has moved to {address}");
                }
                *known = Some(answer);
            }
            changed
        });
        tokio::time::sleep(POLL_INTERVAL).await;
        // A sentinel that has missed a failover goes on naming the old master.
        if pool.nodes().iter().any(|node| node.problem().is_some()) {
            sentinels.rotate_left(1);
        }
    }
}

/// A sentinel that fails goes to the back of the list.
async fn ask_in_turn(
    sentinels: &mut [Informant],
    connector: &Connector,
    question: &redis::Cmd,
    master: &str,
) -> Result<Address, String> {
    let mut failures = Vec::new();
    for _ in 0..sentinels.len() {
        let sentinel = &mut sentinels[0];
        match sentinel
            .ask::<Option<(String, u16)>>(connector, question)
            .await
        {
            Ok(Some((host, port))) => return Ok(Address::Tcp { host, port }),
            Ok(None) => failures.push(format!(
                "{} knows no master named {master}",
                sentinel.address
            )),
            Err(cause) => failures.push(format!("{}: {cause}", sentinel.address)),
        }
        sentinels.rotate_left(1);
    }
    Err(format!(
        "no sentinel names the master: {}",
        failures.join("; ")
    ))
}
