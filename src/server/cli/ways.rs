//! The answer of `explain --envoy`: each way that a request may take, its items, and their rules.

use anyhow::Result;
use serde::Serialize;

use super::question::HttpQuestion;
use crate::{
    admin::{Explained, Explanation},
    envoy::{self, Call, Outcome},
    model::{Request, Unit},
    yaml::Place,
};

#[derive(Serialize)]
pub(super) struct Ways {
    ways: Vec<Way>,
}

#[derive(Serialize)]
struct Way {
    listener: String,
    virtual_host: Option<String>,
    route: Option<String>,
    source: Option<String>,
    cluster: Option<String>,
    /// Why the request may not take this route.
    doubt: Option<String>,
    /// Why no HTTP filter makes a call.
    no_call: Option<String>,
    /// Why the calls cannot be told.
    unknown: Option<String>,
    notes: Vec<String>,
    calls: Vec<FilterCall>,
}

#[derive(Serialize)]
struct FilterCall {
    filter: String,
    domain: String,
    after_response: bool,
    no_call: Option<&'static str>,
    notes: Vec<String>,
    items: Vec<Item>,
}

/// It has a descriptor, or the reason why it is dropped or unknown.
#[derive(Default, Serialize)]
struct Item {
    source: String,
    descriptor: Option<String>,
    dropped: Option<String>,
    unknown: Option<String>,
    hits_addend: Option<u64>,
    refund: bool,
    limit: Option<SentOverride>,
    skipped: Vec<String>,
    explanation: Option<Explained>,
}

#[derive(Serialize)]
struct SentOverride {
    requests_per_unit: u32,
    unit: Option<Unit>,
}

type Explain<'a> = &'a dyn Fn(&Request) -> Result<Explanation>;

impl Ways {
    pub fn of(question: &HttpQuestion, explain: Explain) -> Result<Self> {
        let (mut ways, mut sent) = (Vec::new(), Vec::new());
        for mut stream in envoy::streams(&question.config, &question.request)? {
            let calls = stream.all_calls(question.response.as_ref());
            sent.extend(calls.iter().flat_map(Call::descriptors).cloned());
            let calls = calls.into_iter().map(|call| FilterCall::of(call, explain));
            let (route, place) = stream.route().unzip();
            ways.push(Way {
                listener: stream.listener().into(),
                virtual_host: stream.virtual_host().map(Into::into),
                route,
                source: place.map(Place::short),
                cluster: stream.cluster().map(Into::into),
                doubt: stream.doubt.as_ref().map(ToString::to_string),
                no_call: stream.halt.map(Into::into),
                unknown: stream.unknown.as_ref().map(ToString::to_string),
                notes: stream.remarks(),
                calls: calls.collect::<Result<_>>()?,
            });
        }
        question.note_default_address(sent.iter());
        Ok(Self { ways })
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (index, way) in self.ways.iter().enumerate() {
            if self.ways.len() > 1 {
                lines.extend((index > 0).then(String::new));
                lines.push(format!(
                    "Way {} of {}; choose one with --via",
                    index + 1,
                    self.ways.len()
                ));
            }
            way.add_lines(&mut lines);
        }
        lines
    }
}

fn labelled(label: &str, text: impl std::fmt::Display) -> String {
    format!("{label:<15}{text}")
}

impl Way {
    fn add_lines(&self, lines: &mut Vec<String>) {
        let route = self.route.as_ref().zip(self.source.as_ref());
        let route = route.map(|(route, source)| format!("{route} ({source})"));
        let fields = [
            ("listener", Some(&self.listener)),
            ("virtual host", self.virtual_host.as_ref()),
            ("route", route.as_ref()),
            ("only perhaps", self.doubt.as_ref()),
            ("cluster", self.cluster.as_ref()),
            ("no call", self.no_call.as_ref()),
            ("unknown", self.unknown.as_ref()),
        ];
        lines.extend(
            fields
                .iter()
                .filter_map(|(label, text)| Some(labelled(label, (*text)?))),
        );
        lines.extend(self.notes.iter().map(|note| labelled("note", note)));
        if self.calls.is_empty() && self.no_call.is_none() && self.unknown.is_none() {
            lines.push(labelled("no call", "the listener has no rate-limit filter"));
        }
        // Envoy Gateway has a filter for each shared policy, and most have nothing on any one route.
        let has_items = self.calls.iter().any(|it| !it.items.is_empty());
        let shown = self
            .calls
            .iter()
            .filter(|it| !has_items || !it.items.is_empty() || self.calls.len() <= 3);
        shown.for_each(|call| call.add_lines(lines));
    }
}

impl FilterCall {
    fn of(call: Call, explain: Explain) -> Result<Self> {
        let request = Request::new(call.domain, call.descriptors().cloned());
        let explanation = (!request.descriptors.is_empty())
            .then(|| explain(&request))
            .transpose()?;
        let mut explained = explanation.into_iter().flat_map(|it| it.descriptors);
        let mut notes = Vec::from_iter(call.doubt.iter().map(ToString::to_string));
        if call.enforced < 1.0 && !call.is_end_of_stream {
            notes.push(format!(
                "Envoy enforces {}% of its refusals",
                call.enforced * 100.0
            ));
        }
        let items = call
            .items
            .into_iter()
            .map(|(place, outcome)| Item::of(place, outcome, &mut explained));
        Ok(Self {
            filter: call.filter.into(),
            domain: call.domain.into(),
            after_response: call.is_end_of_stream,
            no_call: call.silence,
            notes,
            items: items.collect(),
        })
    }

    fn add_lines(&self, lines: &mut Vec<String>) {
        let when = if self.after_response {
            ", after the response"
        } else {
            ""
        };
        lines.push(String::new());
        lines.push(labelled(
            "filter",
            format!("{}, in domain {}{when}", self.filter, self.domain),
        ));
        lines.extend(self.no_call.map(|cause| labelled("no call", cause)));
        lines.extend(self.notes.iter().map(|note| labelled("note", note)));
        self.items.iter().for_each(|item| item.add_lines(lines));
        if self.no_call.is_none() && self.items.iter().all(|it| it.dropped.is_some()) {
            lines.push(labelled("no call", "no item makes a descriptor"));
        }
    }
}

impl Item {
    fn of(
        place: &Place,
        outcome: Outcome,
        explained: &mut impl Iterator<Item = Explained>,
    ) -> Self {
        let mut item = Self {
            source: place.short(),
            ..Self::default()
        };
        match outcome {
            Outcome::Dropped(reason) => item.dropped = Some(reason.to_string()),
            Outcome::Unknown(cause) => item.unknown = Some(cause.to_string()),
            Outcome::Sent {
                descriptor,
                skipped,
                doubt,
            } => {
                item.explanation = explained.next();
                item.descriptor = item.explanation.as_ref().map(|it| it.as_sent().into());
                item.unknown = doubt.map(|it| it.to_string());
                (item.hits_addend, item.refund) = (descriptor.hits, descriptor.refund);
                item.limit = descriptor.limit.map(|it| SentOverride {
                    requests_per_unit: it.requests,
                    unit: it.unit,
                });
                item.skipped = skipped.iter().map(ToString::to_string).collect();
            }
        }
        item
    }

    fn add_lines(&self, lines: &mut Vec<String>) {
        lines.push(labelled("item", &self.source));
        let descriptor = self.descriptor.as_deref().map(|it| {
            if it.is_empty() {
                "a descriptor with no entries"
            } else {
                it
            }
        });
        let addend = self.hits_addend.map(|it| it.to_string());
        let mut fields = vec![
            ("  sends", descriptor),
            (
                if self.refund { "  refund" } else { "  addend" },
                addend.as_deref(),
            ),
            ("  dropped", self.dropped.as_deref()),
            ("  unknown", self.unknown.as_deref()),
        ];
        fields.extend(
            self.skipped
                .iter()
                .map(|it| ("  skipped", Some(it.as_str()))),
        );
        lines.extend(
            fields
                .iter()
                .filter_map(|(label, text)| Some(labelled(label, (*text)?))),
        );
        if let Some(explanation) = &self.explanation {
            lines.extend(explanation.to_string().lines().map(Into::into));
        }
    }
}
