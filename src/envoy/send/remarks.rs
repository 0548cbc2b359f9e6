//! Says what has a bearing on a request's calls, but does not show in them.

use super::stream::Stream;
use crate::envoy::config::{FilterKind, Shown};

impl Stream<'_> {
    pub fn remarks(&self) -> Vec<String> {
        let Some(way) = self.way.filter(|_| self.halt.is_none()) else {
            return Vec::new();
        };
        let (mut remarks, mut unrun) = (Vec::new(), Vec::new());
        if way.table.shown == Shown::Patches {
            remarks.push(
                "this is only what the EnvoyFilters add; Istio's own routes need a dump".into(),
            );
        }
        for filter in self.filters().iter().filter(|it| way.runs(it)) {
            match &filter.kind {
                FilterKind::Opaque { .. } | FilterKind::Unseen { .. } => unrun.push(&filter.name),
                FilterKind::Passive
                    if filter.name.contains("cors") && self.request.method == "OPTIONS" =>
                {
                    remarks.push(format!(
                        "`{}` answers a preflight by itself, before any later filter",
                        filter.name
                    ));
                }
                FilterKind::Limiter(limiter) => {
                    remarks.extend(unrun.drain(..).map(|name| {
                        format!(
                            "`{name}` runs first, and may set any header or metadata; it is \
                            not run here, so give what it sets with -H or --metadata"
                        )
                    }));
                    for list in way.hidden_lists(filter, way.choose(filter, limiter)) {
                        remarks.push(format!(
                            "the `rate_limits` at {} do not apply to this route",
                            list.place.short()
                        ));
                    }
                }
                _ => {}
            }
        }
        remarks.dedup();
        remarks
    }
}
