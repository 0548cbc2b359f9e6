//! Why a line cannot be read.

use std::borrow::Cow;

/// It never quotes the line, which may hold a secret.
pub(crate) type Cause = Cow<'static, str>;
