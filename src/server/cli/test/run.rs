//! Runs a file's tests through the server's own limiter.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{
    expectation::{self, Mismatch, Reply},
    report::{Failure, TestResult},
    suite::{Action, Exchange, LATEST_TIME, Message, Sending, Suite, Test},
};
use crate::{
    envoy::{self, Call, Config, HttpRequest, HttpResponse, Stream},
    limiter::{Active, Builder, Limiter, Options},
    model::{Micros, Request},
    rules::RuleError,
    server::{cli::rule_files::load_rules, settings},
    yaml::Diagnostic,
};

/// Requests whose responses are still to come.
const MOST_OPEN: usize = 200_000;

/// What all the tests of a file share.
struct Setup {
    rules: Option<Arc<Active>>,
    options: Options,
    cache_bytes: usize,
    config: Config,
}

/// An error is a file that the tests need, and that does not load.
pub(super) async fn run(suite: &Suite) -> Result<Vec<TestResult>, Vec<Diagnostic>> {
    let setup = Setup::of(suite)?;
    let mut results = Vec::new();
    for test in &suite.tests {
        let started = Instant::now();
        let failure = Run::new(&setup, test.start).steps(test).await;
        results.push(TestResult {
            place: test.place.clone(),
            name: test.name.clone(),
            seconds: started.elapsed().as_secs_f64(),
            failure,
        });
    }
    Ok(results)
}

impl Setup {
    fn of(suite: &Suite) -> Result<Self, Vec<Diagnostic>> {
        let not_loaded = |error: RuleError| {
            let own = Diagnostic::new(
                &suite.place,
                "the rules did not load, so no test of this file ran",
            );
            [error.errors, vec![own]].concat()
        };
        let cache_bytes = settings::only(suite.variables.clone(), settings::local_cache_bytes);
        let cache_bytes = cache_bytes.map_err(|it| vec![Diagnostic::new(&suite.place, it)])?;
        let (rules, options) =
            load_rules(&suite.rules, suite.variables.clone()).map_err(not_loaded)?;
        let (config, _) = suite.envoy.load().map_err(|it| vec![it])?;
        Ok(Self {
            rules: Limiter::new(rules).active.load_full(),
            options: Options {
                refusal_metadata: true,
                ..options
            },
            cache_bytes,
            config,
        })
    }
}

struct Run<'s> {
    config: &'s Config,
    limiter: Limiter,
    now: Arc<AtomicU64>,
    requests: u64,
    /// The calls that end each open request, by their time and its number.
    open: BTreeMap<(Micros, u64), Vec<Request>>,
}

impl<'s> Run<'s> {
    fn new(setup: &'s Setup, start: Micros) -> Self {
        let now = Arc::new(AtomicU64::new(start));
        let shown = now.clone();
        let limiter = Builder::new(None)
            .options(setup.options.clone())
            .local_cache(setup.cache_bytes)
            .clock(move || SystemTime::UNIX_EPOCH + Duration::from_micros(shown.load(Relaxed)))
            .build();
        limiter.active.store(setup.rules.clone());
        Self {
            config: &setup.config,
            limiter,
            now,
            requests: 0,
            open: BTreeMap::new(),
        }
    }

    /// It stops at the first step that fails, as later ones build on it.
    async fn steps(&mut self, test: &Test) -> Option<Failure> {
        for (index, step) in test.steps.iter().enumerate() {
            let outcome = match &step.action {
                Action::Wait(length) => self.wait(*length).await.map(|()| Default::default()),
                Action::Send(sending) => self.send(sending).await,
            };
            let (mismatches, notes) =
                outcome.unwrap_or_else(|cause| (Vec::new(), vec![format!("{cause:#}")]));
            if !mismatches.is_empty() || !notes.is_empty() {
                return Some(Failure {
                    place: step.place.clone(),
                    step: index + 1,
                    mismatches,
                    notes,
                });
            }
        }
        None
    }

    fn time_after(&self, length: Duration) -> Result<Micros> {
        let time = self
            .now
            .load(Relaxed)
            .saturating_add(length.as_micros() as Micros);
        ensure!(
            time < LATEST_TIME,
            "the test's clock ends with the year 2199"
        );
        Ok(time)
    }

    async fn wait(&mut self, length: Duration) -> Result<()> {
        let until = self.time_after(length)?;
        while let Some(due) = self.open.first_entry().filter(|it| it.key().0 <= until) {
            self.now.store(due.key().0, Relaxed);
            for request in due.remove() {
                self.limiter.decide(&request).await?;
            }
        }
        self.now.store(until, Relaxed);
        Ok(())
    }

    /// What differs from the expectation, and then what may explain that.
    async fn send(&mut self, sending: &Sending) -> Result<(Vec<Mismatch>, Vec<String>)> {
        let (mut refused, mut last) = (0, Reply::default());
        for index in 0..sending.times {
            if index > 0 {
                self.wait(sending.every).await?;
            }
            last = Reply::default();
            match &sending.message {
                Message::Descriptors(request) => self.call(request, true, &mut last).await?,
                Message::Http(exchange) => self.exchange(exchange, &mut last).await?,
            }
            refused += u64::from(last.refusal.is_some());
        }
        let expectation = sending.expectation.as_ref();
        let mismatches = expectation.map_or(Vec::new(), |it| {
            it.mismatches(sending.times - refused, refused, &last)
        });
        let notes = if mismatches.is_empty() {
            Vec::new()
        } else {
            self.why_unlimited(&sending.message)
        };
        Ok((mismatches, notes))
    }

    async fn call(&self, request: &Request, is_enforced: bool, reply: &mut Reply) -> Result<()> {
        let decision = self.limiter.decide(request).await?;
        reply.sends.extend(request.descriptors.iter().cloned());
        let left = decision.statuses().iter().filter_map(|it| it.remaining());
        reply.remaining = left.chain(reply.remaining).min();
        reply.refusal = Some(decision).filter(|it| it.is_over_limit() && is_enforced);
        Ok(())
    }

    async fn exchange(&mut self, exchange: &Exchange, reply: &mut Reply) -> Result<()> {
        self.requests += 1;
        let request = HttpRequest {
            unique_id: format!("id-{}", self.requests),
            ..exchange.request.clone()
        };
        let to_request = |call: Call| -> Result<Option<Request>> {
            let request = call
                .into_request()
                .context("what Envoy sends is not known")?;
            Ok(request.map(|it| Request {
                hits: exchange.addend,
                ..it
            }))
        };
        let mut stream = only_stream(self.config, &request, &exchange.response)?;
        while let Some(call) = stream.next_call() {
            let (filter, enforced) = (call.filter, call.enforced);
            let Some(request) = to_request(call)? else {
                continue;
            };
            self.call(&request, enforced > 0.0, reply).await?;
            if reply.refusal.is_some() {
                ensure!(
                    enforced == 1.0,
                    "`{filter}` enforces only a share of its refusals, so chance decides"
                );
                stream.refuse();
            }
        }

        let (response, length) = match reply.refusal {
            Some(_) => (&HttpResponse::with_status(429), Duration::ZERO),
            None => (&exchange.response, exchange.response_time),
        };
        let ends = stream
            .finish(Some(response))
            .into_iter()
            .filter_map(|it| to_request(it).transpose());
        let ends = ends.collect::<Result<Vec<_>>>()?;
        reply.sends_after = ends
            .iter()
            .flat_map(|it| &it.descriptors)
            .cloned()
            .collect();
        ensure!(
            self.open.len() < MOST_OPEN,
            "more than {MOST_OPEN} requests are waiting for their responses"
        );
        if !ends.is_empty() {
            self.open
                .insert((self.time_after(length)?, self.requests), ends);
        }
        self.wait(Duration::ZERO).await
    }

    /// Why a message, or a part of it, meets no limit.
    fn why_unlimited(&self, message: &Message) -> Vec<String> {
        let (mut notes, mut requests) = (Vec::new(), Vec::new());
        match message {
            Message::Descriptors(request) => requests.push(request.clone()),
            Message::Http(exchange) => {
                let Ok(mut stream) =
                    only_stream(self.config, &exchange.request, &exchange.response)
                else {
                    return notes;
                };
                notes.extend(stream.halt.map(String::from));
                while let Some(call) = stream.next_call() {
                    notes.extend(
                        call.silence
                            .map(|cause| format!("`{}` makes no call: {cause}", call.filter)),
                    );
                    notes.extend(call.drops().map(|(place, cause)| {
                        format!("the item at {} is dropped: {cause}", place.short())
                    }));
                    requests.push(Request::new(call.domain, call.descriptors().cloned()));
                }
            }
        }
        for request in &requests {
            notes.extend(crate::admin::why_unlimited(&self.limiter, request));
        }
        notes
    }
}

/// Several ways are as good as one if they make the same calls.
fn only_stream<'c>(
    config: &'c Config,
    request: &'c HttpRequest,
    response: &HttpResponse,
) -> Result<Stream<'c>> {
    let mut streams = envoy::streams(config, request)?;
    if let Some(cause) = streams.iter().find_map(|it| it.unknown.as_ref()) {
        bail!("what Envoy sends is not known: {cause}");
    }
    if let [first, others @ ..] = &streams[..]
        && let Some(other) = others
            .iter()
            .find(|it| sent_by(it, response) != sent_by(first, response))
    {
        let [one, other] = [first, other].map(|it| {
            let sent = sent_by(it, response)
                .into_iter()
                .flatten()
                .flat_map(|it| it.descriptors);
            format!(
                "{} sends {}",
                it.describe(),
                expectation::list(&Vec::from_iter(sent))
            )
        });
        bail!("the request may take several ways, so name one with `via`: {one}, and {other}");
    }
    streams
        .drain(..)
        .next()
        .ok_or_else(|| anyhow!("the request takes no way"))
}

/// `None` stands for a call that is not known.
fn sent_by(stream: &Stream, response: &HttpResponse) -> Vec<Option<Request>> {
    let calls = stream.clone().all_calls(Some(response)).into_iter();
    calls
        .filter_map(|call| call.into_request().transpose())
        .map(Result::ok)
        .collect()
}
