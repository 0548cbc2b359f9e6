//! Says when another pipeline may leave for a node.
//!
//! A near node gets one at a time. What arrives meanwhile forms the next, so batches grow with the
//! load, and no timer delays a lone call. A far node gets several, spread over its round trip, so
//! that a call does not wait for the pipeline before it.

use std::time::Duration;

use tokio::time::Instant;

/// Below this round trip, waiting for the pipeline ahead costs little, and saves system calls.
const NEAR: Duration = Duration::from_millis(1);
/// A far node may have one pipeline in flight for each such part of its round trip.
const SPACING: Duration = Duration::from_micros(250);
const MOST_IN_FLIGHT: u32 = 64;
/// The part of a round trip that is put down to work at both ends, and not to distance.
const WORK_PER_CHARGE: Duration = Duration::from_micros(40);
const MOST_WORK: Duration = Duration::from_millis(2);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Turn {
    Now,
    At(Instant),
    AfterReply,
}

pub(super) struct Pacing {
    /// The latest round trips, less their work. The least of them is the node's distance.
    samples: [Duration; 4],
    /// How many slices of large requests may be in flight. It goes by the handshake alone, as
    /// slices that wait for each other would pass for distance.
    pub most_slices: usize,
}

impl Pacing {
    pub fn new(handshake: Duration) -> Self {
        Self {
            samples: [handshake; 4],
            most_slices: 1 + handshake.div_duration_f64(NEAR) as usize,
        }
    }

    pub fn record(&mut self, round_trip: Duration, charges: usize) {
        let work = MOST_WORK.min(WORK_PER_CHARGE * charges as u32);
        self.samples.rotate_right(1);
        self.samples[0] = round_trip.saturating_sub(work);
    }

    /// For a node with pipelines in flight, of which the oldest and the newest left at these times.
    pub fn turn(&self, in_flight: usize, oldest: Instant, newest: Instant, now: Instant) -> Turn {
        let distance = self.samples.into_iter().min().unwrap_or_default();
        let depth = MOST_IN_FLIGHT.min((distance.as_micros() / SPACING.as_micros()) as u32);
        // A node that is late is short of time, and larger batches serve it best.
        let is_late = now > oldest + 2 * distance;
        if distance < NEAR || is_late || in_flight >= depth as usize {
            return Turn::AfterReply;
        }
        // The first half is for bursts. The rest is spaced, so that it lasts the round trip.
        let due = newest + 2 * distance / depth;
        if in_flight < depth as usize / 2 || due <= now {
            Turn::Now
        } else {
            Turn::At(due)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const FAR: Duration = Duration::from_millis(10);

    /// Under a call every 10 µs: the longest wait for a pipeline to leave, and the most in flight.
    fn under_load(round_trip: Duration) -> (Duration, usize) {
        let pacing = Pacing::new(round_trip);
        let mut now = Instant::now();
        let mut last_sent = now;
        let mut flights = VecDeque::new();
        let (mut longest_wait, mut most) = (Duration::ZERO, 0);
        for _ in 0..100_000 {
            now += Duration::from_micros(10);
            flights.retain(|sent| *sent + round_trip > now);
            let turn = |oldest: &Instant| pacing.turn(flights.len(), *oldest, last_sent, now);
            if flights.front().map_or(Turn::Now, turn) == Turn::Now {
                longest_wait = longest_wait.max(now - last_sent);
                last_sent = now;
                flights.push_back(now);
                most = most.max(flights.len());
            }
        }
        (longest_wait, most)
    }

    #[test]
    fn a_near_node_has_one_pipeline_in_flight() {
        assert_eq!(under_load(Duration::from_micros(300)).1, 1);
    }

    #[test]
    fn a_call_to_a_far_node_waits_a_small_part_of_a_round_trip() {
        for round_trip in [FAR, 10 * FAR] {
            let (longest_wait, most) = under_load(round_trip);
            assert!(longest_wait <= round_trip / 20, "{longest_wait:?}");
            assert!(most <= MOST_IN_FLIGHT as usize);
        }
    }

    #[test]
    fn a_late_node_gets_no_more() {
        let sent = Instant::now();
        assert_eq!(
            Pacing::new(FAR).turn(1, sent, sent, sent + 3 * FAR),
            Turn::AfterReply
        );
    }

    #[test]
    fn distance_is_learnt_from_replies_but_not_from_work_or_one_delay() {
        let sent = Instant::now();
        let mut pacing = Pacing::new(Duration::from_micros(100));
        for _ in 0..10 {
            pacing.record(Duration::from_millis(2), 64);
        }
        pacing.record(FAR, 1);
        assert_eq!(pacing.turn(1, sent, sent, sent), Turn::AfterReply);
        for _ in 0..3 {
            pacing.record(FAR, 1);
        }
        assert_eq!(pacing.turn(1, sent, sent, sent), Turn::Now);
    }
}
