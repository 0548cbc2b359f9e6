//! Opens each port, and says which runtime serves its connections.

use std::sync::Arc;

use axum::Router;
use tokio::runtime::Handle;

use super::{error::StartError, listener::Listener};
use crate::{
    net::Address,
    server::{
        api::{self, ConnectionSlots, Grpc},
        workers::Workers,
    },
};

/// Descriptors that clients may not take: for the store, rule files and the like.
const RESERVED_FILES: u64 = 256;

pub(super) struct Ports {
    pub slots: Arc<ConnectionSlots>,
    pub workers: Arc<Workers>,
    shares_ports: bool,
}

impl Ports {
    pub fn new(workers: Arc<Workers>, max_connections: usize, shares_ports: bool) -> Self {
        // Go raises the soft limit too, so deployments count on it.
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let for_clients =
            usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
        Self {
            slots: ConnectionSlots::new(max_connections.min(for_clients)),
            workers,
            shares_ports,
        }
    }

    /// `on_workers` is for a port that decides calls. The others must not take time from those.
    pub async fn open_http(
        &self,
        address: &Address,
        setting: &'static str,
        router: Router,
        on_workers: bool,
    ) -> Result<Address, StartError> {
        let listener = Listener::bind(address, setting, self.shares_ports).await?;
        let address = listener.address.clone();
        let workers = self.workers.clone();
        let own = Handle::current();
        tokio::spawn(listener.run(self.slots.clone(), move |accepted, slot| {
            let runtime = if on_workers { workers.next() } else { &own };
            let router = router.clone();
            runtime.spawn(async move {
                if let Ok(stream) = accepted.attach() {
                    api::serve_http(stream, slot, router).await;
                }
            });
        }));
        Ok(address)
    }

    pub async fn open_grpc(
        &self,
        address: &Address,
        grpc: Arc<Grpc>,
    ) -> Result<Address, StartError> {
        let setting = if matches!(address, Address::Unix(_)) {
            "GRPC_UDS"
        } else {
            "GRPC_HOST and GRPC_PORT"
        };
        let listener = Listener::bind(address, setting, self.shares_ports).await?;
        let address = listener.address.clone();
        let workers = self.workers.clone();
        tokio::spawn(listener.run(self.slots.clone(), move |accepted, slot| {
            let grpc = grpc.clone();
            workers.spawn_on_least_busy(async move {
                if let Ok(stream) = accepted.attach() {
                    grpc.serve(stream, slot).await;
                }
            });
        }));
        Ok(address)
    }
}
