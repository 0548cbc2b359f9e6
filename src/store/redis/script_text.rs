//! Puts the Lua files together into the one script that Redis runs.

use std::{fmt::Write, sync::LazyLock};

use regex::{Captures, Regex};

const MAIN: &str = include_str!("lua/main.lua");
/// The most used come first, as they are tried in order.
const MODULES: [(&str, &str); 9] = [
    ("gcra", include_str!("lua/gcra.lua")),
    ("sliding_window", include_str!("lua/sliding_window.lua")),
    ("fixed_window", include_str!("lua/fixed_window.lua")),
    ("sliding_log", include_str!("lua/sliding_log.lua")),
    ("step", include_str!("lua/step.lua")),
    ("transaction", include_str!("lua/transaction.lua")),
    ("hash", include_str!("lua/hash.lua")),
    ("block", include_str!("lua/block.lua")),
    ("leases", include_str!("lua/leases.lua")),
];

pub(super) struct Script {
    pub source: String,
    pub digest: String,
}

/// Redis has no `require`, so each file becomes a branch of one function.
pub(super) static COUNTING: LazyLock<Script> = LazyLock::new(|| {
    let mut source = String::from("local function module(name, ...)\n");
    for (name, text) in MODULES {
        writeln!(source, "if name == '{name}' then\n{}end", compact(text)).ok();
    }
    source += "end\n";
    source += &compact(MAIN).replace("local module = ...\n", "");
    let digest = sha1_smol::Sha1::from(&source).digest().to_string();
    Script { source, digest }
});

/// Leaves out comments and indentation, as behind a proxy the whole text may be sent often.
///
/// It also writes each constant's value in its place. Lua has no constants, and the variables that
/// stand in for them would be allocated anew on every call.
fn compact(lua: &str) -> String {
    // A string matches as a whole, and so is never taken for a name.
    let name = Regex::new(r"'[^']*'|\b[A-Z][A-Z_]+\b").expect("the pattern is valid");
    let mut constants = Vec::new();
    let mut compacted = String::new();
    for line in lua.lines() {
        if let Some(defined) = constants_in(line) {
            constants.extend(defined);
            continue;
        }
        let code = line.trim_start();
        if code.is_empty() || code.starts_with("--") {
            continue;
        }
        compacted += &name.replace_all(code, |found: &Captures| {
            match constants.iter().find(|(name, _)| *name == &found[0]) {
                Some((_, value)) => format!("({value})"),
                None => found[0].to_owned(),
            }
        });
        compacted.push('\n');
    }
    compacted
}

/// The names and values of a line such as `local FIRST, LAST = 1, 2`, at the top level of a file.
fn constants_in(line: &str) -> Option<impl Iterator<Item = (&str, &str)>> {
    let (names, values) = line.strip_prefix("local ")?.split_once(" = ")?;
    let are_constants = names.starts_with(|first: char| first.is_ascii_uppercase());
    are_constants.then(|| names.split(", ").zip(values.split(", ")))
}
