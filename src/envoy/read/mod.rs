//! Reads a bootstrap, a `/config_dump`, discovery files or Istio's `EnvoyFilter`.

mod action;
mod arrival;
mod document;
mod edit;
mod filter;
mod istio;
mod item;
mod listener;
mod matcher;
mod node;
mod proxy;
mod reader;
mod route;
mod route_patches;
mod search;
mod thrift;

pub(crate) use self::document::MAX_FILE_BYTES;
use self::{node::Node, reader::Reader, search::Resources};
use super::config::{Config, Version};
use crate::{
    rules::File,
    yaml::{self, Diagnostic, Diagnostics, Origin, Place, Text, Yaml},
};

/// The configuration, and the mistakes that it shows without any rules. `version` overrides a
/// dump's. An error is a file that cannot be read at all.
pub(crate) fn read(
    files: &[File],
    version: Option<Version>,
) -> Result<(Config, Diagnostics), Diagnostic> {
    let texts = files.iter().map(document::decode);
    let texts = texts.collect::<Result<Vec<_>, _>>()?;
    let documents = parse_all(&texts)?;
    let inner_texts: Vec<_> = (texts.iter().zip(&documents))
        .map(|((origin, text), documents)| document::embedded(origin, text, documents))
        .collect();
    let inner_documents = inner_texts.iter().map(|texts| parse_all(texts));
    let inner_documents = inner_documents.collect::<Result<Vec<_>, _>>()?;

    let mut found = Found::default();
    for (index, (origin, _)) in texts.iter().enumerate() {
        let before = found.count();
        found.add(origin, &documents[index])?;
        for ((origin, _), documents) in inner_texts[index].iter().zip(&inner_documents[index]) {
            found.add(origin, documents)?;
        }
        if found.count() == before {
            return Err(Diagnostic::new(
                &Place::whole(origin.file.clone()),
                NOT_FOR_ENVOY,
            ));
        }
    }

    let mut reader = Reader::default();
    reader.envoy_filters(&found.envoy_filters);
    for resources in join_parts(found.resources) {
        reader.proxy(&resources);
    }
    for proxy in &mut reader.config.proxies {
        proxy.version = version.or(proxy.version);
    }
    Ok((reader.config, reader.diagnostics))
}

const NOT_FOR_ENVOY: &str = "there is no configuration of Envoy here; expected a bootstrap file, \
    the answer of /config_dump, or Istio's EnvoyFilter. For Envoy Gateway, give a dump";

fn parse_all<'t>(texts: &'t [(Origin, Text<'t>)]) -> Result<Vec<Vec<Yaml<'t>>>, Diagnostic> {
    let parsed = texts
        .iter()
        .map(|(origin, text)| document::parse(origin, text));
    parsed.collect()
}

#[derive(Default)]
struct Found<'y> {
    resources: Vec<Resources<'y>>,
    envoy_filters: Vec<Node<'y>>,
}

impl<'y> Found<'y> {
    fn count(&self) -> usize {
        self.resources.len() + self.envoy_filters.len()
    }

    fn add(&mut self, origin: &'y Origin, documents: &'y [Yaml<'y>]) -> Result<(), Diagnostic> {
        for document in documents.iter().flat_map(yaml::resources) {
            let node = Node::new(document, origin);
            if node.text("kind") == Some("EnvoyFilter") {
                document::ensure_rendered(node)?;
                self.envoy_filters.push(node);
            } else if !yaml::is_resource(document) {
                document::ensure_rendered(node)?;
                self.resources.extend(search::search(node));
            }
        }
        Ok(())
    }
}

/// Listeners and routes in files of their own belong to the bootstrap, if there is just one.
fn join_parts(all: Vec<Resources>) -> Vec<Resources> {
    let (mut whole, parts): (Vec<_>, Vec<_>) = all.into_iter().partition(Resources::is_whole);
    if whole.len() != 1 && !parts.is_empty() {
        whole.push(Resources::default());
    }
    if let Some(owner) = whole.last_mut() {
        parts.into_iter().for_each(|part| owner.extend(part));
    }
    whole
}
