//! Names a descriptor's stats as the reference does, and adds its hits to them.

use std::{
    borrow::Cow,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::{answers::Answers, matching::Match, row::Source, verdict::Limited};
use crate::{
    algorithm::Op,
    model::Descriptor,
    rules::{Matcher, RuleNode, Rules},
    telemetry::{RuleStat, Series, SeriesTable},
};

/// What is kept for each rule of the active set.
#[derive(Default)]
pub(crate) struct RuleTotals {
    /// Resolved at the rule's first hit whose name has only the rules' own text.
    series: OnceLock<Arc<Series>>,
    pub answers: Answers,
    /// Set where the rule gives no answer: it is replaced, the call fails, or hits are given back.
    reached: AtomicBool,
    was_peeked_at: AtomicBool,
    has_dropped_a_charge: AtomicBool,
}

impl RuleTotals {
    pub fn was_reached(&self) -> bool {
        self.reached.load(Relaxed) || self.answers.get() != [0; 3]
    }

    pub(super) fn note_reached(&self) {
        self.reached.store(true, Relaxed);
    }

    pub(super) fn note_peek(&self) {
        self.was_peeked_at.store(true, Relaxed);
    }

    /// Whether this is the first charge to be dropped on a rule that is peeked at.
    pub(super) fn note_dropped_charge(&self) -> bool {
        self.was_peeked_at.load(Relaxed) && !self.has_dropped_a_charge.swap(true, Relaxed)
    }
}

pub(super) struct Namer<'a> {
    pub table: &'a SeriesTable,
    pub rules: &'a Rules,
    pub domain: &'a str,
    pub sanitize_dots: bool,
}

impl Namer<'_> {
    pub fn series<'s>(
        &self,
        totals: Option<&'s RuleTotals>,
        descriptor: &Descriptor,
        found: &Match,
    ) -> Cow<'s, Arc<Series>> {
        let path = || self.path(descriptor, found);
        match totals {
            Some(totals) if !self.holds_request_text(descriptor, found) => {
                Cow::Borrowed(totals.series.get_or_init(|| self.table.pinned(&path())))
            }
            _ => Cow::Owned(self.table.capped(&path(), Some(self.domain))),
        }
    }

    fn nodes<'m>(&'m self, found: &'m Match) -> impl Iterator<Item = &'m RuleNode> {
        found.trail.iter().map(|id| self.rules.node(*id))
    }

    fn is_detailed(&self, found: &Match) -> bool {
        found
            .rule
            .is_some_and(|id| self.rules.node(id).flags.detailed_metric)
    }

    /// Whether the name has any text but the rules' own. Envoy Gateway sends a `*` as it stands.
    fn holds_request_text(&self, descriptor: &Descriptor, found: &Match) -> bool {
        let detailed = self.is_detailed(found);
        let mut steps = self.nodes(found).zip(&descriptor.entries);
        steps.any(|(node, entry)| {
            let names_key = matches!(node.matcher, Matcher::WildcardKey);
            let names_value =
                (detailed || node.flags.value_to_metric) && !node.flags.share_threshold;
            (names_key && *node.key != entry.key) || (names_value && *node.value != entry.value)
        })
    }

    fn path(&self, descriptor: &Descriptor, found: &Match) -> String {
        let detailed = self.is_detailed(found);
        // The reference keeps the underscore of an empty value in this one case.
        let keeps_underscore =
            detailed && !self.nodes(found).any(|node| node.flags.share_threshold);
        let mut path = self.domain.to_owned();
        let mut push = |separator, text: &str| {
            path.push(separator);
            path.extend(text.chars().map(|c| {
                if c == '.' && self.sanitize_dots {
                    '_'
                } else {
                    c
                }
            }));
        };
        let mut nodes = self.nodes(found);
        for entry in &descriptor.entries {
            let value = match nodes.next() {
                None => self.rules.counted_without_rule(self.domain, entry),
                Some(node) if detailed || node.flags.value_to_metric => node.counted_value(entry),
                Some(node) => node.pattern(entry),
            };
            push('.', &entry.key);
            if keeps_underscore || !value.is_empty() {
                push('_', &value);
            }
        }
        path
    }
}

pub(super) fn add_hits(series: &Series, limited: &Limited, near_limit_ratio: f32) {
    if let Op::Refund(amount) = limited.charge.op {
        return series.add(RuleStat::TotalNegativeHits, amount);
    }
    let Some(addend) = limited.charge.op.asked() else {
        return;
    };
    series.add(RuleStat::TotalHits, addend);
    let Some(shown) = limited.shown else {
        return;
    };
    // Places in flight are not the hits that these stats count, so none are near the limit.
    let is_in_hits = !shown.limit.is_in_flight();
    let limit = shown.limit.capacity();
    let near = ((limit as f32 * near_limit_ratio) as u64).min(limit);
    let is_held_back =
        limited.row.source == Source::Peek || (!limited.is_over && shown.reading.added == 0);
    let after = shown.reading.used + if is_held_back { 0 } else { addend };
    // For a hit that was held back, the reference takes the addend from the count, and wraps.
    let before = after.wrapping_sub(addend);

    if !limited.is_over {
        series.add(RuleStat::WithinLimit, addend);
        if is_in_hits && after > near {
            let near_limit = if before >= near { addend } else { after - near };
            series.add(RuleStat::NearLimit, near_limit);
        }
        return;
    }
    let is_cached = limited.row.source == Source::Cache;
    let crosses_the_limit = is_in_hits && !is_cached && before < limit && limit < after;
    let mut over = addend;
    if crosses_the_limit {
        series.add(RuleStat::NearLimit, limit - near.max(before));
        over = after - limit;
    }
    series.add(RuleStat::OverLimit, over);
    if is_cached {
        series.add(RuleStat::OverLimitWithLocalCache, over);
    }
    if limited.charge.role.shadow {
        series.add(RuleStat::ShadowMode, over);
    }
}
