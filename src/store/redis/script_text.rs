//! Puts the Lua files together into the scripts that Redis runs.
//!
//! Redis runs a script's whole text on each call, so there are several, and a call takes the
//! smallest that will do.

use std::sync::OnceLock;

use foldhash::HashMap;

use crate::{
    algorithm::{Algorithm, Commit, Op},
    store::Charge,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Script {
    /// These four are `lua/hits.lua`, each with one algorithm.
    FixedWindow,
    SlidingLog,
    SlidingWindow,
    Gcra,
    Charges,
    Transactions,
}

pub(super) struct ScriptText {
    pub source: String,
    pub digest: String,
}

impl Script {
    pub const COUNT: usize = 6;
    pub const ALL: [Self; Self::COUNT] = [
        Self::FixedWindow,
        Self::SlidingLog,
        Self::SlidingWindow,
        Self::Gcra,
        Self::Charges,
        Self::Transactions,
    ];

    /// The script for the charges on one key.
    pub fn for_key<'a>(mut charges: impl Iterator<Item = &'a Charge>) -> Self {
        let is_hit = |charge: &Charge| {
            matches!(charge.op, Op::Hit(_))
                && matches!(charge.commit, Commit::Alone | Commit::DryRun)
        };
        let Some(first) = charges.next().filter(|first| is_hit(first)) else {
            return Self::Charges;
        };
        let are_alike = charges.all(|other| is_hit(other) && other.policy == first.policy);
        match &first.policy.limits[..] {
            [only] if are_alike && !first.policy.has_guards() => match only.algorithm {
                Algorithm::FixedWindow => Self::FixedWindow,
                Algorithm::SlidingLog => Self::SlidingLog,
                Algorithm::SlidingWindow { .. } => Self::SlidingWindow,
                Algorithm::Gcra { .. } => Self::Gcra,
                Algorithm::InFlight => Self::Charges,
            },
            _ => Self::Charges,
        }
    }

    pub fn takes_only_hits(self) -> bool {
        !matches!(self, Self::Charges | Self::Transactions)
    }

    pub fn text(self) -> &'static ScriptText {
        static TEXTS: [OnceLock<ScriptText>; Script::COUNT] =
            [const { OnceLock::new() }; Script::COUNT];
        TEXTS[self as usize].get_or_init(|| {
            let by_meter = |meter| [("count", "hits_by_meter"), ("meter", meter)];
            let source = match self {
                Self::FixedWindow => link("hits", &by_meter("fixed_window")),
                Self::SlidingLog => link("hits", &by_meter("sliding_log")),
                Self::SlidingWindow => link("hits", &by_meter("sliding_window")),
                Self::Gcra => link("hits", &[("count", "hits_by_gcra")]),
                Self::Charges => link("charges", &[]),
                Self::Transactions => link("transactions", &[]),
            };
            let digest = sha1_smol::Sha1::from(&source).digest().to_string();
            ScriptText { source, digest }
        })
    }
}

fn file(name: &str) -> &'static str {
    match name {
        "block" => include_str!("lua/block.lua"),
        "charges" => include_str!("lua/charges.lua"),
        "clock" => include_str!("lua/clock.lua"),
        "fixed_window" => include_str!("lua/fixed_window.lua"),
        "gcra_borrow" => include_str!("lua/gcra_borrow.lua"),
        "gcra_meter" => include_str!("lua/gcra_meter.lua"),
        "gcra_repay" => include_str!("lua/gcra_repay.lua"),
        "gcra_wait" => include_str!("lua/gcra_wait.lua"),
        "hash" => include_str!("lua/hash.lua"),
        "hits" => include_str!("lua/hits.lua"),
        "hits_by_gcra" => include_str!("lua/hits_by_gcra.lua"),
        "hits_by_meter" => include_str!("lua/hits_by_meter.lua"),
        "integers" => include_str!("lua/integers.lua"),
        "leases" => include_str!("lua/leases.lua"),
        "modules" => include_str!("lua/modules.lua"),
        "policies" => include_str!("lua/policies.lua"),
        "renew" => include_str!("lua/renew.lua"),
        "sliding_log" => include_str!("lua/sliding_log.lua"),
        "sliding_window" => include_str!("lua/sliding_window.lua"),
        "step" => include_str!("lua/step.lua"),
        "tick" => include_str!("lua/tick.lua"),
        "transaction" => include_str!("lua/transaction.lua"),
        "transactions" => include_str!("lua/transactions.lua"),
        _ => unreachable!("every script is linked by a test, and none requires `{name}`"),
    }
}

/// A call with no key only loads the script. Before version 7, Redis may be set to replicate a script
/// as its text, and then allows no write after TIME or PTTL.
const PROLOGUE: &str = "\
if not KEYS[1] then return 0 end
if redis.replicate_commands then redis.replicate_commands() end
";

fn link(first_file: &str, aliases: &[(&str, &str)]) -> String {
    let mut linker = Linker {
        aliases,
        source: PROLOGUE.into(),
        exports: HashMap::default(),
    };
    let result = linker.include(first_file, None);
    format!("{}return {result}", linker.source)
}

/// Redis has no `require`. So a file's text goes before the first line that requires it, and what
/// its last line returns takes the place of the `require`.
///
/// A file that takes arguments is a function written in place, which saves its making and its call.
/// They take the place of the `...` on its first line. It can be required once in each script, and
/// its variables stay in scope.
struct Linker<'a> {
    /// Names that stand for another file in each script.
    aliases: &'a [(&'a str, &'a str)],
    source: String,
    exports: HashMap<String, String>,
}

impl Linker<'_> {
    /// Returns the expression that the file returns.
    fn include(&mut self, name: &str, arguments: Option<&str>) -> String {
        let alias = self.aliases.iter().find(|(alias, _)| *alias == name);
        let name = alias.map_or(name, |(_, file)| file);
        if let Some(export) = self.exports.get(name) {
            debug_assert!(arguments.is_none(), "{name} is required twice");
            return export.clone();
        }
        let mut lines = compact(file(name));
        if let Some((first, arguments)) = lines.first_mut().zip(arguments) {
            *first = first.replace("...", arguments);
        }
        let last_line = lines.pop().unwrap_or_default();
        debug_assert!(last_line.starts_with("return "), "{name}: {last_line}");
        let export = last_line.replacen("return ", "", 1);
        for mut line in lines {
            if let Some((before, rest)) = line.split_once("require('")
                && let Some((required, rest)) = rest.split_once('\'')
                && let Some((arguments, after)) = rest.split_once(')')
            {
                let export = self.include(required, arguments.strip_prefix(", "));
                line = format!("{before}{export}{after}");
            }
            if !is_self_assignment(&line) {
                self.source += &line;
                self.source.push('\n');
            }
        }
        self.exports.insert(name.into(), export.clone());
        export
    }
}

/// Such as `local a, b = a, b`, which a `require` leaves where both sides use the same names.
fn is_self_assignment(line: &str) -> bool {
    let sides = line.trim_start_matches("local ").split_once(" = ");
    sides.is_some_and(|(names, values)| names == values)
}

/// Leaves out comments and indentation, as behind a proxy the whole text may be sent often.
///
/// It also writes each constant's value in its place. Lua has no constants, and the variables that
/// stand in for them would be allocated anew on every call.
fn compact(lua: &str) -> Vec<String> {
    let mut constants = HashMap::default();
    let mut lines = Vec::<String>::new();
    for line in lua.lines() {
        let code = line.trim_start();
        if let Some(defined) = constants_in(line) {
            constants.extend(defined);
        } else if !code.is_empty() && !code.starts_with("--") {
            let code = with_values(code, &constants);
            match lines.last_mut().filter(|last| last.ends_with(" =")) {
                Some(unfinished) => *unfinished += &format!(" {code}"),
                None => lines.push(code),
            }
        }
    }
    lines
}

/// The names and values of a line such as `local FIRST, LAST = 1, 2`, at the top level of a file.
fn constants_in(line: &str) -> Option<impl Iterator<Item = (&str, &str)>> {
    let (names, values) = line.strip_prefix("local ")?.split_once(" = ")?;
    let are_constants = names.starts_with(|first: char| first.is_ascii_uppercase());
    let count = |list: &str| list.split(", ").count();
    debug_assert!(!are_constants || (count(names) == count(values) && !values.contains("--")));
    are_constants.then(|| names.split(", ").zip(values.split(", ")))
}

fn with_values(code: &str, constants: &HashMap<&str, &str>) -> String {
    let ends_a_name = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let (mut replaced, mut is_in_string) = (String::new(), false);
    for piece in code.split_inclusive(ends_a_name) {
        let name = piece.trim_end_matches(ends_a_name);
        match constants.get(name).filter(|_| !is_in_string) {
            Some(value) => replaced += &format!("({value}){}", &piece[name.len()..]),
            None => replaced += piece,
        }
        is_in_string ^= piece.ends_with('\'');
    }
    replaced
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_constant_is_replaced_in_code_but_not_in_a_string_or_a_longer_name() {
        let lua = "local TIME, DAY = 1, 2 ^ 3\n  -- DAY\n  call('TIME DAY', x[TIME], DAYS, DAY)";
        assert_eq!(compact(lua), ["call('TIME DAY', x[(1)], DAYS, (2 ^ 3))"]);
    }

    #[test]
    fn the_script_for_hits_holds_no_other_algorithm_and_no_leases() {
        let source = &Script::Gcra.text().source;
        assert!(source.contains("repaid_in_rest"));
        for word in ["present_window", "folded", "slices", "lease", "block"] {
            assert!(!source.contains(word), "{word}");
        }
    }
}
