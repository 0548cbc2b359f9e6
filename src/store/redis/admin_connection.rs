//! Connections that carry no calls: for the topology, and for operators.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;

use super::{
    connect::Connector,
    renewal::Renewal,
    resp::{self, Commands, Reply},
};
use crate::{
    net::Address,
    store::node::{Class, Fault, REPLY_TIMEOUT, Wire},
};

/// A large cluster must not fill the log with one line.
const MOST_CAUSES: usize = 5;

/// It is opened when first needed.
pub(super) struct AdminConnection {
    pub address: Address,
    connection: Option<(Wire, Renewal)>,
}

impl AdminConnection {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            connection: None,
        }
    }

    pub async fn call(
        &mut self,
        connector: &Connector,
        name: &str,
        arguments: &[impl AsRef<[u8]>],
    ) -> Result<Reply, Fault> {
        // The connection is put back only after a reply, so a cancelled call leaves none behind.
        let (mut wire, mut renewal) = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let (mut wire, login) = connector.connect(&self.address, REPLY_TIMEOUT).await?;
                wire.expect_long_replies();
                (wire, Renewal::new(login))
            }
        };
        let mut commands = Commands::new(&mut wire.out);
        renewal.check(connector, &self.address, REPLY_TIMEOUT, &mut commands);
        commands.add(name, arguments);
        let count = commands.count;
        let reply = wire.exchange(count, resp::parse).await?.pop();
        let reply = reply.ok_or(Fault::Garbled)?;
        let needs_reconnect = |words| Class::of_redis(words).needs_reconnect();
        if !reply.error().is_some_and(needs_reconnect) {
            self.connection = Some((wire, renewal));
        }
        Ok(reply)
    }
}

pub(super) trait Question: Sync {
    type Answer: Send;

    /// How long one connection is given before the next is asked too.
    const HEAD_START: Duration;

    fn put_to(
        &self,
        connection: &mut AdminConnection,
    ) -> impl Future<Output = Result<Self::Answer, Fault>> + Send;
}

/// The first answer, or why each connection failed. The one that answered is asked first next time.
pub(super) async fn ask_any<Q: Question>(
    connections: &mut [AdminConnection],
    question: &Q,
) -> Result<Q::Answer, String> {
    let mut unasked = connections.iter_mut().enumerate();
    let mut asked = FuturesUnordered::new();
    let mut causes = Vec::new();
    let (turn, answer) = loop {
        if let Some((turn, connection)) = unasked.next() {
            asked.push(async move {
                let answer = question.put_to(connection).await;
                (
                    turn,
                    answer.map_err(|fault| format!("{}: {fault}", connection.address)),
                )
            });
        }
        match timeout(Q::HEAD_START, asked.next()).await {
            Ok(Some((turn, Ok(answer)))) => break (turn, answer),
            Ok(Some((_, Err(cause)))) => causes.push(cause),
            Ok(None) => {
                causes.sort();
                causes.truncate(MOST_CAUSES);
                return Err(causes.join("; "));
            }
            Err(_) => {}
        }
    };
    drop(asked);
    connections.rotate_left(turn);
    Ok(answer)
}
