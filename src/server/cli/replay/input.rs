//! Opens the logs, and cuts them into chunks of whole lines.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, bail};
use flate2::read::MultiGzDecoder;

const CHUNK_BYTES: u64 = 2 << 20;
/// More of a line than this is not kept.
pub(super) const LONGEST_LINE: usize = 4 << 20;
const GZIP_MARK: &[u8] = b"\x1f\x8b";
const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();
const UTF16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];

pub(super) struct Input {
    /// Each is opened in its turn, as there may be more than a process can hold open.
    waiting: VecDeque<PathBuf>,
    current: Option<Log>,
    chunks: u64,
    /// As they are stored. `None` if one is a pipe.
    total_bytes: Option<u64>,
    bytes_read: Arc<AtomicU64>,
    pub lines: u64,
}

struct Log {
    name: Arc<str>,
    text: BufReader<Box<dyn Read + Send>>,
    lines: u64,
}

pub(super) struct Chunk {
    /// Counts the chunks of all the logs.
    pub number: u64,
    pub file: Arc<str>,
    /// From 1, in its file.
    pub first_line: u64,
    /// How many lines all the logs have before it.
    pub lines_before: u64,
    pub bytes: Vec<u8>,
}

impl Input {
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        let mut total_bytes = Some(0);
        for path in paths {
            let size = size_of(path).with_context(|| format!("cannot read {}", path.display()))?;
            total_bytes = total_bytes.zip(size).map(|(total, size)| total + size);
        }
        Ok(Self {
            waiting: paths.iter().cloned().collect(),
            current: None,
            chunks: 0,
            total_bytes,
            bytes_read: Arc::default(),
            lines: 0,
        })
    }

    pub fn share_read(&self) -> Option<f64> {
        let total = self.total_bytes.filter(|total| *total > 0)?;
        Some(self.bytes_read.load(Relaxed) as f64 / total as f64)
    }

    /// Leaves nothing more to be read.
    pub fn close(&mut self) {
        self.waiting.clear();
        self.current = None;
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        loop {
            if let Some(log) = &mut self.current {
                let first_line = log.lines + 1;
                let bytes = log.next_lines()?;
                if !bytes.is_empty() {
                    let lines_before = self.lines;
                    self.lines += log.lines + 1 - first_line;
                    self.chunks += 1;
                    return Ok(Some(Chunk {
                        number: self.chunks,
                        file: log.name.clone(),
                        first_line,
                        lines_before,
                        bytes,
                    }));
                }
            }
            let Some(path) = self.waiting.pop_front() else {
                return Ok(None);
            };
            self.current = Some(Log::open(&path, self.bytes_read.clone())?);
        }
    }
}

/// `None` for a pipe.
fn size_of(path: &Path) -> Result<Option<u64>> {
    if path == "-" {
        return Ok(None);
    }
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        bail!(
            "it is a folder; name the logs in it, as in {}",
            path.join("*").display()
        );
    }
    Ok(metadata.is_file().then_some(metadata.len()))
}

impl Log {
    fn open(path: &Path, bytes_read: Arc<AtomicU64>) -> Result<Self> {
        let name: Arc<str> = match path == "-" {
            true => "standard input".into(),
            false => path.display().to_string().into(),
        };
        let open = || -> io::Result<Box<dyn Read + Send>> {
            let stored: Box<dyn Read + Send> = match path == "-" {
                true => Box::new(io::stdin()),
                false => Box::new(File::open(path)?),
            };
            let mut stored = Counted { stored, bytes_read };
            let mut start = Vec::new();
            let mut first_bytes = stored.by_ref().take(GZIP_MARK.len() as u64);
            first_bytes.read_to_end(&mut start)?;
            let is_gzipped = start == GZIP_MARK;
            let whole = io::Cursor::new(start).chain(stored);
            Ok(match is_gzipped {
                true => Box::new(MultiGzDecoder::new(whole)),
                false => Box::new(whole),
            })
        };
        Ok(Self {
            text: BufReader::new(open().with_context(|| format!("cannot read {name}"))?),
            name,
            lines: 0,
        })
    }

    /// Empty at the log's end.
    fn next_lines(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(CHUNK_BYTES as usize + 1_024);
        let read = self.read_into(&mut bytes);
        let is_first = self.lines == 0;
        self.lines += bytes.iter().filter(|byte| **byte == b'\n').count() as u64;
        read.with_context(|| format!("cannot read {} after line {}", self.name, self.lines))?;
        if is_first && UTF16_MARKS.iter().any(|mark| bytes.starts_with(mark)) {
            bail!("{} is UTF-16, and a log must be UTF-8", self.name);
        }
        if is_first && bytes.starts_with(UTF8_MARK) {
            bytes.drain(..UTF8_MARK.len());
        }
        Ok(bytes)
    }

    /// What it reads ends with a line break.
    fn read_into(&mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let text = &mut self.text;
        text.take(CHUNK_BYTES).read_to_end(bytes)?;
        text.take(LONGEST_LINE as u64 + 1)
            .read_until(b'\n', bytes)?;
        if bytes.last().is_some_and(|last| *last != b'\n') {
            text.skip_until(b'\n')?;
            bytes.push(b'\n');
        }
        Ok(())
    }
}

struct Counted {
    stored: Box<dyn Read + Send>,
    bytes_read: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.stored.read(buffer)?;
        self.bytes_read.fetch_add(length as u64, Relaxed);
        Ok(length)
    }
}
