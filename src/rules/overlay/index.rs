//! Finds the few items that may match a rule, so that many items on many rules take linear time.

use aho_corasick::AhoCorasick;
use foldhash::HashMap;

/// A longer text makes the index larger, and hardly more selective.
const LONGEST_NEEDLE: usize = 48;

/// Each item is known by a piece of text that all its matches hold.
pub(super) struct ItemIndex {
    needles: Option<AhoCorasick>,
    /// The items that have each needle.
    by_needle: Vec<Vec<usize>>,
    /// Those whose wildcards hold nothing but `*`.
    without_needle: Vec<usize>,
}

impl ItemIndex {
    /// Takes each item's wildcards.
    pub fn new<const N: usize>(items: &[[&str; N]]) -> Self {
        let mut frequency: HashMap<&[u8], usize> = HashMap::default();
        for piece in items.iter().flat_map(|wildcards| pieces_of(wildcards)) {
            *frequency.entry(piece).or_default() += 1;
        }
        let mut by_needle: HashMap<&[u8], Vec<usize>> = HashMap::default();
        let mut without_needle = Vec::new();
        for (item, wildcards) in items.iter().enumerate() {
            match pieces_of(wildcards).min_by_key(|piece| frequency.get(piece)) {
                Some(rarest) => by_needle.entry(rarest).or_default().push(item),
                None => without_needle.push(item),
            }
        }
        let (needles, by_needle): (Vec<_>, _) = by_needle.into_iter().unzip();
        match AhoCorasick::new(needles) {
            Ok(needles) => Self {
                needles: Some(needles),
                by_needle,
                without_needle,
            },
            Err(_) => Self {
                needles: None,
                by_needle,
                without_needle: (0..items.len()).collect(),
            },
        }
    }

    /// The items that may match one of the texts, in order.
    pub fn candidates(&self, texts: &[&str]) -> Vec<usize> {
        let mut found = Vec::new();
        if let Some(needles) = &self.needles {
            let matches = texts
                .iter()
                .flat_map(|it| needles.find_overlapping_iter(*it));
            found.extend(matches.map(|it| it.pattern().as_usize()));
        }
        found.sort_unstable();
        found.dedup();
        let mut items = self.without_needle.clone();
        items.extend(found.into_iter().flat_map(|it| &self.by_needle[it]));
        items.sort_unstable();
        items
    }
}

fn pieces_of<'w>(wildcards: &[&'w str]) -> impl Iterator<Item = &'w [u8]> {
    let literals = wildcards.iter().flat_map(|wildcard| wildcard.split('*'));
    literals.flat_map(|literal| literal.as_bytes().rchunks(LONGEST_NEEDLE))
}
