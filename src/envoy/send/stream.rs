//! Leads one request through its filters, and then its response back.

use std::cell::LazyCell;

use super::{
    arrival::Halt,
    call::Call,
    edit::{copy_headers, edit_request, edit_response, rewrite},
};
use crate::{
    envoy::{
        config::{
            Chain, Choice, Cluster, Filter, FilterKind, Item, Limiter, Proxy, Shown, Side, Way,
        },
        request::{HttpRequest, HttpResponse, Metadata, merge_metadata},
        seen::{Headers, Known, Response, Seen, Unknown},
    },
    yaml::Place,
};

#[derive(Clone)]
pub(crate) struct Stream<'c> {
    pub(super) proxy: &'c Proxy,
    pub(super) chain: &'c Chain,
    pub(super) request: &'c HttpRequest,
    pub(super) seen: Seen<'c>,
    pub(super) way: Option<Way<'c>>,
    pub(super) cluster: Known<String>,
    /// Why no HTTP filter makes a call.
    pub halt: Option<&'static str>,
    /// Why its calls cannot be told at all.
    pub unknown: Option<Unknown>,
    /// Why the request may not take this route.
    pub doubt: Option<Unknown>,
    /// For a request from a log, the headers that were looked for and may not be there.
    pub absent_headers: Vec<&'c str>,
    /// The stated metadata whose filters are yet to run.
    unwritten: Metadata,
    /// How many filters have run, the connection's among them.
    position: usize,
    /// The filters that call again at the end.
    started: Vec<(&'c Filter, &'c Limiter, Choice<'c>)>,
    is_refused: bool,
}

impl<'c> Stream<'c> {
    pub(super) fn new(proxy: &'c Proxy, chain: &'c Chain, request: &'c HttpRequest) -> Self {
        let mut headers = Headers::of(&request.headers);
        let own = [
            (":method", &request.method),
            (":path", &request.path),
            (":authority", &request.host),
        ];
        for (name, value) in own {
            headers.set(name, Ok(value.clone()));
        }
        let shows_no_limiter = chain
            .manager
            .as_ref()
            .is_some_and(|it| it.has_unseen_filters && it.limiters().next().is_none());
        let mut seen = Seen::new(headers, request);
        // The order of Istio's filters is not sure.
        let manager = chain
            .manager
            .iter()
            .filter(|it| proxy.tables[it.table].shown != Shown::Patches);
        let namespaces = manager
            .flat_map(|it| &it.filters)
            .filter_map(Filter::namespace);
        let unwritten = namespaces
            .filter_map(|it| seen.metadata.remove_entry(it))
            .collect();
        Self {
            proxy,
            chain,
            request,
            seen,
            unwritten,
            way: None,
            cluster: Ok(String::new()),
            halt: None,
            unknown: shows_no_limiter.then(|| {
                Unknown("the files do not show the rate-limit filter; give a dump".into())
            }),
            doubt: None,
            absent_headers: Vec::new(),
            position: 0,
            started: Vec::new(),
            is_refused: false,
        }
    }

    pub(super) fn halted(mut self, halt: Halt) -> Self {
        match halt {
            Halt::Answered(how) => self.halt = Some(how),
            Halt::Unknown(unknown) => self.unknown = Some(unknown),
        }
        self
    }

    pub fn listener(&self) -> &'c str {
        &self.chain.listener
    }

    pub fn virtual_host(&self) -> Option<&'c str> {
        Some(&self.way?.host.name)
    }

    pub fn route(&self) -> Option<(String, &'c Place)> {
        self.way.map(|way| (way.route.label(), &way.route.place))
    }

    pub fn cluster(&self) -> Option<&str> {
        self.cluster.as_deref().ok().filter(|it| !it.is_empty())
    }

    /// Its listener, route and cluster.
    pub fn describe(&self) -> String {
        let mut parts = vec![format!("the listener `{}`", self.listener())];
        parts.extend(self.route().map(|(route, _)| format!("route `{route}`")));
        parts.extend(self.cluster().map(|cluster| format!("cluster `{cluster}`")));
        parts.join(", ")
    }

    pub fn is_via(&self, name: &str) -> bool {
        let cluster = self.way.and_then(|way| way.target).map(|it| &it.cluster);
        self.chain.is_named(name)
            || self.way.is_some_and(|way| way.route.name == name)
            || matches!(cluster, Some(Cluster::Named(own)) if own == name)
    }

    pub(super) fn filters(&self) -> &'c [Filter] {
        self.chain.manager.as_ref().map_or(&[], |it| &it.filters)
    }

    /// Runs filters up to the next one that limits. Each request has a connection of its own.
    pub fn next_call(&mut self) -> Option<Call<'c>> {
        let connection_limiters = &self.chain.connection_limiters;
        while !self.is_refused {
            let position = self.position;
            self.position += 1;
            if let Some((name, limiter)) = connection_limiters.get(position) {
                return Some(self.connection_call(name, limiter));
            }
            let filter = self.filters().get(position - connection_limiters.len())?;
            let way = self.way.filter(|_| self.halt.is_none())?;
            match &filter.kind {
                FilterKind::Limiter(limiter) => return Some(self.start(way, filter, limiter)),
                _ if way.runs(filter) => self.pass(way, filter),
                _ => {}
            }
        }
        None
    }

    /// All its calls, if none is refused.
    pub fn all_calls(&mut self, response: Option<&HttpResponse>) -> Vec<Call<'c>> {
        let mut calls = Vec::from_iter(std::iter::from_fn(|| self.next_call()));
        calls.extend(self.finish(response));
        calls
    }

    /// The first of the other ways that would send something else.
    pub fn first_unlike<'s>(
        &self,
        others: &'s [Self],
        response: Option<&HttpResponse>,
    ) -> Option<&'s Self> {
        // `None` stands for a call that is not known.
        let sent_by = |stream: &Self| {
            let calls = stream.clone().all_calls(response).into_iter();
            let requests = calls.filter_map(|call| call.into_request().transpose());
            Vec::from_iter(requests.map(Result::ok))
        };
        let own = LazyCell::new(|| sent_by(self));
        others.iter().find(|other| sent_by(other) != *own)
    }

    /// The last call was refused, so no later filter runs.
    pub fn refuse(&mut self) {
        self.is_refused = true;
    }

    fn connection_call(&self, name: &'c str, limiter: &'c Limiter) -> Call<'c> {
        let mut connection = self.clone();
        connection.seen = Seen::new(Headers::default(), self.request);
        connection.call(
            name,
            limiter,
            &limiter.domain.name,
            limiter.list.items.iter(),
        )
    }

    fn start(&mut self, way: Way<'c>, filter: &'c Filter, limiter: &'c Limiter) -> Call<'c> {
        let choice = way.choose(filter, limiter);
        let silence = match limiter.only_internal {
            _ if !way.runs(filter) => Some("it is disabled on this route"),
            Some(true) if !self.seen.is_internal => {
                Some("its `request_type` is internal, and this request is external")
            }
            Some(false) if self.seen.is_internal => {
                Some("its `request_type` is external, and this request is internal")
            }
            _ if choice.lists.items().next().is_none() => {
                Some("it has no `rate_limits` on this route")
            }
            _ => None,
        };
        let items = choice
            .lists
            .items()
            .filter(|it| silence.is_none() && !it.is_end_of_stream);
        let mut call = self.call(&filter.name, limiter, &choice.domain.name, items);
        if silence.is_none() {
            self.note_absent_for(choice.lists.items(), limiter.stage);
        }
        call.silence = silence.or(call.silence);
        if call.silence.is_none() {
            self.started.push((filter, limiter, choice));
        }
        call
    }

    fn call(
        &self,
        filter: &'c str,
        limiter: &Limiter,
        domain: &'c str,
        items: impl Iterator<Item = &'c Item>,
    ) -> Call<'c> {
        let enabled = self.proxy.share(&limiter.enabled);
        let doubt = if limiter.is_conditional {
            Some(format!("a matcher may skip `{filter}`"))
        } else {
            (enabled < 1.0).then(|| format!("`{filter}` runs for {}% of requests", enabled * 100.0))
        };
        let items = items.filter(|_| enabled > 0.0);
        Call {
            filter,
            domain,
            is_end_of_stream: !matches!(self.seen.response, Response::NotYet),
            silence: (enabled == 0.0).then_some("`filter_enabled`, or the runtime, turns it off"),
            items: items
                .map(|item| (&item.place, self.run(item, limiter.stage)))
                .collect(),
            doubt: doubt.map(Unknown),
            enforced: self.proxy.share(&limiter.enforced),
        }
    }

    /// Runs a filter that makes no call.
    fn pass(&mut self, way: Way<'c>, filter: &'c Filter) {
        let copied = [Side::Request, Side::Response].map(|side| way.copies(filter, side));
        self.note_absent(copied.into_iter().flatten().map(|it| it.header.as_str()));
        let seen = &mut self.seen;
        match &filter.kind {
            FilterKind::HeaderMutation { .. } => {
                edit_request(way.mutations(filter, Side::Request), seen)
            }
            FilterKind::HeaderToMetadata(_) => {
                let mut headers = std::mem::take(&mut seen.headers);
                copy_headers(way.copies(filter, Side::Request), &mut headers, seen);
                seen.headers = headers;
            }
            FilterKind::SetMetadata(entries) => {
                for (metadata, may_overwrite) in entries {
                    if *may_overwrite || !metadata.keys().any(|it| seen.metadata.contains_key(it)) {
                        merge_metadata(&mut seen.metadata, metadata);
                    }
                }
            }
            FilterKind::Opaque { .. } | FilterKind::Unseen { .. } => {
                let written = match filter.namespace() {
                    Some(own) => self.unwritten.remove_entry(own).into_iter().collect(),
                    None => std::mem::take(&mut self.unwritten),
                };
                merge_metadata(&mut seen.metadata, &written);
                if !self.request.has_all_metadata {
                    seen.unseen_writer = Some(&filter.name);
                }
            }
            FilterKind::Limiter(_)
            | FilterKind::FaultyLimiter
            | FilterKind::Router { .. }
            | FilterKind::Passive => {}
        }
    }

    pub fn has_calls_at_the_end(&self) -> bool {
        let mut items = self.started.iter().flat_map(|(.., it)| it.lists.items());
        items.any(|item| item.is_end_of_stream)
    }

    /// The calls after the response, which is `None` if nobody has said what it is.
    pub fn finish(&mut self, response: Option<&HttpResponse>) -> Vec<Call<'c>> {
        let at_end = |choice: Choice<'c>| choice.lists.items().filter(|it| it.is_end_of_stream);
        self.started
            .retain(|(.., choice)| at_end(*choice).next().is_some());
        let Some(way) = self.way.filter(|_| !self.started.is_empty()) else {
            return Vec::new();
        };
        if !self.is_refused {
            let manager = self.chain.manager.as_ref();
            let keeps_originals = manager.is_some_and(|it| !it.suppresses_envoy_headers());
            edit_request(way.level_edits(Side::Request), &mut self.seen);
            rewrite(&way.route.rewrites, keeps_originals, &mut self.seen);
        }
        self.pass_back(way, response);
        let calls = self.started.iter().map(|(filter, limiter, choice)| {
            self.call(&filter.name, limiter, &choice.domain.name, at_end(*choice))
        });
        calls.collect()
    }

    fn pass_back(&mut self, way: Way<'c>, response: Option<&HttpResponse>) {
        let filters = self.filters().iter().rev().filter(|it| way.runs(it));
        let seen = &mut self.seen;
        let mut headers = Headers::of(response.map_or(&[], |it| &it.headers));
        if let Some(&HttpResponse { status, .. }) = response {
            headers.set(":status", Ok(status.to_string()));
            seen.response = Response::Came {
                status,
                headers: Headers::default(),
            };
        } else {
            seen.response = Response::Unstated;
            for rule in filters
                .clone()
                .flat_map(|it| way.copies(it, Side::Response))
            {
                headers.set(&rule.header, Err(Unknown::response()));
            }
        }
        edit_response(way.edits(Side::Response), &mut headers, seen);
        for filter in filters {
            edit_response(way.mutations(filter, Side::Response), &mut headers, seen);
            copy_headers(way.copies(filter, Side::Response), &mut headers, seen);
        }
        if let (Some(response), Response::Came { headers: last, .. }) =
            (response, &mut seen.response)
        {
            *last = headers;
            merge_metadata(&mut seen.metadata, &response.metadata);
        }
    }
}
