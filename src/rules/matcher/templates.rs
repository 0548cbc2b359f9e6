//! Path templates such as `/orders/{id}/pay`, in a trie of segments.

use std::{cmp::Reverse, collections::BTreeMap};

use foldhash::HashMap;

use super::path::{Segment, without_query};

/// At each segment, a literal comes first, then text with parameters, and then a parameter.
#[derive(Debug)]
pub(in crate::rules) struct Templates<Id> {
    rule: Option<Id>,
    literals: HashMap<Box<str>, Templates<Id>>,
    mixed: BTreeMap<Mixed, Templates<Id>>,
    parameter: Option<Box<Templates<Id>>>,
}

/// The text around the parameters of one segment. The more of it there is, the earlier it sorts.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Mixed {
    length: Reverse<usize>,
    texts: Vec<Box<str>>,
}

impl Mixed {
    fn new(texts: &[&str]) -> Self {
        Self {
            length: Reverse(texts.iter().map(|text| text.len()).sum()),
            texts: texts.iter().map(|text| (*text).into()).collect(),
        }
    }

    /// What the last parameter takes of a segment that fits. Each takes at least a character.
    fn last_parameter<'s>(&self, segment: &'s str) -> Option<&'s str> {
        let [first, middle @ .., last] = &self.texts[..] else {
            return None;
        };
        let mut rest = segment.strip_prefix(&**first)?.strip_suffix(&**last)?;
        for text in middle {
            let mut chars = rest.chars();
            chars.next()?;
            (_, rest) = chars.as_str().split_once(&**text)?;
        }
        (!rest.is_empty()).then_some(rest)
    }

    fn fits(&self, segment: &str) -> bool {
        self.last_parameter(segment).is_some()
    }
}

impl<Id> Default for Templates<Id> {
    fn default() -> Self {
        Self {
            rule: None,
            literals: HashMap::default(),
            mixed: BTreeMap::new(),
            parameter: None,
        }
    }
}

impl<Id: Copy> Templates<Id> {
    /// Returns the rule that has the template: this one, unless an earlier one does.
    pub fn insert(&mut self, template: &str, id: Id) -> Id {
        let mut node = self;
        for segment in template.split('/') {
            node = match Segment::parse(segment) {
                Segment::Parameter => node.parameter.get_or_insert_default(),
                Segment::Mixed(texts) => node.mixed.entry(Mixed::new(&texts)).or_default(),
                Segment::Literal | Segment::Malformed => {
                    node.literals.entry(segment.into()).or_default()
                }
            };
        }
        *node.rule.get_or_insert(id)
    }

    pub fn find(&self, path: &str) -> Option<Id> {
        self.descend(without_query(path).split('/'))
    }

    fn descend(&self, mut segments: std::str::Split<'_, char>) -> Option<Id> {
        let Some(segment) = segments.next() else {
            return self.rule;
        };
        let mut branches = self.branches_for(segment);
        branches.find_map(|branch| branch.descend(segments.clone()))
    }

    /// The branches that take a path's segment, in the order in which they are tried.
    fn branches_for(&self, segment: &str) -> impl Iterator<Item = &Self> {
        let literal = self.literals.get(segment);
        let mixed = self.mixed.iter().filter(|(mixed, _)| mixed.fits(segment));
        let parameter = self.parameter.as_deref().filter(|_| !segment.is_empty());
        let mixed_branches = mixed.map(|(_, branch)| branch);
        literal.into_iter().chain(mixed_branches).chain(parameter)
    }

    /// The templates that may take some of `template`'s paths away from it.
    pub fn ahead_of(&self, template: &str) -> Vec<Id> {
        // The template's own way down the trie, and the ways that have left it for an earlier one.
        let mut own = Some(self);
        let mut ahead: Vec<&Self> = Vec::new();
        for text in template.split('/') {
            let segment = Segment::parse(text);
            let mut next = Vec::new();
            for node in ahead {
                next.extend(node.overlapping(text, &segment));
            }
            if let Some(node) = own {
                own = node.own_branch(text, &segment);
                let is_other = |branch: &&Self| !own.is_some_and(|own| std::ptr::eq(own, *branch));
                let branches = node.overlapping(text, &segment).into_iter();
                next.extend(branches.take_while(is_other));
            }
            ahead = next;
        }
        ahead.into_iter().filter_map(|node| node.rule).collect()
    }

    fn own_branch(&self, text: &str, segment: &Segment) -> Option<&Self> {
        match segment {
            Segment::Parameter => self.parameter.as_deref(),
            Segment::Mixed(texts) => self.mixed.get(&Mixed::new(texts)),
            Segment::Literal | Segment::Malformed => self.literals.get(text),
        }
    }

    /// The branches that may take what a template's segment takes, in the order of trying.
    fn overlapping(&self, text: &str, segment: &Segment) -> Vec<&Self> {
        let mixed = match segment {
            Segment::Parameter => None,
            Segment::Mixed(texts) => Some(Mixed::new(texts)),
            Segment::Literal | Segment::Malformed => return self.branches_for(text).collect(),
        };
        let mut branches = Vec::new();
        for (literal, branch) in &self.literals {
            if mixed.as_ref().is_none_or(|mixed| mixed.fits(literal)) {
                branches.push(branch);
            }
        }
        branches.extend(self.mixed.values());
        branches.extend(self.parameter.as_deref());
        branches
    }
}
