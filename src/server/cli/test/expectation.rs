//! Compares what a step expects with what came of it.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use crate::{
    limiter::Decision,
    model::{Descriptor, Micros, duration::Compact},
};

#[derive(Default)]
pub(super) struct Expectation {
    pub allowed: Option<u64>,
    pub refused: Option<u64>,
    pub trial_refused: Option<u64>,
    /// These are of the last request.
    pub retry_after: Option<Duration>,
    pub refused_by: Option<String>,
    pub remaining: Option<u64>,
    pub sends: Option<Vec<Descriptor>>,
    pub sends_after: Option<Vec<Descriptor>>,
}

/// How many of a step's requests have fared in each way.
#[derive(Default)]
pub(super) struct Tally {
    pub allowed: u64,
    pub refused: u64,
    /// Those of the allowed that a trial limit would have refused.
    pub trial_refused: u64,
}

/// What came of one request.
#[derive(Default)]
pub(super) struct Reply {
    /// The verdict that Envoy has enforced.
    pub refusal: Option<Decision>,
    pub is_refused_by_trial: bool,
    pub remaining: Option<u64>,
    pub sends: Vec<Descriptor>,
    pub sends_after: Vec<Descriptor>,
}

#[derive(Serialize)]
pub(super) struct Mismatch {
    pub field: &'static str,
    pub expected: String,
    pub came: String,
}

const ALLOWED: &str = "none, as the last request was allowed";

impl Expectation {
    /// Whether YAML may have split a descriptor at its commas: the entries that are expected are
    /// those that were sent, in more descriptors.
    pub fn lacks_quotes(&self, last: &Reply) -> bool {
        let is_split = |expected: &Option<Vec<Descriptor>>, sent: &[Descriptor]| {
            expected.as_ref().is_some_and(|expected| {
                let sent_entries = sent.iter().flat_map(|it| &it.entries);
                expected.len() > sent.len()
                    && expected.iter().flat_map(|it| &it.entries).eq(sent_entries)
            })
        };
        is_split(&self.sends, &last.sends) || is_split(&self.sends_after, &last.sends_after)
    }

    /// `shown` hashes secrets, so a test may state one in either form.
    pub fn mismatches(
        &self,
        tally: &Tally,
        last: &Reply,
        shown: &dyn Fn(&Descriptor) -> Descriptor,
    ) -> Vec<Mismatch> {
        let list = |descriptors: &[Descriptor]| list(descriptors.iter().map(shown));
        let number = |number: u64| number.to_string();
        let wait = last.refusal.as_ref().and_then(Decision::retry_after);
        let refusers = last.refusers();
        let is_refuser = |name: &str| refusers.iter().any(|it| it.is_named(name));
        let expected_refuser = self
            .refused_by
            .as_deref()
            .map(|name| match is_refuser(name) {
                true => name.into(),
                false => without_secrets(name, shown),
            });
        let refused_by = match &expected_refuser {
            Some(name) if is_refuser(name) => name.clone(),
            _ if refusers.is_empty() => ALLOWED.into(),
            _ => Vec::from_iter(
                refusers
                    .iter()
                    .map(|it| format!("{}: {}", it.rule, it.limit)),
            )
            .join("; "),
        };
        let retry_after = match wait {
            None if self.retry_after != Some(Duration::ZERO) => ALLOWED.into(),
            wait => duration(wait.unwrap_or_default()),
        };
        let compared = [
            ("allowed", self.allowed.map(number), number(tally.allowed)),
            ("refused", self.refused.map(number), number(tally.refused)),
            (
                "trial_refused",
                self.trial_refused.map(number),
                number(tally.trial_refused),
            ),
            ("retry_after", self.retry_after.map(duration), retry_after),
            ("refused_by", expected_refuser, refused_by),
            (
                "remaining",
                self.remaining.map(number),
                last.remaining
                    .map_or("none, as it reached no limit".into(), number),
            ),
            ("sends", self.sends.as_deref().map(list), list(&last.sends)),
            (
                "sends_after",
                self.sends_after.as_deref().map(list),
                list(&last.sends_after),
            ),
        ];
        let differing = compared.into_iter().filter_map(|(field, expected, came)| {
            let expected = expected.filter(|it| *it != came)?;
            Some(Mismatch {
                field,
                expected,
                came,
            })
        });
        differing.collect()
    }
}

/// A rule's path, as a refusal reports it.
fn without_secrets(path: &str, shown: &dyn Fn(&Descriptor) -> Descriptor) -> String {
    let segments = path
        .split(',')
        .map(|segment| match segment.split_once('=') {
            Some((key, value)) if value != "*" => {
                shown(&Descriptor::new([(key, value)])).to_string()
            }
            _ => segment.into(),
        });
    Vec::from_iter(segments).join(",")
}

fn duration(length: Duration) -> String {
    match length.as_micros() as Micros {
        0 => "0s".into(),
        micros => Compact(micros).to_string(),
    }
}

/// As a test file would write it.
fn list(descriptors: impl Iterator<Item = Descriptor>) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "=_-./".contains(c);
    let texts = descriptors.map(|descriptor| match descriptor.to_string() {
        text if !text.is_empty() && text.chars().all(is_plain) => text,
        text => Value::from(text).to_string(),
    });
    format!("[{}]", Vec::from_iter(texts).join(", "))
}

struct Refuser<'r> {
    rule: &'r str,
    /// As in `3 per hour (free)`.
    limit: &'r str,
}

impl Refuser<'_> {
    fn is_named(&self, name: &str) -> bool {
        let named = self
            .limit
            .strip_suffix(')')
            .and_then(|it| it.rsplit_once(" ("));
        let (limit, own_name) = named.unwrap_or((self.limit, self.limit));
        // Its algorithm or its time zone may follow its size.
        let rest = limit.strip_prefix(name).filter(|_| name.contains(" per "));
        [self.rule, self.limit, limit, own_name].contains(&name)
            || rest.is_some_and(|it| it.starts_with([',', ' ']))
            || (name == "in_flight" && limit.ends_with("in flight"))
    }
}

impl Reply {
    fn refusers(&self) -> Vec<Refuser<'_>> {
        let reports = self
            .refusal
            .as_ref()
            .and_then(|it| it.metadata.as_ref()?.get("limited_by")?.as_array());
        let enforced = reports
            .into_iter()
            .flatten()
            .filter(|it| it["shadow"] != true);
        enforced
            .filter_map(|it| {
                Some(Refuser {
                    rule: it["rule"].as_str()?,
                    limit: it["limit"].as_str()?,
                })
            })
            .collect()
    }
}
