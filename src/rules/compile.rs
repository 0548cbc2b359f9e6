//! Builds the tree from specs, merging domains and refusing duplicates.

use foldhash::HashMap;

use super::{
    Action, Diagnostics, LoadOptions, Matcher, Node, NodeId, Place, Rules, limits,
    spec::{self, Flags},
};

pub(super) fn domains(
    domains: Vec<spec::Domain>,
    options: LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Rules {
    let mut compiler = Compiler {
        rules: Rules::default(),
        siblings: HashMap::default(),
        document: 0,
        options,
        diagnostics,
    };
    for domain in domains {
        compiler.document += 1;
        let root = compiler.root(&domain);
        compiler.add_all(root, domain.rules);
    }
    compiler.rules
}

struct Compiler<'d> {
    rules: Rules,
    /// By parent, key and value: the node, and the last document that stated it.
    siblings: HashMap<(NodeId, String, String), (NodeId, usize)>,
    document: usize,
    options: LoadOptions,
    diagnostics: &'d mut Diagnostics,
}

impl Compiler<'_> {
    fn push(
        &mut self,
        place: &Place,
        parent: Option<NodeId>,
        key: &str,
        value: &str,
        matcher: Matcher,
    ) -> NodeId {
        self.rules.nodes.push(Node {
            place: place.clone(),
            parent,
            key: key.into(),
            value: value.into(),
            matcher,
            flags: Flags::default(),
            action: Action::Nothing,
            replaces: Vec::new(),
            metadata: None,
            children: Vec::new(),
            level: None,
        });
        NodeId(self.rules.nodes.len() - 1)
    }

    fn root(&mut self, domain: &spec::Domain) -> NodeId {
        // A missing name has been reported by the source. Its rules are still checked.
        match self
            .rules
            .domain(&domain.name)
            .filter(|_| !domain.name.is_empty())
        {
            Some(root) if self.options.merge_domains => return root,
            Some(root) => {
                let first = self.rules.node(root).place.short();
                let message = format!(
                    "duplicate domain `{}`, first in {first}; set MERGE_DOMAIN_CONFIG=true to merge them",
                    domain.name
                );
                self.diagnostics.error(&domain.place, message);
            }
            None => {}
        }
        let root = self.push(&domain.place, None, &domain.name, "", Matcher::Exact);
        self.rules
            .domains
            .entry(domain.name.as_str().into())
            .or_insert(root);
        root
    }

    fn add_all(&mut self, parent: NodeId, rules: Vec<spec::Rule>) {
        for mut rule in rules {
            let id = self.node_for(parent, &rule);
            self.apply(id, &mut rule);
            self.add_all(id, rule.children);
        }
    }

    /// A new node, or the one that an earlier document of a merged domain made.
    fn node_for(&mut self, parent: NodeId, rule: &spec::Rule) -> NodeId {
        let matcher = Matcher::new(rule.matching, &rule.key, &rule.value);
        match &matcher {
            Err(message) => self.diagnostics.error(&rule.place, message),
            Ok(Matcher::Exact | Matcher::Any) if rule.flags.share_threshold => {
                self.diagnostics.error(
                    &rule.place,
                    "`share_threshold` needs a pattern: a `*` in the value, or a `match`",
                );
            }
            Ok(_) => {}
        }
        let matcher = matcher.unwrap_or(Matcher::Exact);

        let identity = (parent, rule.key.clone(), rule.value.clone());
        if let Some((id, document)) = self
            .siblings
            .get_mut(&identity)
            .filter(|_| !rule.key.is_empty())
        {
            let first = self.rules.node(*id);
            if std::mem::replace(document, self.document) != self.document
                && first.matcher.name() == matcher.name()
            {
                return *id;
            }
            self.diagnostics.error(
                &rule.place,
                format!(
                    "duplicate rule `{}`, first in {}",
                    first.label(),
                    first.place.short()
                ),
            );
        }

        let id = NodeId(self.rules.nodes.len());
        self.siblings.entry(identity).or_insert((id, self.document));
        let owner = &mut self.rules.nodes[parent.0];
        owner.children.push(id);
        if let Some(twin) =
            owner
                .level
                .get_or_insert_default()
                .insert(id, &rule.key, &rule.value, &matcher)
        {
            let twin = self.rules.node(twin);
            let message = format!(
                "this rule can never match: `{}` in {} means the same",
                twin.label(),
                twin.place.short()
            );
            self.diagnostics.warn(&rule.place, message);
        }
        self.push(&rule.place, Some(parent), &rule.key, &rule.value, matcher)
    }

    fn apply(&mut self, id: NodeId, rule: &mut spec::Rule) {
        let action = limits::action(&rule.limits, self.options, self.diagnostics);
        let node = &mut self.rules.nodes[id.0];
        // These two shape the keys and stats of the rules below. The others go with the limit.
        let share_threshold = node.flags.share_threshold || rule.flags.share_threshold;
        let value_to_metric = node.flags.value_to_metric || rule.flags.value_to_metric;
        node.flags = Flags {
            share_threshold,
            value_to_metric,
            ..node.flags
        };
        if rule.limits.is_empty() || matches!(action, Action::Unlimited { .. }) {
            warn_of_idle_fields(rule, self.diagnostics);
        }
        if matches!(action, Action::Nothing) {
            return;
        }
        if !matches!(node.action, Action::Nothing) {
            let message = format!(
                "`{}` already has a limit, in {}; merging allows only one",
                node.label(),
                node.place.short()
            );
            return self.diagnostics.error(&rule.place, message);
        }
        node.flags = Flags {
            share_threshold,
            value_to_metric,
            ..rule.flags
        };
        node.place = rule.place.clone();
        node.action = action;
        node.metadata = rule.metadata.take();
        node.replaces = rule
            .limits
            .drain(..)
            .flat_map(|limit| limit.replaces)
            .collect();
    }
}

fn warn_of_idle_fields(rule: &spec::Rule, diagnostics: &mut Diagnostics) {
    let stated = [
        ("shadow_mode", rule.flags.shadow_mode),
        ("quota_mode", rule.flags.quota_mode),
        ("detailed_metric", rule.flags.detailed_metric),
        ("metadata", rule.metadata.is_some()),
    ];
    let inherited = if rule.children.is_empty() {
        ""
    } else {
        ", and nested rules do not inherit it"
    };
    for (field, _) in stated.into_iter().filter(|(_, stated)| *stated) {
        diagnostics.warn(
            &rule.place,
            format!("`{field}` has no effect on a descriptor without a limit{inherited}"),
        );
    }
}
