//! Calls the counting script, and sees to it that the node has it.

use super::{
    errors::Errors,
    integers::ask_if_redirected,
    resp::{Commands, Reply},
    script::{ScriptCall, ScriptReply},
};
use crate::store::{
    Charge,
    node::{Batch, Class, Remedy, Step},
};

/// What one connection knows of the script.
#[derive(Default)]
pub(super) struct ScriptCalls {
    /// How many of the next calls carry the script's text, which also loads it. Proxies do not
    /// pass SCRIPT LOAD on.
    sources_to_send: usize,
    call: ScriptCall,
}

impl ScriptCalls {
    pub fn encode(&mut self, commands: &mut Commands, step: &Step, charge: &Charge) {
        ask_if_redirected(commands, step);
        self.call.add_key([charge].into_iter());
        self.call.write(commands, self.sources_to_send > 0, false);
        self.sources_to_send = self.sources_to_send.saturating_sub(1);
    }

    pub fn interpret(
        &mut self,
        batch: &mut Batch,
        step: &Step,
        reply: &Reply,
        errors: &mut Errors,
    ) {
        if let Reply::Error(words) = reply {
            let class = Class::of_redis(words);
            if class.remedy == Remedy::LoadScript {
                let is_one_server = errors.peer.is_one_server();
                self.sources_to_send = if is_one_server {
                    1
                } else {
                    self.sources_to_send + 1
                };
            }
            return batch.set_miss(step, &errors.miss(class, words));
        }
        let Some(mut reply) = reply.bytes().and_then(ScriptReply::new) else {
            return batch.set_miss(step, &Errors::unexpected());
        };
        match reply.key_error() {
            Some(words) => batch.set_miss(step, &errors.miss(Class::of_redis(&words), &words)),
            None => batch.answer(step, |charge| {
                reply.answer(charge).ok_or_else(Errors::unexpected)
            }),
        }
    }

    pub fn encode_probe(&self, commands: &mut Commands, charge: &Charge) {
        let mut call = ScriptCall::default();
        call.add_key([charge].into_iter());
        call.write(commands, true, false);
    }
}
