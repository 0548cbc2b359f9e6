//! Runs a file's tests through the server's own limiter.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};

use super::{
    expectation::{Mismatch, Reply},
    report::{Failure, TestResult},
    suite::{Action, Exchange, LATEST_TIME, Message, Sending, Suite, Test},
    way::{only_stream, why_unlimited},
};
use crate::{
    envoy::{Call, Config, HttpRequest, HttpResponse},
    limiter::{Active, Builder, Limiter, Options},
    model::{Descriptor, Micros, Request},
    rules::RuleError,
    server::{cli::rule_files::load_rules, settings},
    yaml::Diagnostic,
};

/// Requests whose responses are still to come.
const MOST_OPEN: usize = 200_000;

/// What all the tests of a file share.
struct Setup {
    rules: Arc<Active>,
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
        let mut run = Run::new(&setup, test.start);
        let failure = run.steps(test).await;
        results.push(TestResult {
            place: test.place.clone(),
            name: test.name.clone(),
            seconds: started.elapsed().as_secs_f64(),
            failure,
            notes: run.notes,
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
            rules: Limiter::new(rules)
                .active
                .load_full()
                .ok_or_else(Vec::new)?,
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
    rules: &'s Active,
    notes: Vec<Diagnostic>,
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
        limiter.active.store(Some(setup.rules.clone()));
        Self {
            config: &setup.config,
            rules: &setup.rules,
            notes: Vec::new(),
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
            let (mismatches, notes) = match outcome {
                Ok((mismatches, reasons)) if mismatches.is_empty() => {
                    let note = |reason| {
                        Diagnostic::new(
                            &step.place,
                            format!("this step passes, but meets no limit: {reason}"),
                        )
                    };
                    self.notes.extend(reasons.first().map(note));
                    continue;
                }
                Ok(failed) => failed,
                Err(cause) => (Vec::new(), vec![format!("{cause:#}")]),
            };
            let place = step.place.clone();
            return Some(Failure {
                place,
                step: index + 1,
                mismatches,
                notes,
            });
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

    /// What differs from the expectation, and why it meets no limit, if that may matter.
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
        let Some(expectation) = &sending.expectation else {
            return Ok(Default::default());
        };
        let shown = |descriptor: &Descriptor| self.rules.rules.without_secrets(descriptor);
        let mismatches = expectation.mismatches(sending.times - refused, refused, &last, &shown);
        // One that states what it sends knows what it meets.
        let is_idle = last.remaining.is_none() && expectation.sends.is_none();
        let reasons = match is_idle || !mismatches.is_empty() {
            true => why_unlimited(self.config, &self.limiter, &sending.message),
            false => Vec::new(),
        };
        Ok((mismatches, reasons))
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
}
