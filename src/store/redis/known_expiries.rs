//! Remembers which counters have their expiry, so that a hit on one is a single command.

use foldhash::HashMap;

use crate::{algorithm::Window, model::SECOND};

/// The keys of one generation: what fills a table of 2^17 places, or 2 MB. Two are kept.
const GENERATION: usize = 114_688;

#[derive(Clone, Copy)]
struct Known {
    /// The key lasts at least until then, in seconds since the Unix epoch.
    until: u32,
    /// Its count when last seen.
    count: u32,
}

/// Keys are known by their hash. Were two to collide, the new key would still get its expiry, as
/// one that was flushed does.
#[derive(Default)]
pub(super) struct KnownExpiries {
    recent: HashMap<u64, Known>,
    older: HashMap<u64, Known>,
}

/// What an INCRBY found, and left.
#[derive(Clone, Copy)]
pub(super) struct Increment {
    pub before: u64,
    pub after: u64,
}

fn narrow(number: u64) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

impl KnownExpiries {
    /// Whether the key is known to outlast the window.
    pub fn covers(&mut self, key: u64, window: Window) -> bool {
        self.count_if_covered(key, window).is_some()
    }

    /// Its count when last seen, if it is known to outlast the window.
    pub fn count_if_covered(&mut self, key: u64, window: Window) -> Option<u64> {
        let known = match self.recent.get(&key) {
            Some(known) => *known,
            None => {
                let known = self.older.remove(&key)?;
                self.insert(key, known);
                known
            }
        };
        (known.until >= narrow(window.end / SECOND)).then_some(known.count.into())
    }

    /// Notes a hit whose EXPIRE ran.
    pub fn learn(&mut self, key: u64, window: Window, increment: Increment) {
        let mut until = narrow(window.end / SECOND);
        if let Some(known) = self
            .recent
            .get(&key)
            .filter(|known| known.goes_on(increment))
        {
            until = until.max(known.until);
        }
        let count = narrow(increment.after);
        self.insert(key, Known { until, count });
    }

    /// Notes a hit that had no EXPIRE, and says whether it was right to have none.
    pub fn confirm(&mut self, key: u64, window: Window, increment: Increment) -> bool {
        let recent = self.recent.get_mut(&key);
        if let Some(known) = recent.or_else(|| self.older.get_mut(&key))
            && known.goes_on(increment)
            && known.until >= narrow(window.end / SECOND)
        {
            known.count = narrow(increment.after);
            return true;
        }
        self.forget(key);
        false
    }

    pub fn forget(&mut self, key: u64) {
        self.recent.remove(&key);
        self.older.remove(&key);
    }

    fn insert(&mut self, key: u64, known: Known) {
        if self.recent.len() >= GENERATION {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        self.recent.insert(key, known);
    }
}

impl Known {
    /// A count that has fallen may belong to a new key, made after a flush, an eviction or a reset.
    fn goes_on(self, increment: Increment) -> bool {
        increment.before > 0 && narrow(increment.before) >= self.count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Window = Window {
        start: 0,
        end: 3_600 * SECOND,
    };
    const DAY: Window = Window {
        start: 0,
        end: 86_400 * SECOND,
    };

    fn hit(before: u64) -> Increment {
        Increment {
            before,
            after: before + 1,
        }
    }

    #[test]
    fn a_longer_window_on_a_known_key_needs_its_own_expiry() {
        let mut known = KnownExpiries::default();
        known.learn(1, HOUR, hit(0));
        assert!(known.covers(1, HOUR) && !known.covers(1, DAY) && !known.covers(2, HOUR));
        known.learn(1, DAY, hit(1));
        known.learn(1, HOUR, hit(2));
        assert!(known.covers(1, DAY));
    }

    #[test]
    fn a_count_that_falls_needs_a_new_expiry() {
        for before in [0, 3] {
            let mut known = KnownExpiries::default();
            known.learn(1, DAY, hit(0));
            assert!(known.confirm(1, DAY, hit(7)));
            assert!(!known.confirm(1, DAY, hit(before)));
            assert!(!known.covers(1, HOUR));
        }
    }

    #[test]
    fn idle_keys_make_room_and_busy_ones_stay() {
        let mut known = KnownExpiries::default();
        for key in 0..3 * GENERATION as u64 {
            known.learn(key, HOUR, hit(0));
            assert!(known.covers(0, HOUR));
        }
        assert!(!known.covers(1, HOUR));
        assert!(known.recent.len() + known.older.len() <= 2 * GENERATION);
    }
}
