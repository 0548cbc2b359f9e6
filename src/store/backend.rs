//! A store, as the limiter sees it.

use std::sync::Arc;

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, ready},
    stream::BoxStream,
};

use super::{Charge, Outcome, StoreError, Transaction};

/// Each outcome as soon as it is known, with the place of its charge. One left out has failed.
pub(crate) type Outcomes = BoxStream<'static, (usize, Outcome)>;

pub(crate) trait Backend: Send + Sync + 'static {
    /// Charges on one key are applied in the order in which they were sent.
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes;

    /// Decides a request in one atomic step. A store that cannot hands it back.
    fn transact(self: Arc<Self>, transaction: Transaction) -> Result<Outcomes, Transaction> {
        Err(transaction)
    }

    /// Whether a key holds nothing but one window's count.
    fn keeps_only_integers(&self) -> bool {
        false
    }

    /// Resolves when it has nothing of its own left to send.
    fn flush(&self) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }
}

/// All the outcomes of `count` charges, in order.
pub(crate) async fn gather(mut outcomes: Outcomes, count: usize) -> Vec<Outcome> {
    let mut gathered = vec![Err(StoreError::unanswered()); count];
    while let Some((place, outcome)) = outcomes.next().await {
        if let Some(own) = gathered.get_mut(place) {
            *own = outcome;
        }
    }
    gathered
}
