//! Path templates such as `/orders/{id}/pay`, in a trie of segments.

use foldhash::HashMap;

/// The trie is walked, and dropped, by recursion.
const MAX_SEGMENTS: usize = 128;

pub(super) fn without_query(path: &str) -> &str {
    path.split(['?', '#']).next().unwrap_or(path)
}

fn is_parameter(segment: &str) -> bool {
    let name = segment
        .strip_prefix('{')
        .and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| !name.is_empty() && !name.contains(['{', '}']))
}

pub(in crate::rules) fn check(template: &str) -> Result<(), String> {
    if without_query(template) != template {
        return Err(format!(
            "the path `{template}` can never match: a request's query is ignored, so leave it out"
        ));
    }
    if template.split('/').count() > MAX_SEGMENTS {
        return Err(format!(
            "the path has more than the limit of {MAX_SEGMENTS} segments"
        ));
    }
    match template
        .split('/')
        .find(|segment| segment.contains(['{', '}']) && !is_parameter(segment))
    {
        Some(segment) => Err(format!(
            "`{segment}` in the path `{template}`: a parameter is one whole segment, as in `/orders/{{id}}`"
        )),
        None => Ok(()),
    }
}

#[derive(Debug)]
pub(in crate::rules) struct Templates<Id> {
    rule: Option<Id>,
    literals: HashMap<Box<str>, Templates<Id>>,
    parameter: Option<Box<Templates<Id>>>,
}

impl<Id> Default for Templates<Id> {
    fn default() -> Self {
        Self {
            rule: None,
            literals: HashMap::default(),
            parameter: None,
        }
    }
}

impl<Id: Copy + PartialEq> Templates<Id> {
    pub fn insert(&mut self, template: &str, id: Id) -> Option<Id> {
        let end = template.split('/').fold(self, |node, segment| {
            if is_parameter(segment) {
                node.parameter.get_or_insert_default()
            } else {
                node.literals.entry(segment.into()).or_default()
            }
        });
        Some(*end.rule.get_or_insert(id)).filter(|kept| *kept != id)
    }

    pub fn find(&self, path: &str) -> Option<Id> {
        self.descend(without_query(path).split('/'))
    }

    fn descend(&self, mut segments: std::str::Split<'_, char>) -> Option<Id> {
        let Some(segment) = segments.next() else {
            return self.rule;
        };
        let by_literal = self
            .literals
            .get(segment)
            .and_then(|next| next.descend(segments.clone()));
        by_literal.or_else(|| {
            self.parameter
                .as_ref()
                .filter(|_| !segment.is_empty())?
                .descend(segments)
        })
    }

    /// The templates that take some of `template`'s paths away from it.
    pub fn ahead_of(&self, template: &str) -> Vec<Id> {
        // Each node that such a path can reach, and whether a literal segment has put it ahead.
        let mut reached = vec![(self, false)];
        for segment in template.split('/') {
            let is_open = is_parameter(segment);
            let mut next = Vec::new();
            for (node, is_ahead) in reached {
                if is_open {
                    next.extend(node.literals.values().map(|node| (node, true)));
                } else {
                    next.extend(node.literals.get(segment).map(|node| (node, is_ahead)));
                }
                next.extend(
                    node.parameter
                        .as_deref()
                        .filter(|_| is_open || is_ahead)
                        .map(|node| (node, is_ahead)),
                );
            }
            reached = next;
        }
        reached
            .into_iter()
            .filter(|(_, is_ahead)| *is_ahead)
            .filter_map(|(node, _)| node.rule)
            .collect()
    }
}
