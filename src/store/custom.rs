//! The interface for a library user's own store.

use std::{pin::Pin, sync::Arc};

use futures_util::{FutureExt, StreamExt, stream};

use super::{Backend, Charge, Outcomes};

/// The future that [`Store::settle`] returns.
pub type Settling<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// Keeps the counters of a [`Limiter`](crate::Limiter).
///
/// A store maps [`Charge::key`] to a [`Counter`](crate::Counter). The arithmetic of every
/// algorithm is in [`Charge::apply_to`], so a store only has to make that step atomic for its key.
///
/// ```
/// use std::{collections::HashMap, sync::Mutex};
///
/// use headgate::{Charge, Counter, Settling, Store};
///
/// struct Map(Mutex<HashMap<Vec<u8>, Counter>>);
///
/// impl Store for Map {
///     fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
///         Box::pin(async move {
///             for charge in charges {
///                 match self.0.lock() {
///                     Ok(mut map) => charge.apply_to(map.entry(charge.key().into()).or_default()),
///                     Err(poisoned) => charge.fail(poisoned),
///                 }
///             }
///         })
///     }
/// }
/// ```
pub trait Store: Send + Sync + 'static {
    /// Settles one request's charges in order, each by [`Charge::apply_to`] or [`Charge::fail`].
    ///
    /// The future is dropped if the caller gives up. A charge left unsettled has failed.
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a>;
}

pub(crate) struct Custom<S>(pub S);

impl<S: Store> Backend for Custom<S> {
    fn send(self: Arc<Self>, mut charges: Vec<Charge>) -> Outcomes {
        let settled = async move {
            self.0.settle(&mut charges).await;
            let charges = charges.into_iter().enumerate();
            stream::iter(charges.filter_map(|(place, charge)| Some((place, *charge.settled?))))
        };
        settled.flatten_stream().boxed()
    }
}
