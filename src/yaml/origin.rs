//! Where a text stands: in a file of its own, or within a Kubernetes resource.

use std::sync::Arc;

use super::{Pair, Place, Value, Yaml, syntax::Position};

/// The file that a text stands in, and how far into it, for a text within a ConfigMap.
pub(crate) struct Origin {
    pub file: Arc<str>,
    pub lines_before: u32,
    pub indentation: u32,
}

impl Origin {
    pub fn whole(file: &str) -> Self {
        Self {
            file: file.into(),
            lines_before: 0,
            indentation: 0,
        }
    }

    pub(crate) fn place(&self, at: Position) -> Place {
        Place {
            file: self.file.clone(),
            line: at.line.saturating_add(self.lines_before),
            column: at.column.saturating_add(self.indentation),
        }
    }
}

/// Whether it is a resource of Kubernetes.
pub(crate) fn is_resource(document: &Yaml) -> bool {
    let has = |name| document.get(name).is_some();
    has("kind") && (has("apiVersion") || has("metadata"))
}

/// A document, or the resources in it if it is a list of them, as `kubectl get` prints.
pub(crate) fn resources<'y>(document: &'y Yaml<'y>) -> Vec<&'y Yaml<'y>> {
    match document.get("items").map(|items| &items.value) {
        Some(Value::List(items)) => items.iter().flat_map(resources).collect(),
        _ => vec![document],
    }
}

/// A block under `|` has lines of its own in the manifest. Any other text is named by its key.
pub(crate) fn origin_of(file: &Pair, lines: &[&str], outer: &Origin) -> Origin {
    let lines_before = file.name.at.line;
    let following = lines.get(lines_before as usize..).unwrap_or_default();
    let indentation = match file.value.text() {
        Some(text) => block_indentation(text, following),
        None => return Origin::whole(&outer.file),
    };
    match indentation {
        Some(indentation) => Origin {
            file: outer.file.clone(),
            lines_before,
            indentation,
        },
        None => {
            let name = file.name.text().unwrap_or_default();
            Origin::whole(&format!("{} ({name})", outer.file))
        }
    }
}

/// How far `text` is indented, if `lines` start with it.
fn block_indentation(text: &str, lines: &[&str]) -> Option<u32> {
    let mut indentation = None;
    for (index, inner) in text.lines().enumerate() {
        let before = lines.get(index)?.strip_suffix(inner)?;
        if !inner.is_empty() {
            indentation = before.len().try_into().ok();
        }
    }
    indentation
}
