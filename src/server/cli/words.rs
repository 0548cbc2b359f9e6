//! Wording that several commands share.

use crate::{
    admin::LimitUsage,
    model::{duration::Rounded, text::on_one_line},
};

/// A longer cell shifts its own line, and no other.
const WIDEST_COLUMN: usize = 100;

/// A limit, and what is left of it.
pub(super) fn usage(usage: &LimitUsage) -> String {
    let cleared = match usage.cleared {
        Some(hits) => format!("{hits} cleared, now "),
        None => String::new(),
    };
    let held = match usage.held {
        0 => String::new(),
        held => format!(" ({held} held by leases)"),
    };
    let wait = wait(usage.reset_seconds, usage.blocked_seconds);
    format!(
        "{}: {cleared}{} used{held}, {} remaining, {wait}",
        usage.limit, usage.used, usage.remaining
    )
}

pub(super) fn wait(reset_seconds: u64, blocked_seconds: u64) -> String {
    match blocked_seconds {
        0 => format!("resets in {}", Rounded(reset_seconds)),
        seconds => format!("blocked for {}", Rounded(seconds)),
    }
}

/// Columns, of which the first few hold numbers and are set to the right.
pub(super) struct Table<const N: usize> {
    headings: [String; N],
    widths: [usize; N],
    numbers: usize,
}

impl<const N: usize> Table<N> {
    pub fn fitting(
        headings: [&str; N],
        numbers: usize,
        rows: impl Iterator<Item = [String; N]>,
    ) -> Self {
        let mut widths = headings.map(str::len);
        for row in rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().clamp(*width, WIDEST_COLUMN);
            }
        }
        let headings = headings.map(str::to_owned);
        Self {
            headings,
            widths,
            numbers,
        }
    }

    pub fn lines(headings: [&str; N], numbers: usize, rows: &[[String; N]]) -> Vec<String> {
        let table = Self::fitting(headings, numbers, rows.iter().cloned());
        let lines = rows.iter().map(|row| table.line(row));
        [table.heading()].into_iter().chain(lines).collect()
    }

    pub fn heading(&self) -> String {
        self.line(&self.headings)
    }

    pub fn line(&self, row: &[String; N]) -> String {
        let cell = |(column, (text, width)): (usize, (&String, usize))| {
            if column < self.numbers {
                format!("{text:>width$}")
            } else if column + 1 < N {
                format!("{text:width$}")
            } else {
                text.clone()
            }
        };
        Vec::from_iter(row.iter().zip(self.widths).enumerate().map(cell)).join("  ")
    }
}

/// Joins lines that may hold a client's text, which must not control the terminal.
pub(super) fn escaped(lines: &[String]) -> String {
    lines.iter().map(|line| on_one_line(line) + "\n").collect()
}
