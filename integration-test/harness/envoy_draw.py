"""Seeded configurations of Envoy, and requests for them."""

import base64
import json
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from harness import envoy_parts as parts
from harness.envoy import typed
from harness.envoy_parts import EXTENSIONS, FILTER, message
from harness.web import Json

T = TypeVar("T")

FORMATS_VALUES = "envoy.reloadable_features.enable_formatter_for_ratelimit_action_descriptor_value"
CLUSTERS = ("a", "b")
HEADERS = ("x-user", "x-plan", "x-cost", "user-agent", "x_old")
READ_HEADERS = (*HEADERS, "X-User", ":path", ":method", ":authority", "host", "x-request-id", "x-forwarded-proto")
GUARDED = ("x-forwarded-client-cert", "x-forwarded-port", "x-envoy-original-path", "x-envoy-downstream-service-cluster")
EDITED = (":path", ":authority", "x-user", "x-plan", "x-cost", "x-envoy-original-path", "x-envoy-original-host")
CONNECTIONS = ("Upgrade", "keep-alive, upgrade", "keep-alive", "X-User", "x-plan, upgrade", "x-forwarded-for")
VALUES = ("alice", "Bob", "paid", "7", "2.9", "-1", "", "a,b", "1000000001")
HOSTS = ("shop.example", "SHOP.example", "shop.example:8443", "a.shop.example", "shop.example.", "shop.test", "other")
PATHS = (
    "/",
    "/api",
    "/api/",
    "/api/v1/orders",
    "/apix",
    "/API/v1",
    "/orders/1",
    "/orders/1/pay",
    "/login",
    "/login;x=1",
    "//api//v1",
    "/x/../api/./v1",
    "/%61pi/v%31",
    "/api%2Fv1",
    "/api%5cv1",
    "/api\\v1",
    "/a%20b/%2e%2e/login",
    "/a|b{c}",
    "/api/..",
    "/api;v=2/v1",
    "/x/..;/api",
    "/api/%c3%a9",
)
QUERIES = ("", "", "?q=1", "?q=a%20b+c&plan=paid", "?q=&q=2", "?q", "?plan=Paid&x=/../", "?%71=3", "?plan=p%61id")
FORWARDED = ("198.51.100.7", "10.1.2.3", "203.0.113.9, 10.1.2.3", "2001:DB8:0::1", "nonsense", "10.0.0.1,x, 10.1.2.3")
CEL = (
    "request.url_path",
    "request.method + ' ' + request.host",
    "request.headers['x-user']",
    "1+1",
    "request.query",
    "'x-plan' in request.headers ? request.headers['x-plan'] : 'free'",
    "size(request.path) > 6",
    "response.code",
    "request.path.startsWith('/api') || request.headers['x-user'] == 'alice'",
    "int(request.headers['x-cost']) * 2",
    "request.method in ['POST', 'PUT']",
    "response.headers['x-tokens']",
    "request.useragent",
    "request.scheme",
)
FORMATS = (
    "plain",
    "%UNIQUE_ID%",
    "100%%",
    "%REQ(x-user)%",
    "u-%REQ(x-user?x-plan):3%",
    "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
    "%DYNAMIC_METADATA(copied:user)%",
    "%CEL(request.method)%",
    "%RESP(x-tokens)%",
    "%RESPONSE_CODE%",
)
ADDENDS = (
    "%REQ(x-cost)%",
    "%RESP(x-tokens)%",
    "%RESPONSE_CODE%",
    "%CEL(response.code == 401 ? 1 : 0)%",
    "%DYNAMIC_METADATA(copied:tokens)%",
    "%DYNAMIC_METADATA(copied:cost)%",
    "%CEL(response.headers['x-tokens'])%",
)
METADATA = (("copied", "user"), ("copied", "cost"), ("fixed", "tier"), ("fixed", "deep", "name"), ("fixed", "number"))
FIXED = {
    "tier": "gold",
    "deep": {"name": "x"},
    "number": 3,
    "limit": {"requests_per_unit": 5, "unit": "HOUR"},
    "lower": {"requests_per_unit": 5, "unit": "hour"},
    "week": {"requests_per_unit": 5, "unit": "WEEK"},
}


@dataclass(frozen=True)
class Request:
    method: str
    host: str
    path: str
    headers: list[tuple[str, str]]
    peer: str


def token(claims: Json) -> str:
    encoded = [base64.urlsafe_b64encode(json.dumps(each).encode()).rstrip(b"=") for each in ({"alg": "HS256"}, claims)]
    return b".".join([*encoded, b"c2lnbmF0dXJl"]).decode()


def cidr(text: str) -> Json:
    address, length = text.split("/")
    return {"address_prefix": address, "prefix_len": int(length)}


class Draw:
    """`is_newest` allows what only Envoy 1.40 has."""

    def __init__(self, seed: int, is_newest: bool) -> None:
        self._random = random.Random(seed)
        self._is_newest = is_newest
        self._names = [FILTER, "second"][: self._random.choice([1, 1, 2])]

    def _one(self, *choices: T) -> T:
        return self._random.choice(choices)

    def _some(self, draw: Callable[[], T], least: int, most: int) -> list[T]:
        return [draw() for _ in range(self._random.randint(least, most))]

    def _maybe(self, chance: float, /, **fields: object) -> Json:
        """Each field, by that chance."""
        return {name: value for name, value in fields.items() if self._random.random() < chance}

    def _text_matcher(self) -> Json:
        if self._random.random() < 0.2:
            return {"safe_regex": {"regex": self._one("a.*", r"\d+", "[pP]aid", "/api")}}
        kind = self._one("exact", "prefix", "suffix", "contains")
        return {kind: self._one("alice", "paid", "b", "/api", "POST", "1"), **self._maybe(0.3, ignore_case=True)}

    def _header_matcher(self) -> Json:
        test: Json = self._one(
            {"string_match": self._text_matcher()},
            {"string_match": self._text_matcher()},
            {"present_match": self._one(True, False)},
            {"range_match": {"start": 0, "end": 8}},
            {},
        )
        options = self._maybe(0.25, invert_match=True, treat_missing_header_as_empty=True)
        return {"name": self._one(*HEADERS, ":method", ":path"), **test, **options}

    def _parameter_matcher(self) -> Json:
        test: Json = self._one({"string_match": self._text_matcher()}, {"present_match": self._one(True, False)}, {})
        return {"name": self._one("q", "plan"), **test}

    def _action(self) -> Json:
        key = self._one("k", "user", "plan")
        stated = {"descriptor_value": self._one(*FORMATS), **self._maybe(0.4, descriptor_key=key, default_value="none")}
        expecting = stated | self._maybe(0.4, expect_match=self._one(True, False))
        skip = self._maybe(0.5, skip_if_absent=True)
        ranges = {
            "ranges": [cidr(self._one("127.0.0.0/8", "10.0.0.0/8", "::/0"))],
            **self._maybe(0.4, invert_match=True),
        }
        source = self._maybe(0.4, source=self._one("DYNAMIC", "ROUTE_ENTRY", "CLUSTER_ENTRY"), default_value="none")
        masks = self._maybe(0.7, v4_prefix_mask_len=self._one(0, 8, 24), v6_prefix_mask_len=self._one(0, 48))
        matcher = "envoy.type.matcher.v3"
        actions: list[Json] = [
            {"source_cluster": {}},
            {"destination_cluster": {}},
            parts.ADDRESS,
            parts.header(self._one(*READ_HEADERS), key, **skip),
            parts.header(self._one(*HEADERS, "x-forwarded-for", "x-envoy-external-address"), key, **skip),
            {"query_parameters": {"query_parameter_name": self._one("q", "plan"), "descriptor_key": key, **skip}},
            {"masked_remote_address": masks},
            {"remote_address_match": stated | {"address_matcher": ranges}},
            {"generic_key": stated},
            {"header_value_match": expecting | {"headers": self._some(self._header_matcher, 1, 2)}},
            {"query_parameter_value_match": expecting | {"query_parameters": [self._parameter_matcher()]}},
            parts.metadata(key, *self._one(*METADATA), **skip, **source),
            parts.cel(key, self._one(*CEL), **self._maybe(0.4, skip_if_error=True)),
            self._one(
                {"extension": typed(key, f"{matcher}.HttpRequestHeaderMatchInput", header_name=self._one(*HEADERS))},
                {"extension": typed(key, f"{matcher}.HttpRequestQueryParamMatchInput", query_param="q")},
                {"extension": typed(key, f"{matcher}.HttpResponseHeaderMatchInput", header_name="x-tokens")},
                {"extension": typed(key, "envoy.extensions.matching.common_inputs.network.v3.SourceIPInput")},
            ),
        ]
        if self._is_newest:
            carrier: Json = self._one({"header_name": "authorization", "value_prefix": "Bearer "}, {"cookie": "jwt"})
            claim = {"descriptor_key": key, "claim_name": self._one("sub", "org.id", "age", "empty", "nothing")}
            fields = carrier | claim | skip | self._maybe(0.3, default_value="none")
            kind = "envoy.extensions.rate_limit_descriptors.jwt_claim.v3.Descriptor"
            actions.append({"extension": typed("jwt", kind, **fields)})
        return self._one(*actions)

    def _items(self, has_stages: bool) -> list[Json]:
        def draw() -> Json:
            amount: Json = self._one({"number": self._one(0, 5)}, {"format": self._one(*ADDENDS)})
            name = self._one("limit", "lower", "week", "tier")
            limit: Json = self._one(
                {"rate_limit": {"requests_per_unit": 9, "unit": "MINUTE"}},
                {"dynamic_metadata": {"metadata_key": parts.metadata_key("fixed", name)}},
            )
            fields = self._maybe(
                0.25, apply_on_stream_done=True, hits_addend=amount | self._maybe(0.3, is_negative_hits=True)
            )
            fields |= self._maybe(0.15, limit=limit)
            if has_stages:
                fields |= self._maybe(0.15, stage=self._one(0, 1), disable_key=self._one("on", "off"))
            return parts.item(*self._some(self._action, 1, 3), **fields)

        return self._some(draw, 1, 4)

    def _addition(self, name: str) -> Json:
        mode = self._one(
            "APPEND_IF_EXISTS_OR_ADD", "ADD_IF_ABSENT", "OVERWRITE_IF_EXISTS_OR_ADD", "OVERWRITE_IF_EXISTS"
        )
        value = self._one("added", "%REQ(x-cost)%", "3")
        return {
            "header": {"key": name, "value": value},
            "append_action": mode,
            **self._maybe(0.2, keep_empty_value=True),
        }

    def _mutations(self) -> Json:
        def draw() -> Json:
            name = self._one(*HEADERS)
            return self._one({"remove": name}, {"append": self._addition(name)})

        of_response: Json = self._one({"remove": "x-tokens"}, {"append": self._addition("x-tokens")})
        return {"request_mutations": self._some(draw, 1, 2), **self._maybe(0.3, response_mutations=[of_response])}

    def _level(self) -> Json:
        """What a route shares with the levels above and below it."""
        configs: Json = {}
        for name in (*self._names, "misnamed"):
            own = self._maybe(0.4, rate_limits=self._items(False), vh_rate_limits=self._one("INCLUDE", "IGNORE"))
            config = parts.per_route(**own, **self._maybe(0.25, domain="own", override_option="IGNORE_POLICY"))
            forms: list[Json] = [{"disabled": True}, {"config": config}, {"config": {}}]
            wrapped = [parts.filter_config(**fields) for fields in forms]
            configs |= self._maybe(0.22, **{name: self._one(config, config, config, *wrapped)})
        kind = f"{EXTENSIONS}.http.header_mutation.v3.HeaderMutationPerRoute"
        configs |= self._maybe(0.15, mutation=message(kind, mutations=self._mutations()))
        edits = {
            "response_headers_to_remove": ["x-tokens"],
            "response_headers_to_add": [self._addition("x-tokens")],
            "request_headers_to_remove": [self._one(*HEADERS)],
            "request_headers_to_add": [self._addition(self._one(*HEADERS))],
        }
        return {"typed_per_filter_config": configs, **self._maybe(0.2, **edits)}

    def _match(self) -> Json:
        template = typed(
            "template",
            "envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig",
            path_template=self._one("/orders/{id}", "/api/**", "/*/1/{verb=*}"),
        )
        path: Json = self._one(
            {"prefix": self._one("/api", "/api/", "/orders", "/")},
            {"path": self._one("/login", "/api/v1")},
            {"path_separated_prefix": "/api"},
            {"safe_regex": {"regex": r"/orders/\d+"}},
            {"path_match_policy": template},
        )
        cookie = {"name": "plan", "string_match": self._text_matcher(), **self._maybe(0.4, invert_match=True)}
        share = {"default_value": {"numerator": self._one(0, 100)}, "runtime_key": self._one("route", "unset")}
        return (
            path
            | self._maybe(
                0.15,
                case_sensitive=False,
                headers=[self._header_matcher()],
                query_parameters=[self._parameter_matcher()],
            )
            | self._maybe(0.07, cookies=[cookie], runtime_fraction=share)
        )

    def _route(self, match: Json) -> Json:
        route = {
            "match": match,
            **self._level(),
            **self._maybe(0.5, metadata={"filter_metadata": {"fixed": {"tier": "route"}}}),
        }
        if self._random.random() < 0.08:
            return route | self._one({"direct_response": {"status": 204}}, {"redirect": {"path_redirect": "/"}})
        weighted = [{"name": name, "weight": self._one(1, 3), **self._level()} for name in CLUSTERS]
        weighted[0] |= self._maybe(0.2, host_rewrite_literal="of-cluster")
        action: Json = self._one(
            *[{"cluster": name} for name in CLUSTERS * 3],
            {"cluster_header": "x-cluster"},
            {"weighted_clusters": {"clusters": weighted}},
        )
        action |= self._maybe(0.5, rate_limits=self._items(True)) | self._maybe(
            0.15, include_vh_rate_limits=self._one(True, False)
        )
        substitution = {"pattern": {"regex": "^/([a-z]+)"}, "substitution": r"/new/\1"}
        if "path_match_policy" not in match:
            action |= self._one({}, {}, {"prefix_rewrite": "/new"}, {"regex_rewrite": substitution})
        action |= self._one({}, {}, {}, {"host_rewrite_literal": "upstream"}, {"host_rewrite_header": "x-plan"})
        action |= self._maybe(0.2, upgrade_configs=[self._upgrade()])
        return route | {"route": action}

    def _upgrade(self) -> Json:
        return {"upgrade_type": self._one("websocket", "WebSocket", "other"), **self._maybe(0.3, enabled=False)}

    def _table(self) -> Json:
        hosts = []
        for domain in [*self._random.sample(["shop.example", "*.shop.example", "shop.*", "*.example"], 2), "*"]:
            matches = [*self._some(self._match, 0, 3), {"prefix": self._one("/", "/", "/", "/api")}]
            own = self._maybe(0.7, rate_limits=self._items(True)) | self._maybe(
                0.05, require_tls=self._one("ALL", "EXTERNAL_ONLY")
            )
            hosts.append(
                {
                    "name": domain,
                    "domains": [domain],
                    "routes": [self._route(each) for each in matches],
                    **own,
                    **self._level(),
                }
            )
        options = self._maybe(
            0.3,
            ignore_port_in_host_matching=True,
            ignore_path_parameters_in_path_matching=True,
            most_specific_header_mutations_wins=True,
            internal_only_headers=["x-plan"],
        )
        return {"virtual_hosts": hosts, **options, **self._level()}

    def _other_filters(self) -> list[Json]:
        def target(key: str, **fields: object) -> Json:
            return {"metadata_namespace": "copied", "key": key, **fields}

        rewrite = {"pattern": {"regex": "^(.).*"}, "substitution": r"\1"}
        user = {
            "header": "x-user",
            "on_header_present": target("user", **self._maybe(0.3, regex_value_rewrite=rewrite)),
        }
        user |= self._maybe(0.3, on_header_missing=target("user", value="guest"), remove=True)
        cost = {"header": "x-cost", "on_header_present": target("cost", type=self._one("STRING", "NUMBER"))}
        tokens = {"header": "x-tokens", "on_header_present": target("tokens")}
        http = f"{EXTENSIONS}.http"
        filters = [
            typed("copy", f"{http}.header_to_metadata.v3.Config", request_rules=[user, cost], response_rules=[tokens]),
            typed("set", f"{http}.set_metadata.v3.Config", metadata=[{"metadata_namespace": "fixed", "value": FIXED}]),
            typed(
                "mutation",
                f"{http}.header_mutation.v3.HeaderMutation",
                mutations=self._mutations(),
                **self._maybe(0.5, most_specific_header_mutations_wins=True),
            ),
        ]
        return self._random.sample(filters, self._random.randint(0, 3))

    def _limiter(self, name: str) -> Json:
        enabled = {"default_value": {"numerator": self._one(0, 100, 100)}, "runtime_key": self._one("filter", "unset")}
        fields = self._maybe(
            0.15, rate_limits=self._items(False), stage=1, request_type=self._one("internal", "external", "both")
        )
        own = parts.limiter(f"of-{name}", name, **fields, **self._maybe(0.1, filter_enabled=enabled))
        return own | self._maybe(0.1, disabled=True)

    def _arrival(self) -> Json:
        detection = "envoy.extensions.http.original_ip_detection"
        trust: Json = self._one(
            {"xff_num_trusted_hops": self._one(0, 1)},
            {"xff_trusted_cidrs": {"cidrs": [cidr("127.0.0.2/32"), cidr("10.0.0.0/8")]}},
        )
        detectors = [
            typed(
                "header",
                f"{detection}.custom_header.v3.CustomHeaderConfig",
                header_name="x-real-ip",
                **self._maybe(0.5, allow_extension_to_set_address_as_trusted=True),
            ),
            typed(
                "xff",
                f"{detection}.xff.v3.XffConfig",
                **trust,
                **self._maybe(0.5, skip_xff_append=self._one(True, False)),
            ),
        ]
        fields: Json = self._one(
            {
                "use_remote_address": True,
                "xff_num_trusted_hops": self._one(0, 0, 1, 2),
                "skip_xff_append": self._one(True, True, False),
            },
            {"xff_num_trusted_hops": self._one(0, 0, 1)},
            {"original_ip_detection_extensions": self._random.sample(detectors, self._one(1, 2))},
        )
        internal = {"cidr_ranges": [cidr("127.0.0.2/32"), cidr("10.0.0.0/8")]}
        fields |= self._maybe(0.5, normalize_path=True, merge_slashes=True, internal_address_config=internal)
        slashes = self._one("KEEP_UNCHANGED", "REJECT_REQUEST", "UNESCAPE_AND_REDIRECT", "UNESCAPE_AND_FORWARD")
        underscores = {"headers_with_underscores_action": self._one("REJECT_REQUEST", "DROP_HEADER")}
        early = typed(
            "early",
            "envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation",
            mutations=self._mutations()["request_mutations"],
        )
        return fields | self._maybe(
            0.2,
            path_with_escaped_slashes_action=slashes,
            strip_any_host_port=True,
            strip_trailing_host_dot=True,
            append_x_forwarded_port=True,
            common_http_protocol_options=underscores,
            generate_request_id=False,
            preserve_external_request_id=True,
            early_header_mutation_extensions=[early],
        )

    def _router(self) -> Json:
        return parts.router(**self._maybe(0.3, suppress_envoy_headers=True))

    def network_filters(self) -> list[Json]:
        filters = [*self._other_filters(), *map(self._limiter, self._names)]
        if self._random.random() < 0.3:
            self._random.shuffle(filters)
        if self._random.random() < 0.5:
            # It shows what the connection manager has made of every request.
            names = (
                ":path",
                ":authority",
                "x-forwarded-proto",
                "x-forwarded-for",
                "x-envoy-internal",
                "x-plan",
                "upgrade",
                *GUARDED,
            )
            seen = [parts.header(name, name.strip(":"), skip_if_absent=True) for name in names]
            late = [parts.header(name, name, skip_if_absent=True) for name in EDITED]
            items = [parts.item(parts.ADDRESS, *seen), parts.item(*late, apply_on_stream_done=True)]
            filters.insert(0, parts.limiter("witness", "witness", rate_limits=items))
        of_upgrade = [*self._some(lambda: self._limiter(FILTER), 0, 1), self._router()]
        upgrades = self._maybe(0.6, upgrade_configs=[self._upgrade() | self._maybe(0.4, filters=of_upgrade)])
        chain = [parts.manager(filters, self._table(), **self._arrival(), **upgrades, last_filter=self._router())]
        if self._random.random() < 0.15:
            values = (
                "plain",
                "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
                "x%DYNAMIC_METADATA(no:such)%",
                "%REQ(x-user)%",
            )
            entries = self._some(lambda: {"key": "k", "value": self._one(*values)}, 1, 2)
            chain.insert(0, parts.network_limiter("tcp", {"entries": entries, **self._maybe(0.3, hits_addend=5)}))
        return chain

    def bootstrap(self) -> Json:
        """All of it but the listeners and the clusters."""
        values = {
            "envoy.features.enable_all_deprecated_features": True,
            "ratelimit": {"off": {"http_filter_enabled": 0}},
            **self._maybe(0.5, **{FORMATS_VALUES: True}),
            **self._maybe(
                0.3, route=self._one(0, 100), filter={"numerator": self._one(0, 100), "denominator": "HUNDRED"}
            ),
        }
        return {
            "layered_runtime": {"layers": [{"name": "static", "static_layer": values}]},
            **self._maybe(0.7, node={"id": "n", "cluster": "edge"}),
        }

    def request(self) -> Request:
        jwt = token({"sub": "alice", "org": {"id": "acme"}, "age": 30, "empty": ""})
        headers = [
            (name, self._one(*VALUES))
            for name in (*HEADERS[:4], "x-user", "user-agent")
            if self._random.random() < 0.55
        ]
        others = self._maybe(
            0.4,
            **{
                "x-forwarded-for": self._one(*FORWARDED),
                "x-real-ip": self._one(*FORWARDED),
                "x-cluster": self._one("a", "b", "c"),
                "authorization": self._one(f"Bearer {jwt}", jwt, "Bearer x.y.z"),
                "cookie": self._one(f"plan=paid; jwt={jwt}", 'plan="alice"'),
            },
        ) | self._maybe(
            0.12, **{"x-request-id": "own", "x-envoy-internal": "true", "x-forwarded-proto": "https", "x_old": "1"}
        )
        others |= self._maybe(0.1, **dict.fromkeys(GUARDED, "1"))
        if self._random.random() < 0.2:
            others |= self._maybe(
                0.85, connection=self._one(*CONNECTIONS), upgrade=self._one("websocket", "h2c", "Other")
            )
        path = self._one(*PATHS) + self._one(*QUERIES)
        return Request(
            self._one("GET", "GET", "POST"),
            self._one(*HOSTS),
            path,
            [*headers, *others.items()],
            self._one("127.0.0.2", "127.0.0.3"),
        )
