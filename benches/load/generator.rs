//! Sends load, and checks every reply.

use std::{
    collections::HashSet,
    error::Error,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use clap::ValueEnum;
use serde::Serialize;
use tokio::{net::TcpStream, task::JoinSet};

use crate::{grpc, http1};

pub const DOMAIN: &str = "bench";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Protocol {
    Grpc,
    Json,
    /// Plain requests to Envoy, with a header for each name.
    Envoy,
}

/// Each level includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd, ValueEnum)]
enum Check {
    /// The reply is OK or OVER_LIMIT.
    Verdict,
    /// It has a status for each descriptor, and they agree with the verdict.
    Statuses,
    /// No two admitted calls of one key were told the same remaining count.
    Counts,
}

#[derive(clap::Args)]
pub struct Load {
    #[arg(long)]
    port: u16,
    #[arg(long)]
    protocol: Protocol,
    #[arg(long)]
    check: Check,
    #[arg(long, value_parser = at_least_one)]
    requests: usize,
    #[arg(long, value_parser = at_least_one)]
    connections: usize,
    /// The calls in flight on each gRPC connection. HTTP/1 takes a connection for each.
    #[arg(long, value_parser = at_least_one)]
    streams: usize,
    /// The number of values, `client-N`, that the calls take in turn.
    #[arg(long, value_parser = at_least_one)]
    keys: usize,
    #[arg(long, default_value_t = 0)]
    first_key: usize,
    /// Space the calls evenly. Without it, each leaves when a reply makes room.
    #[arg(long, value_parser = at_least_one)]
    per_second: Option<usize>,
    /// The key of each descriptor of a request.
    #[arg(long, required = true, value_delimiter = ',')]
    names: Vec<String>,
    /// Over gRPC, each value names a lease, and the leases are shared out among this many clients.
    #[arg(long, value_parser = at_least_one)]
    lease_holders: Option<usize>,
}

fn at_least_one(text: &str) -> Result<usize, std::num::ParseIntError> {
    text.parse().map(std::num::NonZeroUsize::get)
}

/// A verdict, and each status's verdict and remaining count.
pub struct Reply {
    pub admitted: bool,
    pub statuses: Vec<(bool, u32)>,
}

struct Sample {
    key: usize,
    latency: Duration,
    /// `None` if the call failed.
    reply: Option<Reply>,
}

#[derive(Default, Serialize)]
pub struct Summary {
    admitted: usize,
    refused: usize,
    /// Calls that failed, or whose reply did not pass the check.
    wrong: usize,
    per_second: f64,
    p50_us: u128,
    p99_us: u128,
}

enum Caller {
    Grpc(grpc::Connection),
    Json(http1::Connection),
    Envoy(http1::Connection),
}

impl Caller {
    async fn call(&mut self, request: &Bytes) -> Option<Reply> {
        match self {
            Self::Grpc(connection) => connection.call(request.clone()).await,
            Self::Json(connection) => connection.call_json(request).await,
            Self::Envoy(connection) => connection.call_envoy(request).await,
        }
    }
}

impl Load {
    fn request(&self, key: usize) -> Bytes {
        let value = format!("client-{}", self.first_key + key);
        match self.protocol {
            Protocol::Grpc => match self.lease_holders {
                Some(holders) => grpc::request(
                    &self.names,
                    &format!("client-{}", key % holders),
                    Some(&value),
                ),
                None => grpc::request(&self.names, &value, None),
            },
            Protocol::Json => http1::json_request(&self.names, &value),
            Protocol::Envoy => http1::envoy_request(&self.names, &value),
        }
    }

    async fn dial(&self) -> std::io::Result<TcpStream> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).await?;
        socket.set_nodelay(true)?;
        Ok(socket)
    }

    async fn callers(&self) -> Result<Vec<Caller>, Box<dyn Error>> {
        let mut callers = Vec::new();
        for _ in 0..self.connections {
            if self.protocol == Protocol::Grpc {
                let connection = grpc::Connection::open(self.dial().await?).await?;
                callers.extend(std::iter::repeat_n(connection, self.streams).map(Caller::Grpc));
                continue;
            }
            let caller = if self.protocol == Protocol::Json {
                Caller::Json
            } else {
                Caller::Envoy
            };
            for _ in 0..self.streams {
                callers.push(caller(http1::Connection::new(self.dial().await?)));
            }
        }
        Ok(callers)
    }

    fn summarise(&self, mut samples: Vec<Sample>, elapsed: Duration) -> Summary {
        samples.sort_unstable_by_key(|sample| sample.latency);
        let percentile = |percent: usize| {
            samples[(samples.len() - 1) * percent / 100]
                .latency
                .as_micros()
        };
        let mut summary = Summary {
            per_second: samples.len() as f64 / elapsed.as_secs_f64(),
            p50_us: percentile(50),
            p99_us: percentile(99),
            ..Summary::default()
        };
        let mut counts_seen = HashSet::new();
        for Sample { key, reply, .. } in samples {
            let Some(Reply { admitted, statuses }) = reply else {
                summary.wrong += 1;
                continue;
            };
            let agrees = statuses.len() == self.names.len()
                && statuses.iter().all(|status| status.0) == admitted;
            let mut repeats = false;
            if admitted {
                for (index, (_, remaining)) in statuses.iter().enumerate() {
                    repeats |= !counts_seen.insert((key, index, *remaining));
                }
            }
            let is_wrong = (self.check >= Check::Statuses && !agrees)
                || (self.check >= Check::Counts && repeats);
            summary.wrong += usize::from(is_wrong);
            summary.admitted += usize::from(admitted);
            summary.refused += usize::from(!admitted);
        }
        summary
    }
}

pub async fn run(load: Load) -> Result<Summary, Box<dyn Error>> {
    let requests: Arc<[Bytes]> = (0..load.keys).map(|key| load.request(key)).collect();
    let callers = load.callers().await?;
    let in_flight = callers.len();
    let gap = load
        .per_second
        .map(|rate| Duration::from_secs(1).div_f64(rate as f64));
    let started = Instant::now();
    let mut tasks = JoinSet::new();
    for (first, mut caller) in callers.into_iter().enumerate() {
        let requests = requests.clone();
        let numbers = (first..load.requests).step_by(in_flight);
        tasks.spawn(async move {
            let mut samples = Vec::with_capacity(numbers.len());
            for number in numbers {
                if let Some(gap) = gap {
                    tokio::time::sleep_until((started + gap.mul_f64(number as f64)).into()).await;
                }
                let key = number % requests.len();
                let sent = Instant::now();
                let reply = caller.call(&requests[key]).await;
                samples.push(Sample {
                    key,
                    latency: sent.elapsed(),
                    reply,
                });
            }
            samples
        });
    }
    let samples = tasks.join_all().await;
    let elapsed = started.elapsed();
    Ok(load.summarise(samples.into_iter().flatten().collect(), elapsed))
}
