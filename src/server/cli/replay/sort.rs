//! Puts records in the order of their times, however many there are and however they come.
//!
//! Each chunk of a log becomes a sorted run. Runs go to a temporary file once they pass a bound, and
//! are merged from there. Records of one time keep the order of their lines.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, BufReader, Read, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use anyhow::{Context, Result};

use crate::model::Micros;

pub(super) const MOST_BYTES_IN_MEMORY: usize = 16 << 20;
const READ_BUFFER_BYTES: usize = 16 << 10;
const UNREADABLE: &str = "cannot read the temporary file back";

/// The records of one chunk, as they come.
#[derive(Default)]
pub(super) struct Unsorted {
    records: Vec<(Micros, Range<usize>)>,
    bytes: Vec<u8>,
}

/// Each record is its time, its length and its bytes.
pub(super) struct Run {
    chunk: u64,
    records: u64,
    first: Micros,
    last: Micros,
    content: Content,
}

enum Content {
    InMemory(Vec<u8>),
    InFile(Range<u64>),
}

impl Unsorted {
    pub fn add(&mut self, time: Micros, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.records.push((time, start..self.bytes.len()));
    }

    /// Leaves it empty. `None` if it was.
    pub fn take_run(&mut self, chunk: u64) -> Option<Run> {
        self.records.sort_by_key(|(time, _)| *time);
        let (first, last) = (self.records.first()?.0, self.records.last()?.0);
        let records = self.records.len();
        let framing = records * (size_of::<Micros>() + size_of::<u32>());
        let mut sorted = Vec::with_capacity(self.bytes.len() + framing);
        for (time, range) in self.records.drain(..) {
            sorted.extend(time.to_le_bytes());
            sorted.extend((range.len() as u32).to_le_bytes());
            sorted.extend_from_slice(&self.bytes[range]);
        }
        self.bytes.clear();
        Some(Run {
            chunk,
            records: records as u64,
            first,
            last,
            content: Content::InMemory(sorted),
        })
    }
}

pub(super) struct Sorted {
    runs: Vec<Run>,
    room_in_memory: usize,
    /// It has no name, so nothing is left of it when the process ends.
    file: Option<File>,
    bytes_in_file: u64,
}

impl Sorted {
    pub fn new(room_in_memory: usize) -> Self {
        Self {
            runs: Vec::new(),
            room_in_memory,
            file: None,
            bytes_in_file: 0,
        }
    }

    pub fn add(&mut self, mut run: Run) -> Result<()> {
        if let Content::InMemory(bytes) = &run.content {
            match self.room_in_memory.checked_sub(bytes.len()) {
                Some(room) => self.room_in_memory = room,
                None => run.content = self.store(bytes).with_context(no_temporary_file)?,
            }
        }
        self.runs.push(run);
        Ok(())
    }

    fn store(&mut self, bytes: &[u8]) -> io::Result<Content> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        file.write_all(bytes)?;
        let start = self.bytes_in_file;
        self.bytes_in_file += bytes.len() as u64;
        Ok(Content::InFile(start..self.bytes_in_file))
    }

    pub fn len(&self) -> u64 {
        self.runs.iter().map(|run| run.records).sum()
    }

    /// The earliest time and the latest.
    pub fn span(&self) -> (Micros, Micros) {
        let first = self.runs.iter().map(|run| run.first).min();
        let last = self.runs.iter().map(|run| run.last).max();
        first.zip(last).unwrap_or_default()
    }

    pub fn for_each(&self, mut visit: impl FnMut(Micros, &[u8]) -> Result<()>) -> Result<()> {
        // A run is opened when its first record is due, so only those that overlap hold a buffer.
        let mut cursors = Vec::from_iter(self.runs.iter().map(|_| None));
        let runs = self.runs.iter().enumerate();
        let mut next =
            BinaryHeap::from_iter(runs.map(|(at, it)| Reverse((it.first, it.chunk, at))));
        let mut record = Vec::new();
        while let Some(Reverse((mut time, chunk, index))) = next.pop() {
            let mut cursor = match cursors[index].take() {
                Some(cursor) => cursor,
                None => self.open(&self.runs[index]).context(UNREADABLE)?,
            };
            let limit = next.peek().map(|Reverse((time, chunk, _))| (*time, *chunk));
            loop {
                let following = cursor.read(&mut record).context(UNREADABLE)?;
                visit(time, &record)?;
                let Some(following) = following else { break };
                time = following;
                if limit.is_some_and(|limit| limit < (time, chunk)) {
                    cursors[index] = Some(cursor);
                    next.push(Reverse((time, chunk, index)));
                    break;
                }
            }
        }
        Ok(())
    }

    fn open<'s>(&'s self, run: &'s Run) -> io::Result<Cursor<'s>> {
        let source: Box<dyn Read> = match (&run.content, &self.file) {
            (Content::InMemory(bytes), _) => Box::new(&bytes[..]),
            (Content::InFile(range), Some(file)) => Box::new(Section(file, range.clone())),
            (Content::InFile(_), None) => return Err(io::ErrorKind::NotFound.into()),
        };
        let mut cursor = Cursor {
            source: BufReader::with_capacity(READ_BUFFER_BYTES, source),
            records_left: run.records,
        };
        cursor.time()?;
        Ok(cursor)
    }
}

fn no_temporary_file() -> String {
    format!(
        "a long log is sorted in a temporary file, and {} cannot hold it; name another folder in \
         TMPDIR",
        std::env::temp_dir().display()
    )
}

/// It stands after a record's time.
struct Cursor<'s> {
    source: BufReader<Box<dyn Read + 's>>,
    records_left: u64,
}

impl Cursor<'_> {
    fn time(&mut self) -> io::Result<Micros> {
        let mut time = [0; size_of::<Micros>()];
        self.source.read_exact(&mut time)?;
        Ok(Micros::from_le_bytes(time))
    }

    /// Returns the time of the record that follows, if one does.
    fn read(&mut self, record: &mut Vec<u8>) -> io::Result<Option<Micros>> {
        let mut length = [0; size_of::<u32>()];
        self.source.read_exact(&mut length)?;
        record.resize(u32::from_le_bytes(length) as usize, 0);
        self.source.read_exact(record)?;
        self.records_left -= 1;
        (self.records_left > 0).then(|| self.time()).transpose()
    }
}

/// What is left to read of a part of a file.
struct Section<'f>(&'f File, Range<u64>);

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, range) = self;
        let wanted = buffer.len().min((range.end - range.start) as usize);
        let length = file.read_at(&mut buffer[..wanted], range.start)?;
        range.start += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn records_come_by_time_and_then_by_line_wherever_their_runs_are() {
        let chunks = prop::collection::vec(prop::collection::vec(0..20u64, 0..30), 0..8);
        proptest!(seeded(200), |(chunks in chunks, room in 0..1_000usize)| {
            let (mut sorted, mut expected) = (Sorted::new(room), Vec::new());
            // Workers finish their chunks in any order.
            for (chunk, times) in chunks.iter().enumerate().rev() {
                let mut unsorted = Unsorted::default();
                for (line, time) in times.iter().enumerate() {
                    let record = vec![chunk as u8, line as u8];
                    unsorted.add(*time, |out| out.extend(&record));
                    expected.push((*time, record));
                }
                if let Some(run) = unsorted.take_run(chunk as u64) {
                    sorted.add(run).unwrap();
                }
            }
            expected.sort();

            let mut merged = Vec::new();
            let visit = |time, record: &[u8]| {
                merged.push((time, record.to_vec()));
                Ok(())
            };
            sorted.for_each(visit).unwrap();
            prop_assert_eq!(merged, expected);
        });
    }
}
