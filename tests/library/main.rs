//! The library, through its public API alone.

mod dependencies;
mod layer;
mod leases;
mod on_redis;
mod redis_rate;
mod support;
