//! `headgate usage` and `headgate reset`.

use std::process::ExitCode;

use clap::Args;
use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Outcome, Subject, debug_port::DebugPort, exception, print, print_json, words};
use crate::admin::{CounterAction, LimitUsage, Usage};

#[derive(Args)]
pub(super) struct Admin {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    port: DebugPort,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    descriptors: Vec<Usage>,
}

impl Admin {
    pub fn run(self, action: CounterAction) -> Outcome {
        let route = match action {
            CounterAction::Read => "usage",
            CounterAction::Reset => "reset",
        };
        let request = self.subject.request()?;
        let descriptors = Vec::from_iter(request.descriptors.iter().map(ToString::to_string));
        let body = json!({ "domain": request.domain, "descriptors": descriptors });
        let answer: Answer = self.port.call(Method::POST, route, Some(body))?;
        if self.json {
            print_json(&answer)?;
        } else {
            for usage in &answer.descriptors {
                print(in_words(usage, action))?;
            }
        }

        let lacks_a_counter = answer.descriptors.iter().any(|it| it.counter.is_none());
        if action == CounterAction::Reset && lacks_a_counter {
            return Ok(ExitCode::FAILURE);
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn in_words(usage: &Usage, action: CounterAction) -> String {
    let mut lines = vec![heading(usage, action)];
    if let (Some(rule), Some(source)) = (&usage.rule, &usage.source) {
        lines.push(format!("  rule     {rule} ({source})"));
    }
    if let Some(counter) = &usage.counter {
        lines.push(format!("  counter  {counter}"));
    }
    lines.extend(usage.limits.iter().map(limit_line));
    if let Some(own) = &usage.exception {
        lines.push(format!("  exception {}", exception::summary(own)));
    }
    for reason in &usage.reasons {
        lines.push(format!("  no counter: {reason}"));
    }
    words::escaped(&lines)
}

fn heading(usage: &Usage, action: CounterAction) -> String {
    let descriptor = &usage.descriptor;
    if action == CounterAction::Read || usage.counter.is_none() {
        return descriptor.clone();
    }
    let lifted_blocks = usage.limits.iter().filter_map(|it| it.lifted_block_seconds);
    if let Some(seconds) = lifted_blocks.max() {
        let left = words::duration(seconds);
        return format!("{descriptor} was reset: lifted a block with {left} to go");
    }
    match usage.cleared() {
        None => format!("{descriptor} was reset"),
        Some(0) => format!("{descriptor} had nothing to clear; is it spelled as Envoy sends it?"),
        Some(1) => format!("{descriptor} was reset: cleared 1 hit"),
        Some(hits) => format!("{descriptor} was reset: cleared {hits} hits"),
    }
}

fn limit_line(usage: &LimitUsage) -> String {
    let cleared = match usage.cleared {
        Some(hits) => format!("{hits} cleared, now "),
        None => String::new(),
    };
    let held = match usage.held {
        0 => String::new(),
        held => format!(" ({held} held by leases)"),
    };
    let wait = match usage.blocked_seconds {
        0 => format!("resets in {}", words::duration(usage.reset_seconds)),
        seconds => format!("blocked for {}", words::duration(seconds)),
    };
    format!(
        "  limit    {}: {cleared}{} used{held}, {} remaining, {wait}",
        usage.limit, usage.used, usage.remaining
    )
}
