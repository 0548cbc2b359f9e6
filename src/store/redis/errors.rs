//! Acts on the class of each error in a pipeline's replies.

use super::{
    peer::{Peer, Redirect},
    script_reply::SWEEPING,
};
use crate::store::{
    Effect, Scope, StoreError,
    node::{Class, FollowUp, Miss, Remedy},
};

pub(super) struct Errors<'a> {
    pub peer: &'a Peer,
    /// A probe has just found that the node works, though one of its shards refuses writes.
    pub has_refusing_shard: bool,
    /// A refusal came that may be one shard's, or the whole node's.
    pub suspects_shard: bool,
    /// One of the keys of the command was too long.
    pub has_refused_a_key: bool,
    pub follow_up: FollowUp,
}

impl Errors<'_> {
    pub fn unexpected() -> Miss {
        let message = "Redis gave an unexpected reply; does something else use its keys?";
        Miss::Failed(StoreError::new(Effect::Ran, Scope::Key, message))
    }

    /// For an error that the script met on one key.
    pub fn of_key(&mut self, words: &str) -> Miss {
        match words {
            SWEEPING => Miss::Sweeping,
            _ => self.miss(Class::within_script(words), words),
        }
    }

    pub fn miss(&mut self, class: Class, words: &str) -> Miss {
        let error = class.error("Redis", words);
        let shared = &self.peer.shared;
        match class.remedy {
            Remedy::FollowMoved | Remedy::FollowAsk => {
                match self.peer.redirect(class.remedy, words) {
                    Some(Redirect::To { to, asking }) => Miss::Redirected {
                        to: Box::new(to),
                        asking,
                    },
                    Some(Redirect::Again) => Miss::Again(error),
                    None => Miss::Failed(error),
                }
            }
            Remedy::Resend | Remedy::LoadScript | Remedy::SplitKeys => Miss::Again(error),
            Remedy::ShortenKey => {
                self.has_refused_a_key = true;
                Miss::Again(error)
            }
            Remedy::Reconnect | Remedy::LogIn => self.refusal(class, words, error),
            Remedy::RefreshSlots | Remedy::AvoidCommand | Remedy::Saturate | Remedy::Fail => {
                if class.remedy == Remedy::RefreshSlots {
                    shared.slots_are_stale.notify_one();
                }
                self.follow_up.probe |= class.scope != Scope::Key;
                Miss::Failed(error)
            }
        }
    }

    fn refusal(&mut self, class: Class, words: &str, error: StoreError) -> Miss {
        if class.scope == Scope::Node || self.peer.is_one_server() {
            self.follow_up.refusal = Some(words.to_owned());
        } else if self.has_refusing_shard {
            return Miss::Failed(error);
        } else {
            // The charge waits for the probe, which tells one shard from all.
            self.suspects_shard = true;
            self.follow_up.probe = true;
        }
        Miss::Again(error)
    }
}
