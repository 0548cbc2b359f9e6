//! What a replay keeps of each rule and each client.

use std::sync::mpsc::Receiver;

use foldhash::HashMap;

use super::{
    events::{Event, Events, Subject, Verdict},
    peaks::{self, Peaks},
    timeline::{Series, Timeline},
    unmatched::Unmatched,
};
use crate::{algorithm::Policy, rules::Rules};

pub(super) struct Tally {
    pub timeline: Timeline,
    pub requests: Series,
    pub refusals: Series,
    pub requests_without_limit: u64,
    pub unmatched: Unmatched,
    pub subjects: Subjects,
}

pub(super) type Subjects = HashMap<Subject, SubjectTally>;

#[derive(Default)]
pub(super) struct SubjectTally {
    pub allowed: u64,
    pub refused: u64,
    pub shadowed: u64,
    /// The refused and the shadowed.
    pub over_time: Series,
    pub clients: HashMap<Box<str>, Client>,
    /// Another size would change what is counted, and not only who is refused.
    pub has_estimated_peaks: bool,
    /// `None` where it has no peaks.
    unbounded: Option<Policy>,
}

#[derive(Default)]
pub(super) struct Client {
    pub requests: u64,
    pub refused: u64,
    pub shadowed: u64,
    pub peaks: Peaks,
}

impl Tally {
    pub fn new(timeline: Timeline) -> Self {
        Self {
            timeline,
            requests: Series::new(),
            refusals: Series::new(),
            requests_without_limit: 0,
            unmatched: Unmatched::default(),
            subjects: Subjects::default(),
        }
    }
}

/// Adds up events until their sender has gone.
pub(super) fn subjects(rules: &Rules, timeline: Timeline, batches: Receiver<Events>) -> Subjects {
    let mut subjects = Subjects::default();
    for Events { events, names } in batches {
        for event in &events {
            let entry = subjects.entry(event.subject);
            let subject = entry.or_insert_with(|| SubjectTally::new(rules, event.subject));
            subject.add(event, &names[event.client.clone()], timeline);
        }
    }
    subjects
}

impl SubjectTally {
    fn new(rules: &Rules, subject: Subject) -> Self {
        Self {
            unbounded: subject.policy(rules).map(|it| peaks::unbounded(it)),
            ..Self::default()
        }
    }

    fn add(&mut self, event: &Event, name: &str, timeline: Timeline) {
        self.has_estimated_peaks |= event.has_estimated_peaks;
        let client = match self.clients.get_mut(name) {
            Some(client) => client,
            None => self.clients.entry(name.into()).or_default(),
        };
        client.requests += u64::from(event.verdict.is_some());
        match event.verdict {
            None => {}
            Some(Verdict::Allowed) => self.allowed += 1,
            Some(Verdict::Refused) => {
                self.refused += 1;
                client.refused += 1;
                timeline.count(&mut self.over_time, event.time);
            }
            Some(Verdict::Shadowed) => {
                self.shadowed += 1;
                client.shadowed += 1;
                timeline.count(&mut self.over_time, event.time);
            }
        }
        if let (Some(hit), Some(stated)) = (event.hit, &self.unbounded) {
            let other = event.other_limits.as_deref().map(peaks::unbounded);
            client
                .peaks
                .count(stated, other.as_ref().unwrap_or(stated), hit, event.time);
        }
    }
}
