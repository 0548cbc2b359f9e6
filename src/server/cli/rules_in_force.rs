//! `headgate rules`.

use super::{
    common::{CommandResult, print, print_json, remark},
    debug_port::AdminArgs,
};
use crate::admin::RulesInForce;

pub(super) fn run(port: &AdminArgs) -> CommandResult {
    let rules: RulesInForce = port.call("rules", None)?;
    for warning in &rules.warnings {
        remark("warning", warning);
    }
    if port.json {
        print_json(&rules)
    } else {
        print(rules.text)
    }
}
