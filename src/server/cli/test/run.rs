//! Runs a file's tests through the server's own limiter.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    expectation::{Mismatch, Reply, Tally},
    report::{Failure, TestResult},
    suite::{Action, Exchange, Message, Sending, Suite, Test},
    way::{only_stream, why_unlimited},
};
use crate::{
    envoy::{Call, Config, HttpRequest, HttpResponse},
    limiter::{Active, Limiter, Options},
    model::{Descriptor, Micros, Request},
    rules::RuleError,
    server::{
        cli::{
            offline::{LATEST_TIME, Offline},
            rule_files::load_rules,
        },
        settings,
    },
    yaml::Diagnostic,
};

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
    /// An end is the calls after a request's response.
    offline: Offline<Vec<Request>>,
    requests: u64,
}

impl<'s> Run<'s> {
    fn new(setup: &'s Setup, start: Micros) -> Self {
        Self {
            config: &setup.config,
            rules: &setup.rules,
            notes: Vec::new(),
            offline: Offline::new(&setup.rules, &setup.options, setup.cache_bytes, start),
            requests: 0,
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
            .offline
            .now()
            .saturating_add(length.as_micros() as Micros);
        ensure!(
            time < LATEST_TIME,
            "the test's clock ends with the year 2199"
        );
        Ok(time)
    }

    async fn wait(&mut self, length: Duration) -> Result<()> {
        let until = self.time_after(length)?;
        while let Some(ends) = self.offline.advance(until) {
            for request in ends {
                self.offline.limiter.decide(&request).await?;
            }
        }
        Ok(())
    }

    /// What differs from the expectation, and why it meets no limit, if that may matter.
    async fn send(&mut self, sending: &Sending) -> Result<(Vec<Mismatch>, Vec<String>)> {
        let (mut tally, mut last) = (Tally::default(), Reply::default());
        for index in 0..sending.times {
            if index > 0 {
                self.wait(sending.every).await?;
            }
            last = Reply::default();
            match &sending.message {
                Message::Descriptors(request) => self.call(request, true, &mut last).await?,
                Message::Http(exchange) => self.exchange(exchange, &mut last).await?,
            }
            let is_allowed = last.refusal.is_none();
            tally.allowed += u64::from(is_allowed);
            tally.refused += u64::from(!is_allowed);
            tally.trial_refused += u64::from(is_allowed && last.is_refused_by_trial);
        }
        let Some(expectation) = &sending.expectation else {
            return Ok(Default::default());
        };
        let shown = |descriptor: &Descriptor| self.rules.rules.without_secrets(descriptor);
        let mismatches = expectation.mismatches(&tally, &last, &shown);
        // One that states what it sends, or what a trial makes of it, knows what it meets.
        let knows = expectation.sends.is_some() || expectation.trial_refused.is_some();
        let is_idle = last.remaining.is_none() && !knows;
        let mut reasons = match is_idle || !mismatches.is_empty() {
            true => why_unlimited(self.config, &self.offline.limiter, &sending.message),
            false => Vec::new(),
        };
        if expectation.lacks_quotes(&last) {
            reasons.push("within [ ], quote a descriptor that has a comma".into());
        }
        Ok((mismatches, reasons))
    }

    async fn call(&self, request: &Request, is_enforced: bool, reply: &mut Reply) -> Result<()> {
        let trial_refusals = self.rules.all_trial_refusals();
        let decision = self.offline.limiter.decide(request).await?;
        reply.is_refused_by_trial |= self.rules.all_trial_refusals() > trial_refusals;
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
        if !ends.is_empty() {
            self.offline.end_at(self.time_after(length)?, ends)?;
        }
        self.wait(Duration::ZERO).await
    }
}
