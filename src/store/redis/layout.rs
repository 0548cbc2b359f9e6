//! Which commands of a pipeline stand for which accesses of its batch.

use super::{resp::Reply, script_text::Script};

/// A pipeline in sections. A section is the commands of one access, or one script call for several.
#[derive(Default)]
pub(super) struct Layout {
    /// The accesses' indices in the batch, in the order in which they were sent.
    accesses: Vec<usize>,
    ends: Vec<End>,
}

/// How many accesses and how many commands there are, up to the end of a section.
#[derive(Clone, Copy, Default)]
struct End {
    accesses: usize,
    commands: usize,
    script: Option<Script>,
}

pub(super) struct Section<'a> {
    /// Never empty.
    pub accesses: &'a [usize],
    pub commands: usize,
    /// The one that its last command calls.
    pub script: Option<Script>,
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

    pub fn end_section(&mut self, commands_so_far: usize, script: Option<Script>) {
        self.ends.push(End {
            accesses: self.accesses.len(),
            commands: commands_so_far,
            script,
        });
    }

    pub fn sections<'a>(&'a self, replies: &'a [Reply]) -> impl Iterator<Item = Section<'a>> {
        let arrived = move |count: usize| count.min(replies.len());
        let mut previous = End::default();
        self.ends.iter().map(move |end| {
            let start = std::mem::replace(&mut previous, *end);
            Section {
                accesses: &self.accesses[start.accesses..end.accesses],
                commands: end.commands - start.commands,
                script: end.script,
                replies: &replies[arrived(start.commands)..arrived(end.commands)],
            }
        })
    }
}
