//! Reads the logs' lines on every core, and notes what could not be read.

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use serde::Serialize;

use super::{
    input::{Chunk, Input, LONGEST_LINE},
    log::{FORMS, Format, Gaps},
    sort::{MOST_BYTES_IN_MEMORY, Sorted, Unsorted},
};
use crate::model::text::on_one_line;
use crate::server::cli::progress::Progress;

/// More would only wait for the one that decompresses.
const MOST_THREADS: usize = 4;
const MOST_SKIPPED_SHOWN: usize = 5;
const LONGEST_EXCERPT: usize = 160;

/// What the reading has found beside the requests.
#[derive(Default)]
pub(super) struct Reading {
    pub skipped_lines: u64,
    pub first_skipped: Vec<Skipped>,
    pub gaps: Gaps,
}

#[derive(Clone, Serialize)]
pub(super) struct Skipped {
    #[serde(skip)]
    chunk: u64,
    file: String,
    line: u64,
    cause: String,
    /// Left out where the line may hold a secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
}

impl Skipped {
    pub fn describe(&self) -> String {
        let text = self.text.as_ref().map(|text| format!(": {text}"));
        let (file, line, cause) = (&self.file, self.line, &self.cause);
        format!("{file}:{line}: {cause}{}", text.unwrap_or_default())
    }
}

pub(super) fn read(
    input: Input,
    format: &Format,
    progress: &Progress,
) -> Result<(Sorted, Reading)> {
    let input = Mutex::new(input);
    let sorted = Mutex::new(Sorted::new(MOST_BYTES_IN_MEMORY));
    let work = || {
        let reading = read_chunks(&input, &sorted, format, progress);
        reading.inspect_err(|_| input.lock().close())
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let reading = std::thread::scope(|scope| -> Result<Reading> {
        let workers = Vec::from_iter((0..threads.min(MOST_THREADS)).map(|_| scope.spawn(work)));
        let mut all = Reading::default();
        for worker in workers {
            all.merge(
                worker
                    .join()
                    .map_err(|_| anyhow!("a reader has failed"))??,
            );
        }
        Ok(all)
    })?;
    Ok((sorted.into_inner(), reading))
}

fn read_chunks(
    input: &Mutex<Input>,
    sorted: &Mutex<Sorted>,
    format: &Format,
    progress: &Progress,
) -> Result<Reading> {
    let next_chunk = || {
        let mut input = input.lock();
        progress.show(
            format_args!("Read {} lines", input.lines),
            input.share_read(),
        );
        input.next_chunk()
    };
    let (mut reading, mut unsorted) = (Reading::default(), Unsorted::default());
    while let Some(chunk) = next_chunk()? {
        // A header's value may be any bytes, and its request counts all the same.
        let text = match str::from_utf8(&chunk.bytes) {
            Ok(text) => text.into(),
            Err(_) => String::from_utf8_lossy(&chunk.bytes),
        };
        for (index, line) in (0..).zip(text.lines()) {
            let read = match line.trim_ascii() {
                _ if line.len() > LONGEST_LINE => Err("the line is longer than 4 MiB".into()),
                "" => continue,
                line => format.read(line, chunk.lines_before + index, &mut reading.gaps),
            };
            match read {
                Ok((time, exchange)) => unsorted.add(time, |out| exchange.write(out)),
                Err(cause) => {
                    let text = format.shows_text.then_some(line);
                    reading.skip(&chunk, index, &cause, text);
                }
            }
        }
        if let Some(run) = unsorted.take_run(chunk.number) {
            sorted.lock().add(run)?;
        }
    }
    Ok(reading)
}

impl Reading {
    fn skip(&mut self, chunk: &Chunk, index: u64, cause: &str, text: Option<&str>) {
        self.skipped_lines += 1;
        if self.first_skipped.len() < MOST_SKIPPED_SHOWN {
            self.first_skipped.push(Skipped {
                chunk: chunk.number,
                file: chunk.file.to_string(),
                line: chunk.first_line + index,
                cause: cause.into(),
                text: text.map(excerpt),
            });
        }
    }

    fn merge(&mut self, other: Self) {
        self.skipped_lines += other.skipped_lines;
        self.first_skipped.extend(other.first_skipped);
        self.first_skipped.sort_by_key(|it| (it.chunk, it.line));
        self.first_skipped.truncate(MOST_SKIPPED_SHOWN);
        self.gaps.merge(other.gaps);
    }

    pub fn why_empty(&self) -> String {
        let mut lines = vec![match self.skipped_lines {
            0 => "the log is empty".to_owned(),
            _ => "no line of the log can be read".to_owned(),
        }];
        for skipped in &self.first_skipped {
            lines.push(format!("  {}", on_one_line(&skipped.describe())));
        }
        lines.push(FORMS.into());
        lines.join("\n")
    }
}

fn excerpt(line: &str) -> String {
    match line.char_indices().nth(LONGEST_EXCERPT) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.into(),
    }
}
