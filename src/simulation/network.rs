//! Carries bytes between the replicas and the simulated Redis, and plays the faults on them.

use std::{collections::VecDeque, io, sync::Arc};

use fastrand::Rng;
use parking_lot::Mutex;
use redis::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::{
    MILLISECOND,
    faults::{Fault, FaultKind},
    fleet::Timeline,
    redis::{Bytes, Outcome, Redis, Session},
    scenario::{Deployment, Scenario},
};
use crate::{
    model::Micros,
    net::{Address, Dialler, stream::Stream},
    testing::Server,
};

pub const MAIN_HOST: &str = "redis";
pub const PER_SECOND_HOST: &str = "per-second";
/// It is slower, as it runs in another process.
const SEEDS_FOR_ONE_ON_LUA_54: u64 = 11;
const BUFFER_BYTES: usize = 1 << 20;

pub struct Network {
    scenario: Arc<Scenario>,
    timeline: Timeline,
    /// The main Redis, and the one for limits by the second.
    pub servers: [Mutex<Redis>; 2],
    rng: Mutex<Rng>,
}

impl Network {
    pub fn start(scenario: Arc<Scenario>, timeline: Timeline, twin: Option<&Server>) -> Arc<Self> {
        let server = |database| {
            let mut redis = Redis::new(scenario.setup.deployment, scenario.setup.rights);
            redis.has_lua_54 = scenario.seed.is_multiple_of(SEEDS_FOR_ONE_ON_LUA_54);
            if let Some(twin) = twin {
                redis.set_twin(twin, database);
            }
            Mutex::new(redis)
        };
        let network = Arc::new(Self {
            servers: [0, 1].map(server),
            rng: Mutex::new(Rng::with_seed(scenario.seed)),
            scenario,
            timeline,
        });
        tokio::spawn(network.clone().change_servers());
        network
    }

    pub fn dialler(self: &Arc<Self>, replica: usize) -> Dialler {
        let network = self.clone();
        Dialler {
            tls: None,
            connect: Some(Arc::new(move |address| network.connect(replica, address))),
        }
    }

    fn connect(self: &Arc<Self>, replica: usize, address: &Address) -> io::Result<Stream> {
        let Address::Tcp { host, port } = address else {
            panic!("{address} is not in the simulation");
        };
        let connection = Connection {
            network: self.clone(),
            replica,
            server: usize::from(host == PER_SECOND_HOST),
            opened: self.timeline.now(),
            session: Session {
                port: *port,
                ..Session::default()
            },
            rng: self.rng.lock().fork(),
            unparsed: Vec::new(),
        };
        if connection.end() <= connection.opened {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        tokio::spawn(connection.serve(far));
        Ok(Box::new(near))
    }

    /// Plays the faults that change a server, and not a connection.
    async fn change_servers(self: Arc<Self>) {
        let is_cluster = self.scenario.setup.deployment == Deployment::Cluster;
        for (number, fault) in (0..).zip(&self.scenario.faults) {
            self.timeline.reach(fault.span.from).await;
            let new_port = 10 + number;
            match fault.kind {
                FaultKind::ForgetScripts | FaultKind::FailOver => {
                    self.servers
                        .iter()
                        .for_each(|it| it.lock().forget_scripts());
                }
                FaultKind::MoveSlots => {
                    self.servers[0].lock().shards[fault.shard].moving_to = Some(new_port);
                }
                _ => {}
            }
            self.timeline.reach(fault.span.to).await;
            if is_cluster && matches!(fault.kind, FaultKind::MoveSlots | FaultKind::FailOver) {
                let shard = &mut self.servers[0].lock().shards[fault.shard];
                (shard.port, shard.moving_to) = (new_port, None);
            }
        }
    }
}

/// Bytes on their way, each with the time that they arrive. They keep their order.
type OnTheWay = VecDeque<(Micros, Bytes)>;

struct Connection {
    network: Arc<Network>,
    replica: usize,
    server: usize,
    opened: Micros,
    session: Session,
    rng: Rng,
    unparsed: Bytes,
}

impl Connection {
    fn faults(&self) -> impl Iterator<Item = &Fault> {
        let faults = self.network.scenario.faults.iter();
        faults.filter(|fault| fault.reaches(self.replica))
    }

    fn fault_at(&self, time: Micros) -> Option<Fault> {
        let is_on = |fault: &&Fault| (fault.span.from..fault.span.to).contains(&time);
        self.faults().find(is_on).copied()
    }

    /// When the other end goes away.
    fn end(&self) -> Micros {
        let scenario = &self.network.scenario;
        let is_gone = |fault: &&Fault| match fault.kind {
            FaultKind::Refuse => self.opened < fault.span.to,
            FaultKind::FailOver if scenario.setup.deployment == Deployment::Cluster => {
                scenario.port_before(fault) == self.session.port
            }
            _ => false,
        };
        let first = self.faults().find(is_gone);
        first.map_or(Micros::MAX, |fault| fault.span.from)
    }

    fn arrival(&mut self, now: Micros) -> Micros {
        let longest = self.network.scenario.setup.longest_delay / MILLISECOND;
        let due = now + self.rng.u64(..=longest) * MILLISECOND;
        match self.fault_at(due) {
            Some(fault) if fault.kind == FaultKind::Pause => fault.span.to,
            Some(fault) if fault.kind == FaultKind::Strand && self.opened < fault.span.from => {
                fault.span.to
            }
            _ => due,
        }
    }

    /// What has been sent is still delivered after the replica has hung up.
    async fn serve(mut self, mut stream: DuplexStream) {
        let timeline = self.network.timeline;
        let (mut commands, mut replies) = (OnTheWay::new(), OnTheWay::new());
        let (end, mut is_open) = (self.end(), true);
        while timeline.now() < end {
            let now = timeline.now();
            while let Some((_, bytes)) = commands.pop_front_if(|(due, _)| *due <= now) {
                let (reply, is_cut) = self.receive(&bytes, now);
                replies.push_back((self.arrival(now), reply));
                if is_cut {
                    commands.clear();
                    is_open = false;
                }
            }
            while let Some((_, bytes)) = replies.pop_front_if(|(due, _)| *due <= now) {
                stream.write_all(&bytes).await.ok();
            }

            if !is_open && commands.is_empty() && replies.is_empty() {
                return;
            }

            let fronts = commands.front().into_iter().chain(replies.front());
            let next = fronts.map(|(due, _)| *due).fold(end, Micros::min);
            let mut bytes = Bytes::new();
            tokio::select! {
                biased;
                () = timeline.reach(next), if next < Micros::MAX => {}
                read = stream.read_buf(&mut bytes), if is_open => match read {
                    Ok(1..) => commands.push_back((self.arrival(timeline.now()), bytes)),
                    _ => is_open = false,
                },
            }
        }
    }

    /// Returns the replies' bytes, and whether the connection breaks after them.
    fn receive(&mut self, mut bytes: &[u8], now: Micros) -> (Bytes, bool) {
        let fault = self.fault_at(now).map(|fault| fault.kind);
        let is_cut = fault == Some(FaultKind::Cut) && self.rng.bool();
        if is_cut && self.rng.bool() {
            bytes = &bytes[..self.rng.usize(..bytes.len())];
        }
        self.unparsed.extend_from_slice(bytes);
        let mut replies = Bytes::new();
        let commands = Vec::from_iter(std::iter::from_fn(|| take_command(&mut self.unparsed)));
        let mut run_early = None;
        for (index, command) in commands.iter().enumerate() {
            let outcome = run_early.take().unwrap_or_else(|| {
                let overtaking = commands
                    .get(index + 1)
                    .filter(|it| self.may_overtake(it, command));
                run_early = overtaking.map(|next| self.run(next, fault, now));
                self.run(command, fault, now)
            });
            match outcome {
                Ok(reply) => encode(&reply, &mut replies),
                Err(words) => replies.extend(format!("-{words}\r\n").bytes()),
            }
        }
        if is_cut {
            replies.truncate(self.rng.usize(..=replies.len()));
        }
        (replies, is_cut)
    }

    /// A proxy with several connections to a shard may run a counter's EXPIRE before its INCRBY.
    fn may_overtake(&mut self, next: &[Bytes], command: &[Bytes]) -> bool {
        self.network.scenario.setup.deployment == Deployment::Proxy
            && (&command[0][..], &next[0][..]) == (b"INCRBY", b"EXPIRE")
            && self.rng.u8(..4) == 0
    }

    fn run(&mut self, command: &[Bytes], fault: Option<FaultKind>, now: Micros) -> Outcome {
        let scenario = &self.network.scenario;
        let deployment = scenario.setup.deployment;
        let is_demoted = |fault: &Fault| {
            let is_before = fault.span.from <= now && self.opened < fault.span.to;
            fault.kind == FaultKind::FailOver && is_before
        };
        self.session.refusal = match deployment {
            Deployment::Proxy => None,
            _ if fault == Some(FaultKind::Errors) => Some("OOM command not allowed"),
            Deployment::Cluster => None,
            _ if self.faults().any(is_demoted) => Some("READONLY You can't write to a replica"),
            _ => None,
        };
        let has_no_upstream = deployment == Deployment::Proxy
            && matches!(fault, Some(FaultKind::Errors | FaultKind::FailOver));
        let upstream = if has_no_upstream { self.rng.u8(..4) } else { 0 };
        let mut redis = self.network.servers[self.server].lock();
        let mut run = || {
            redis.run(
                &mut self.session,
                command,
                scenario.store_clock.reading(now),
            )
        };
        match upstream {
            0 => run(),
            1 => run().and(Err("upstream failure".into())),
            2 => Err("upstream failure".into()),
            _ => Err("no upstream host".into()),
        }
    }
}

/// Takes the first command off `input`, if all of it has arrived.
fn take_command(input: &mut Bytes) -> Option<Vec<Bytes>> {
    fn length(rest: &mut &[u8]) -> Option<usize> {
        let end = rest.iter().position(|byte| *byte == b'\n')?;
        let line = str::from_utf8(rest.split_off(..=end)?).unwrap();
        Some(line[1..].trim_end().parse().unwrap())
    }
    let mut rest = &input[..];
    let mut command = Vec::new();
    for _ in 0..length(&mut rest)? {
        let length = length(&mut rest)?;
        command.push(rest.split_off(..length + 2)?[..length].to_vec());
    }
    let used = input.len() - rest.len();
    input.drain(..used);
    Some(command)
}

fn encode(reply: &Value, out: &mut Bytes) {
    match reply {
        Value::Int(number) => out.extend(format!(":{number}\r\n").bytes()),
        Value::BulkString(text) => {
            out.extend(format!("${}\r\n", text.len()).bytes());
            out.extend_from_slice(text);
            out.extend_from_slice(b"\r\n");
        }
        Value::Array(items) => {
            out.extend(format!("*{}\r\n", items.len()).bytes());
            items.iter().for_each(|item| encode(item, out));
        }
        _ => out.extend_from_slice(b"$-1\r\n"),
    }
}
