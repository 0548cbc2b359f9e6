//! What works as it is written, but may surprise. Only `check` says it.

use crate::{
    algorithm::{Algorithm, Limit},
    model::Unit,
    rules::{RuleNode, Rules},
    yaml::Diagnostic,
};

impl Rules {
    pub(crate) fn notes(&self) -> Vec<Diagnostic> {
        let notes = [Unit::Month, Unit::Year].map(|unit| self.note_on_plain(unit));
        notes.into_iter().flatten().collect()
    }

    fn note_on_plain(&self, unit: Unit) -> Option<Diagnostic> {
        let is_plain = |limit: &Limit| {
            limit.unit == unit
                && limit.algorithm == Algorithm::FixedWindow
                && limit.calendar.is_none()
        };
        let has_one = |node: &&RuleNode| {
            node.policy()
                .is_some_and(|it| it.limits.iter().any(is_plain))
        };
        let mut rules = self.limited().map(|(_, node)| node).filter(has_one);
        let first = rules.next()?;
        let days = unit.seconds() / Unit::Day.seconds();
        let mut message = format!(
            "`unit: {unit}` is {days} days, counted from 1970, and not the calendar's {unit}; \
             for that, add `time_zone: UTC`"
        );
        if let others @ 1.. = rules.count() {
            message += &format!(" ({} rules in all)", others + 1);
        }
        Some(Diagnostic::new(&first.place, message))
    }
}
