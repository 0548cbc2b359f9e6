//! Writes counters as CSV, in which a spreadsheet takes no client's text for a formula.

use std::io::{self, Write};

use csv::{QuoteStyle, WriterBuilder};
use serde::Serialize;

use crate::{admin::ListedCounter, model::text::on_one_line};

const HEADER: [&str; 19] = [
    "domain",
    "descriptor",
    "rule",
    "limit",
    "name",
    "size",
    "window",
    "used",
    "capacity",
    "remaining",
    "percent_used",
    "reset_seconds",
    "held",
    "blocked_seconds",
    "shadow",
    "exception",
    "note",
    "counter",
    "warnings",
];

/// Its fields are those of the header.
#[derive(Clone, Default, Serialize)]
struct CsvRow {
    domain: String,
    descriptor: String,
    rule: Option<String>,
    limit: Option<String>,
    name: Option<String>,
    size: Option<u64>,
    window: Option<String>,
    used: Option<u64>,
    capacity: Option<u64>,
    remaining: Option<u64>,
    percent_used: Option<f64>,
    reset_seconds: Option<u64>,
    held: Option<u64>,
    blocked_seconds: Option<u64>,
    shadow: bool,
    exception: Option<String>,
    note: Option<String>,
    counter: Option<String>,
    warnings: String,
}

pub(super) fn write(out: impl Write, domain: &str, counters: &[ListedCounter]) -> io::Result<()> {
    // Where a spreadsheet splits at `;`, only quotes keep a cell whole.
    let mut csv = WriterBuilder::new()
        .quote_style(QuoteStyle::NonNumeric)
        .has_headers(false)
        .from_writer(out);
    let mut rows = counters.iter().flat_map(|it| rows_of(domain, it));
    let written = csv
        .write_record(HEADER)
        .and_then(|()| rows.try_for_each(|row| csv.serialize(row)));
    match written.map_err(csv::Error::into_kind) {
        Ok(()) => csv.flush(),
        Err(csv::ErrorKind::Io(error)) => Err(error),
        Err(other) => Err(io::Error::other(format!("{other:?}"))),
    }
}

fn rows_of(domain: &str, counter: &ListedCounter) -> Vec<CsvRow> {
    let exception = counter.exception.as_ref();
    let client = CsvRow {
        domain: as_text(domain),
        descriptor: as_text(&counter.descriptor),
        rule: counter.rule.as_deref().map(as_text),
        shadow: counter.shadow,
        exception: exception.map(|it| as_text(&it.limit)),
        note: exception.and_then(|it| it.note.as_deref()).map(as_text),
        counter: counter.counter.as_deref().map(as_text),
        warnings: as_text(&counter.warnings.join("; ")),
        ..CsvRow::default()
    };
    let mut rows = Vec::from_iter(counter.limits.iter().map(|limit| CsvRow {
        limit: Some(limit.limit.clone()),
        name: limit.name.as_deref().map(as_text),
        size: Some(limit.size),
        window: limit.window.clone(),
        used: Some(limit.used),
        capacity: Some(limit.capacity),
        remaining: Some(limit.remaining),
        percent_used: Some((1_000.0 * limit.fullness()).round() / 10.0),
        reset_seconds: Some(limit.reset_seconds),
        held: Some(limit.held),
        blocked_seconds: Some(limit.blocked_seconds),
        ..client.clone()
    }));
    rows.extend(counter.r#override.iter().map(|usage| CsvRow {
        limit: Some("override".into()),
        window: usage.window.clone(),
        used: Some(usage.used),
        reset_seconds: usage.reset_seconds,
        ..client.clone()
    }));
    if rows.is_empty() {
        rows.push(client);
    }
    rows
}

fn as_text(text: &str) -> String {
    let line = on_one_line(text);
    match line.trim_start().starts_with(['=', '+', '-', '@']) {
        true => format!("'{line}"),
        false => line,
    }
}
