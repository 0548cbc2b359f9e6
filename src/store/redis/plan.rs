//! Which commands of a pipeline stand for which steps of its batch.

use super::resp::Reply;

/// A pipeline in parts. A part is the commands of one step, or one script call for several.
#[derive(Default)]
pub(super) struct Plan {
    /// The steps' indices in the batch, in the order in which they were sent.
    steps: Vec<usize>,
    /// How many steps and how many commands there are, up to the end of each part.
    ends: Vec<(usize, usize)>,
}

pub(super) struct Part<'a> {
    /// Never empty.
    pub steps: &'a [usize],
    pub commands: usize,
    /// Fewer than the commands, if the connection broke.
    pub replies: &'a [Reply],
}

impl Plan {
    pub fn clear(&mut self) {
        self.steps.clear();
        self.ends.clear();
    }

    pub fn add_step(&mut self, index: usize) {
        self.steps.push(index);
    }

    pub fn end_part(&mut self, commands_so_far: usize) {
        self.ends.push((self.steps.len(), commands_so_far));
    }

    pub fn parts<'a>(&'a self, replies: &'a [Reply]) -> impl Iterator<Item = Part<'a>> {
        let starts = std::iter::once(&(0, 0)).chain(&self.ends);
        let arrived = move |count: usize| count.min(replies.len());
        let bounds = starts.zip(&self.ends);
        bounds.map(move |(&(first_step, first), &(end_step, end))| Part {
            steps: &self.steps[first_step..end_step],
            commands: end - first,
            replies: &replies[arrived(first)..arrived(end)],
        })
    }
}
