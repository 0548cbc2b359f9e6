//! Path templates such as `/orders/{id}/pay`, in a trie of segments.

use foldhash::HashMap;

use crate::rules::NodeId;

/// The trie is walked, and dropped, by recursion.
const MAX_SEGMENTS: usize = 128;

pub(super) fn without_query(path: &str) -> &str {
    path.split(['?', '#']).next().unwrap_or(path)
}

fn is_parameter(segment: &str) -> bool {
    let name = segment.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| !name.is_empty() && !name.contains(['{', '}']))
}

pub(super) fn check(template: &str) -> Result<(), String> {
    if without_query(template) != template {
        return Err(format!("the path `{template}` can never match: a request's query is ignored, so leave it out"));
    }
    if template.split('/').count() > MAX_SEGMENTS {
        return Err(format!("the path has more than the limit of {MAX_SEGMENTS} segments"));
    }
    match template.split('/').find(|segment| segment.contains(['{', '}']) && !is_parameter(segment)) {
        Some(segment) => Err(format!(
            "`{segment}` in the path `{template}`: a parameter is one whole segment, as in `/orders/{{id}}`"
        )),
        None => Ok(()),
    }
}

#[derive(Debug, Default)]
pub(super) struct Templates {
    rule: Option<NodeId>,
    literals: HashMap<Box<str>, Templates>,
    parameter: Option<Box<Templates>>,
}

impl Templates {
    pub fn insert(&mut self, template: &str, id: NodeId) -> Option<NodeId> {
        let end = template.split('/').fold(self, |node, segment| {
            if is_parameter(segment) {
                node.parameter.get_or_insert_default()
            } else {
                node.literals.entry(segment.into()).or_default()
            }
        });
        Some(*end.rule.get_or_insert(id)).filter(|kept| *kept != id)
    }

    pub fn find(&self, path: &str) -> Option<NodeId> {
        self.descend(without_query(path).split('/'))
    }

    fn descend(&self, mut segments: std::str::Split<'_, char>) -> Option<NodeId> {
        let Some(segment) = segments.next() else { return self.rule };
        let by_literal = self.literals.get(segment).and_then(|next| next.descend(segments.clone()));
        by_literal.or_else(|| self.parameter.as_ref().filter(|_| !segment.is_empty())?.descend(segments))
    }
}
