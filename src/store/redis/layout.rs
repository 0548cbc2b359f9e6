//! Which commands of a pipeline stand for which accesses of its batch.

use super::resp::Reply;

/// A pipeline in sections. A section is the commands of one access, or one script call for several.
#[derive(Default)]
pub(super) struct Layout {
    /// The accesses' indices in the batch, in the order in which they were sent.
    accesses: Vec<usize>,
    /// How many accesses and how many commands there are, up to the end of each section.
    ends: Vec<(usize, usize)>,
}

pub(super) struct Section<'a> {
    /// Never empty.
    pub accesses: &'a [usize],
    pub commands: usize,
    /// Fewer than the commands, if the connection broke.
    pub replies: &'a [Reply],
}

impl Layout {
    pub fn clear(&mut self) {
        self.accesses.clear();
        self.ends.clear();
    }

    pub fn add_access(&mut self, index: usize) {
        self.accesses.push(index);
    }

    pub fn end_section(&mut self, commands_so_far: usize) {
        self.ends.push((self.accesses.len(), commands_so_far));
    }

    pub fn sections<'a>(&'a self, replies: &'a [Reply]) -> impl Iterator<Item = Section<'a>> {
        let starts = std::iter::once(&(0, 0)).chain(&self.ends);
        let arrived = move |count: usize| count.min(replies.len());
        let bounds = starts.zip(&self.ends);
        bounds.map(
            move |(&(first_access, first), &(end_access, end))| Section {
                accesses: &self.accesses[first_access..end_access],
                commands: end - first,
                replies: &replies[arrived(first)..arrived(end)],
            },
        )
    }
}
