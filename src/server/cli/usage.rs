//! `headgate usage` and `reset`, which read and clear counters through a running server.

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};

use super::{
    common::{CommandResult, Subject, remark, success_if},
    debug_port::AdminArgs,
    question::{HttpQuestion, Question, QuestionArgs},
    words,
};
use crate::{
    admin::{CounterAction, Usage},
    envoy::{self, Outcome},
    model::{Override, Request, duration::Rounded},
    server::api::request_json,
};

#[derive(Args)]
pub(super) struct UsageArgs {
    #[command(flatten)]
    port: AdminArgs,
    #[command(flatten)]
    question: QuestionArgs,
}

#[derive(Args)]
pub(super) struct ResetArgs {
    #[command(flatten)]
    subject: Subject,
    /// The override that the descriptors come with, as in 100/minute
    #[arg(long, value_name = "SIZE/WINDOW")]
    limit: Option<Override>,
    #[command(flatten)]
    port: AdminArgs,
}

#[derive(Serialize, Deserialize)]
struct Usages {
    descriptors: Vec<DomainUsage>,
}

#[derive(Serialize, Deserialize)]
struct DomainUsage {
    /// Only where Envoy has chosen it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    domain: Option<String>,
    #[serde(flatten)]
    usage: Usage,
}

impl UsageArgs {
    pub fn run(self) -> CommandResult {
        let usages = match self.question.question()? {
            Question::Descriptors(request) => {
                self.port.call("usage", Some(request_json(&request)))?
            }
            Question::Http(question) => usages_behind(&question, &self.port)?,
        };
        usages.show(&self.port, CounterAction::Read)
    }
}

impl ResetArgs {
    pub fn run(self) -> CommandResult {
        let body = request_json(&self.subject.request()?.with_override(self.limit));
        let usages: Usages = self.port.call("reset", Some(body))?;
        usages.show(&self.port, CounterAction::Reset)?;
        Ok(success_if(
            usages.descriptors.iter().all(|it| it.usage.has_counter()),
        ))
    }
}

/// Each counter that a request touches, once.
fn usages_behind(question: &HttpQuestion, port: &AdminArgs) -> Result<Usages> {
    let mut descriptors: Vec<DomainUsage> = Vec::new();
    for request in requests_behind(question)? {
        let answer: Usages = port.call("usage", Some(request_json(&request)))?;
        for DomainUsage { usage, .. } in answer.descriptors {
            let domain = Some(request.domain.clone());
            let is_same = |it: &DomainUsage| {
                (&it.domain, &it.usage.descriptor, &it.usage.counter)
                    == (&domain, &usage.descriptor, &usage.counter)
            };
            if !descriptors.iter().any(is_same) {
                descriptors.push(DomainUsage { domain, usage });
            }
        }
    }
    Ok(Usages { descriptors })
}

/// What is not sent, or not known, is told on standard error.
fn requests_behind(question: &HttpQuestion) -> Result<Vec<Request>> {
    let streams = envoy::streams(&question.config, &question.request)?;
    if streams.len() > 1 {
        let ways = streams.len();
        remark(
            "note",
            format!(
                "the request may take {ways} ways, and all their counters are shown; `headgate \
                 explain` lists them"
            ),
        );
    }
    let mut requests = Vec::new();
    for mut stream in streams {
        stream
            .unknown
            .iter()
            .for_each(|cause| remark("warning", cause));
        stream.halt.iter().for_each(|cause| remark("note", cause));
        stream
            .remarks()
            .iter()
            .for_each(|note| remark("note", note));
        for call in stream.all_calls(question.response.as_ref()) {
            for (place, outcome) in &call.items {
                let item = place.short();
                match outcome {
                    Outcome::Dropped(cause) if !call.is_end_of_stream => {
                        remark("note", format!("the item at {item} is dropped: {cause}"))
                    }
                    Outcome::Unknown(cause) => remark(
                        "warning",
                        format!("the item at {item} is left out: {cause}"),
                    ),
                    Outcome::Sent {
                        doubt: Some(cause), ..
                    } if !call.is_end_of_stream => {
                        remark("note", format!("the item at {item}: {cause}"))
                    }
                    _ => {}
                }
            }
            requests.push(Request::new(call.domain, call.descriptors().cloned()));
        }
    }
    requests.retain(|it| !it.descriptors.is_empty());
    question.note_default_address(requests.iter().flat_map(|it| &it.descriptors));
    Ok(requests)
}

impl Usages {
    fn show(&self, port: &AdminArgs, action: CounterAction) -> CommandResult {
        let mut lines = Vec::from_iter(self.descriptors.iter().flat_map(|it| in_words(it, action)));
        if lines.is_empty() {
            lines.push("No counter is known for this request; `headgate explain` says why.".into());
        }
        let shown = port.show(self, &lines);
        for warning in self.descriptors.iter().flat_map(|it| &it.usage.warnings) {
            remark("warning", warning);
        }
        shown
    }
}

fn in_words(DomainUsage { domain, usage }: &DomainUsage, action: CounterAction) -> Vec<String> {
    let domain = domain.as_ref().map(|it| format!(" in domain {it}"));
    let mut lines = vec![heading(usage, action) + &domain.unwrap_or_default()];
    if let (Some(rule), Some(source)) = (&usage.rule, &usage.source) {
        lines.push(format!("  rule     {rule} ({source})"));
    }
    if let Some(counter) = &usage.counter {
        lines.push(format!("  counter  {counter}"));
    }
    if let Some(pattern) = &usage.shared_by {
        lines.push(format!("  shared   by every client that matches {pattern}"));
    }
    for limit in &usage.limits {
        lines.push(format!("  limit    {}", words::usage(limit)));
    }
    for limit in usage.trial.iter().flat_map(|trial| &trial.limits) {
        lines.push(format!("  trial    {}", words::usage(limit)));
    }
    if let Some(own) = &usage.exception {
        lines.push(format!("  exception {}", own.summary()));
    }
    for reason in usage.reasons.iter().filter(|_| usage.trial.is_none()) {
        lines.push(format!("  no counter: {reason}"));
    }
    lines
}

fn heading(usage: &Usage, action: CounterAction) -> String {
    let descriptor = &usage.descriptor;
    if action == CounterAction::Read || !usage.has_counter() {
        return descriptor.clone();
    }
    if usage.exception.is_some() && usage.limits.iter().any(|it| it.capacity == 0) {
        return format!("{descriptor} is still banned, though its counter was reset");
    }
    let lifted_blocks = usage.limits.iter().filter_map(|it| it.lifted_block_seconds);
    if let Some(seconds) = lifted_blocks.max() {
        let left = Rounded(seconds);
        return format!("{descriptor} was reset: lifted a block with {left} to go");
    }
    match usage.cleared() {
        None => format!("{descriptor} was reset"),
        Some(0) => format!("{descriptor} had nothing to clear; is it spelled as Envoy sends it?"),
        Some(1) => format!("{descriptor} was reset: cleared 1 hit"),
        Some(hits) => format!("{descriptor} was reset: cleared {hits} hits"),
    }
}
