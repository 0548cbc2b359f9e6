//! The two tokens of the admin API.

use crate::model::secret::Secret;

pub(crate) struct Tokens {
    pub admin: Option<Secret>,
    /// It opens the routes that change nothing.
    pub read: Option<Secret>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Change,
}

impl Tokens {
    pub fn has_any(&self) -> bool {
        self.admin.is_some() || self.read.is_some()
    }

    pub fn are_equal(&self) -> bool {
        let both = self.admin.as_ref().zip(self.read.as_ref());
        both.is_some_and(|(admin, read)| admin.matches(read.expose()))
    }

    pub(super) fn access_for(&self, offered: &str) -> Option<Access> {
        let is = |token: &Option<Secret>| token.as_ref().is_some_and(|it| it.matches(offered));
        match (is(&self.admin), is(&self.read)) {
            (true, _) => Some(Access::Change),
            (false, true) => Some(Access::Read),
            (false, false) => None,
        }
    }
}
