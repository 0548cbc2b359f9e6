//! `headgate counters`.

use std::{
    io::{self, BufWriter, Write},
    num::NonZeroUsize,
};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::{
    common::{CommandResult, finish_output, remark, success_if},
    counters_csv,
    debug_port::AdminArgs,
    progress::Progress,
    words::{self, Table},
};
use crate::{
    admin::{CounterPage, CounterQuery, ListedCounter, ListedLimit, Share},
    model::{
        duration::Rounded,
        text::{counted, on_one_line, printable_json},
    },
};

#[derive(Args)]
pub(super) struct CountersArgs {
    /// The domain of the rules
    #[arg(long)]
    domain: String,
    /// Only under the rules whose path fits this, as in user or 'plan=free,*'
    #[arg(long, value_name = "WILDCARD")]
    rule: Option<String>,
    /// Only the clients that have this value, under any key. A secret may be given by its hash
    #[arg(long)]
    value: Option<String>,
    /// Only those that have used this much of a limit, as in 80%
    #[arg(long, value_name = "PERCENT")]
    over: Option<Share>,
    /// Only the clients that are blocked or banned
    #[arg(long)]
    blocked: bool,
    /// List the counters of trial limits, in place of the real ones
    #[arg(long)]
    trial: bool,
    /// Only the fullest N
    #[arg(long, value_name = "N")]
    top: Option<NonZeroUsize>,
    /// Print CSV, with a row for each limit
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    port: AdminArgs,
}

impl CountersArgs {
    pub fn run(self) -> CommandResult {
        let all = self.gather()?;
        let mut out = BufWriter::new(io::stdout().lock());
        let written = if self.csv {
            counters_csv::write(&mut out, &self.domain, &all.counters)
        } else if self.port.json {
            write_json(&mut out, &all)
        } else {
            write_table(&mut out, &all)
        };
        finish_output(written.and_then(|()| out.flush()))?;
        if !self.csv && !self.port.json {
            warn_of(&all.counters);
        }
        all.notes.iter().for_each(|note| remark("note", note));
        for reason in &all.reasons {
            remark("error", format!("the list is incomplete: {reason}"));
        }
        Ok(success_if(all.complete))
    }

    /// All the pages as one, sorted.
    fn gather(&self) -> Result<CounterPage> {
        let mut query = CounterQuery {
            domain: self.domain.clone(),
            rule: self.rule.clone(),
            value: self.value.clone(),
            over: self.over,
            blocked: self.blocked,
            trial: self.trial,
            top: self.top.map(usize::from),
            ..CounterQuery::default()
        };
        let (server, progress) = (self.port.connect_with_token()?, Progress::on_a_terminal());
        let top = query.top.unwrap_or(usize::MAX);
        let mut all = CounterPage::default();
        loop {
            let mut page: CounterPage = match server.call("admin/counters", Some(json!(query))) {
                Ok(page) => page,
                Err(error) if query.cursor.is_none() => return Err(error),
                Err(error) => {
                    all.add_reason(format!("{error:#}"));
                    break;
                }
            };
            // A list is read with room for four, which would be half of the command's memory.
            page.counters
                .iter_mut()
                .for_each(|it| it.limits.shrink_to_fit());
            all.counters.append(&mut page.counters);
            all.notes.append(&mut page.notes);
            if all.counters.len() / 2 > top {
                ListedCounter::keep_fullest(&mut all.counters, top);
            }
            page.reasons.into_iter().for_each(|it| all.add_reason(it));
            (all.scanned, all.complete) = (all.scanned + page.scanned, page.complete);
            progress.show(
                format_args!("Read {}", counted(all.scanned as u64, "key")),
                None,
            );
            query.cursor = page.next;
            if query.cursor.is_none() {
                break;
            }
        }
        ListedCounter::keep_fullest(&mut all.counters, top);
        Ok(all)
    }
}

/// With a counter on each line, so that a million are never in one string.
fn write_json(out: &mut impl Write, all: &CounterPage) -> io::Result<()> {
    write!(out, "{{\"counters\": [")?;
    for (index, counter) in all.counters.iter().enumerate() {
        let comma = if index > 0 { "," } else { "" };
        write!(
            out,
            "{comma}\n{}",
            printable_json(serde_json::to_string(counter)?)
        )?;
    }
    let reasons = printable_json(serde_json::to_string(&all.reasons)?);
    writeln!(
        out,
        "\n], \"complete\": {}, \"reasons\": {reasons}}}",
        all.complete
    )
}

fn write_table(out: &mut impl Write, all: &CounterPage) -> io::Result<()> {
    if all.counters.is_empty() {
        return match all.complete {
            true => writeln!(out, "No such counter is in use."),
            false => Ok(()),
        };
    }
    let headings = ["FULL", "USED", "LIMIT", "WAIT", "CLIENT"];
    let rows = || all.counters.iter().flat_map(rows_of);
    let table = Table::fitting(headings, 2, rows());
    writeln!(out, "{}", table.heading())?;
    rows().try_for_each(|row| writeln!(out, "{}", on_one_line(&table.line(&row))))
}

fn rows_of(counter: &ListedCounter) -> Vec<[String; 5]> {
    let mut client = counter.descriptor.clone();
    if counter.shared_by.is_some() {
        client += " (shared)";
    }
    if !counter.ambiguous.is_empty() {
        client += " (ambiguous)";
    }
    if counter.shadow {
        client += " (shadow)";
    }
    if counter.exception.is_some() {
        client += " (exception)";
    }
    let row = |full: &str, used: &str, limit: &str, wait: &str| {
        [full, used, limit, wait, &client].map(str::to_owned)
    };
    if let Some(ban) = counter.exception.as_ref().filter(|_| counter.banned) {
        let ends = ban
            .expires_in_seconds
            .map(|left| format!("banned for {}", Rounded(left)));
        return vec![row(
            "-",
            "-",
            &ban.limit,
            ends.as_deref().unwrap_or("banned"),
        )];
    }
    let of_limit = |limit: &ListedLimit| {
        let full = format!("{}%", (100.0 * limit.fullness() + 1e-9).floor());
        let wait = words::wait(limit.reset_seconds, limit.blocked_seconds);
        row(&full, &limit.used.to_string(), &limit.limit, &wait)
    };
    let mut rows = Vec::from_iter(counter.limits.iter().map(of_limit));
    if let Some(usage) = &counter.r#override {
        let limit = usage
            .window
            .as_ref()
            .map_or("override".into(), |it| format!("override per {it}"));
        let wait = usage
            .reset_seconds
            .map_or("-".into(), |it| words::wait(it, 0));
        rows.push(row("-", &usage.used.to_string(), &limit, &wait));
    }
    if rows.is_empty() {
        rows.push(row("-", "-", "unlimited", "-"));
    }
    rows
}

/// Each kind of warning once, with its first counter.
fn warn_of(counters: &[ListedCounter]) {
    let mut kinds = Vec::<(&str, &ListedCounter, u64)>::new();
    for counter in counters {
        for warning in &counter.warnings {
            match kinds.iter_mut().find(|(text, ..)| text == warning) {
                Some((.., others)) => *others += 1,
                None => kinds.push((warning, counter, 0)),
            }
        }
    }
    for (warning, first, others) in kinds {
        let key = first.counter.as_deref().unwrap_or_default();
        match others {
            0 => remark("warning", format!("{key}: {warning}")),
            _ => remark(
                "warning",
                format!(
                    "{key}, like {}: {warning}",
                    counted(others, "other counter")
                ),
            ),
        }
    }
}
