//! One line on standard error that says how far a long command has come.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_millis(100);
const CLEAR_LINE: &str = "\r\x1b[K";

/// Dropping it clears the line.
#[derive(Default)]
pub(super) struct Progress {
    is_shown: bool,
    last_shown: Mutex<Option<Instant>>,
}

impl Progress {
    pub fn on_a_terminal() -> Self {
        Self {
            is_shown: io::stderr().is_terminal(),
            last_shown: Mutex::default(),
        }
    }

    /// `share` is how much of the work is done, where that is known.
    pub fn show(&self, work: impl Display, share: Option<f64>) {
        let mut last_shown = self.last_shown.lock();
        if !self.is_shown || last_shown.is_some_and(|it| it.elapsed() < INTERVAL) {
            return;
        }
        *last_shown = Some(Instant::now());
        let share = share.map(|it| format!(" ({:.0}%)", it * 100.0));
        let line = format!("{CLEAR_LINE}{work}{}", share.unwrap_or_default());
        io::stderr().write_all(line.as_bytes()).ok();
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            io::stderr().write_all(CLEAR_LINE.as_bytes()).ok();
        }
    }
}
