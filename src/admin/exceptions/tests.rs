//! Exceptions and `resizable`, on a fake clock and the memory store.

use std::{sync::Arc, time::Duration};

use crate::{
    Descriptor, Limiter, Request, Rules, Unit,
    admin::*,
    limiter::exceptions::*,
    model::{Override, SECOND},
    testing::FakeClock,
};

const TWO_A_DAY: &str = "rate_limit: {unit: day, requests_per_unit: 2}";

struct Bench {
    clock: FakeClock,
    limiter: Arc<Limiter>,
    registry: Arc<Registry>,
}

/// `rule` has the fields of a rule for `user`, and may go on to further rules.
fn rules(rule: &str, keys: &str) -> Rules {
    let yaml = format!("{{domain: d, keys: {{{keys}}}, descriptors: [{{key: user, {rule}}}]}}");
    Rules::from_yaml(&yaml).unwrap()
}

fn request(descriptors: &str) -> Request {
    Request::new("d", descriptors.split(' ').map(|it| it.parse().unwrap()))
}

fn with_limit(descriptor: &str, requests: u32, unit: Unit) -> Request {
    let mut request = request(descriptor);
    request.descriptors[0].limit = Some(Override {
        requests,
        unit: Some(unit),
        multiplier: None,
    });
    request
}

fn order(sizes: &str) -> Order {
    let sizes = sizes.split_whitespace().map(|it| it.parse().unwrap());
    Order {
        sizes: sizes.collect(),
        ..Order::default()
    }
}

impl Bench {
    fn new(rule: &str, keys: &str) -> Self {
        let clock = FakeClock::new();
        let builder = Limiter::builder(rules(rule, keys)).with_clock(clock.clock());
        let limiter = Arc::new(builder.local_cache(1 << 16).stop_increment(true).build());
        let registry = Registry::new(limiter.clone(), Storage::Memory);
        Self {
            clock,
            limiter,
            registry,
        }
    }

    /// No sizes make the client exempt.
    async fn set(&self, descriptor: &str, sizes: &str) -> Listed {
        let set = self.registry.set(&request(descriptor), &order(sizes)).await;
        set.unwrap().remove(0).exception
    }

    async fn refusal(&self, descriptor: &str, sizes: &str) -> String {
        let set = self.registry.set(&request(descriptor), &order(sizes)).await;
        set.unwrap_err().to_string()
    }

    async fn list(&self) -> Vec<Listed> {
        self.registry.list().await.unwrap().exceptions
    }

    /// How many of 50 calls pass before the first refusal.
    async fn room_for(&self, request: &Request) -> usize {
        for count in 0..50 {
            if self.limiter.decide(request).await.unwrap().is_over_limit() {
                return count;
            }
        }
        50
    }

    async fn room(&self, descriptors: &str) -> usize {
        self.room_for(&request(descriptors)).await
    }
}

#[tokio::test]
async fn the_count_and_the_algorithm_are_kept() {
    for (fields, left) in [
        ("algorithm: fixed_window", 7),
        ("charge: admitted", 8),
        ("algorithm: sliding_log", 8),
        ("algorithm: sliding_window", 8),
        ("algorithm: gcra", 8),
    ] {
        let rule = format!("rate_limit: {{unit: day, requests_per_unit: 2, {fields}}}");
        let bench = Bench::new(&rule, "");
        assert_eq!(bench.room("user=a").await, 2);
        bench.set("user=a", "10").await;
        assert_eq!(bench.room("user=a").await, left, "{fields}");
        assert_eq!(bench.room("user=b").await, 2);
    }
}

#[tokio::test]
async fn a_burst_scales_and_is_at_least_one() {
    let rule = "rate_limit: {unit: day, requests_per_unit: 100, algorithm: gcra, burst: 4}";
    let bench = Bench::new(rule, "");
    bench.set("user=a", "500").await;
    bench.set("user=b", "3").await;
    assert_eq!(bench.room("user=a").await, 20);
    assert_eq!(bench.room("user=b").await, 1);
}

#[tokio::test]
async fn a_ban_refuses_a_peek_counts_nothing_and_ends_on_time() {
    let bench = Bench::new(TWO_A_DAY, "");
    let ban = Order {
        lifetime: Some(Duration::from_secs(90)),
        ..order("0")
    };
    bench.registry.set(&request("user=a"), &ban).await.unwrap();
    let peek = Request::new("d", [Descriptor::new([("user", "a")]).hits(0)]);
    let decision = bench.limiter.decide(&peek).await.unwrap();
    assert_eq!(decision.retry_after(), Some(Duration::from_secs(90)));
    assert_eq!(bench.room("user=a").await, 0);
    bench.clock.advance(90 * SECOND);
    assert_eq!(bench.room("user=a").await, 2);
    assert!(bench.list().await.is_empty());
}

#[tokio::test]
async fn a_ban_holds_back_the_rest_of_its_request() {
    let bench = Bench::new(&format!("{TWO_A_DAY}}}, {{key: team, {TWO_A_DAY}"), "");
    bench.set("user=a", "0").await;
    assert_eq!(bench.room("user=a team=t").await, 0);
    assert_eq!(bench.room("team=t").await, 2);
}

#[tokio::test]
async fn an_exempt_quota_has_room_and_a_shadow_rule_still_refuses_nothing() {
    let quota = format!("quota_mode: true, {TWO_A_DAY}");
    let rule =
        format!("{quota}}}, {{key: team, {quota}}}, {{key: s, shadow_mode: true, {TWO_A_DAY}");
    let bench = Bench::new(&rule, "");
    bench.set("user=a", "").await;
    bench.set("s=a", "0").await;
    assert_eq!(bench.room("user=a team=t s=a").await, 50);
    bench.registry.remove(&request("user=a")).await.unwrap();
    assert_eq!(bench.room("user=a").await, 2);
}

#[tokio::test]
async fn one_of_several_limits_is_named_by_its_window_or_its_name() {
    let rule = "rate_limits: [{unit: minute, requests_per_unit: 2}, \
        {unit: day, requests_per_unit: 5, name: daily}]";
    let bench = Bench::new(rule, "");
    let refusal = bench.refusal("user=a", "9").await;
    assert!(refusal.ends_with("9/minute or 9/day"), "{refusal}");
    assert!(bench.refusal("user=a", "9/hour").await.contains("no limit"));
    assert!(
        bench
            .refusal("user=a", "9/day 8/daily")
            .await
            .contains("same")
    );
    bench.set("user=a", "9/60seconds").await;
    bench.set("user=b", "9/minute 7/daily").await;
    assert_eq!(bench.room("user=a").await, 5);
    assert_eq!(bench.room("user=b").await, 7);
}

#[tokio::test]
async fn it_beats_a_limit_that_comes_with_the_request() {
    let bench = Bench::new(TWO_A_DAY, "");
    bench.set("user=a", "7").await;
    let sent = with_limit("user=a", 30, Unit::Hour);
    assert_eq!(bench.room_for(&sent).await, 7);

    assert!(bench.refusal("app=x", "4").await.contains("has no limit"));
    let ruleless = Order {
        without_rule: true,
        ..order("4")
    };
    let app = request("app=x");
    bench.registry.set(&app, &ruleless).await.unwrap();
    let sent = with_limit("app=x", 30, Unit::Hour);
    assert_eq!(bench.room_for(&sent).await, 4);
    assert_eq!(bench.room("app=x").await, 50);
}

#[tokio::test]
async fn an_unlimited_rule_takes_a_ban_or_a_size_with_a_window() {
    let bench = Bench::new("rate_limit: {unlimited: true}", "");
    assert!(bench.refusal("user=a", "3").await.contains("3/minute"));
    bench.set("user=a", "3/day").await;
    bench.set("user=b", "0").await;
    assert_eq!(bench.room("user=a").await, 3);
    assert_eq!(bench.room("user=b").await, 0);
}

#[tokio::test]
async fn it_names_the_client_that_the_counter_names() {
    for (options, set, same, shown) in [
        (
            "ipv6_prefix: 64",
            "2001:db8::1",
            "2001:DB8::2",
            "2001:db8::/64",
        ),
        ("lowercase: true", "Ann", "ANN", "ann"),
        ("secret: true, lowercase: true", "Ann", "ANN", "sha256:"),
    ] {
        let bench = Bench::new(TWO_A_DAY, &format!("user: {{{options}}}"));
        bench.set(&format!("user={same}"), "9").await;
        let listed = bench.set(&format!("user={set}"), "5").await;
        assert!(listed.descriptor.contains(shown), "{listed:?}");
        assert_eq!(bench.list().await.len(), 1);
        assert_eq!(bench.room(&format!("user={same}")).await, 5);
        let removal = request(&listed.descriptor);
        bench.registry.remove(&removal).await.unwrap();
        assert!(bench.list().await.is_empty());
    }
}

#[tokio::test]
async fn a_shared_counter_has_one_exception() {
    let pattern = format!("value: 'x.*', match: regex, {TWO_A_DAY}");
    let bench = Bench::new(&pattern, "");
    bench.set("user=x1", "9").await;
    let shared = rules(&format!("share_threshold: true, {pattern}"), "");
    bench.limiter.set_rules(shared);
    assert!(bench.list().await[0].problem.is_some());
    assert_eq!(bench.room("user=x1").await, 2);

    let listed = bench.set("user=x2", "9").await;
    assert!(listed.shared);
    assert_eq!(bench.room("user=x3").await, 6);
    let removal = request(&listed.descriptor);
    bench.registry.remove(&removal).await.unwrap();
}

#[tokio::test]
async fn it_follows_a_reload_but_keeps_its_window() {
    let bench = Bench::new(TWO_A_DAY, "");
    bench.set("user=Ann", "5").await;
    let hidden = rules(TWO_A_DAY, "user: {lowercase: true, secret: true}");
    bench.limiter.set_rules(hidden);
    assert_eq!(bench.room("user=ann").await, 5);
    assert!(bench.list().await[0].descriptor.contains("sha256:"));

    let hourly = rules("rate_limit: {unit: hour, requests_per_unit: 2}", "");
    bench.limiter.set_rules(hourly);
    assert_eq!(bench.room("user=Ann").await, 2);
    assert!(bench.list().await[0].problem.is_some());
}

#[tokio::test]
async fn they_are_bounded_and_an_expired_one_makes_room() {
    let bench = Bench::new(TWO_A_DAY, "");
    let all: Vec<_> = (0..10_000).map(|it| format!("user={it}")).collect();
    let brief = Order {
        lifetime: Some(Duration::from_secs(1)),
        ..order("5")
    };
    let all = request(&all.join(" "));
    bench.registry.set(&all, &brief).await.unwrap();
    assert!(bench.refusal("user=a", "5").await.contains("room"));
    bench.clock.advance(SECOND);
    bench.set("user=a", "5").await;
    let long = format!("user={}", "x".repeat(2_000));
    assert!(bench.refusal(&long, "5").await.contains("length limit"));
}

#[tokio::test]
async fn a_resizable_rule_takes_only_the_size_of_a_limit_with_its_window() {
    let limit = "unit: day, requests_per_unit: 10, algorithm: gcra, burst: 2";
    for rule in [
        format!("resizable: true, rate_limit: {{{limit}}}"),
        format!("rate_limit: {{{limit}, resizable: true}}"),
    ] {
        let bench = Bench::new(&rule, "");
        assert_eq!(bench.room("user=a").await, 2);
        let daily = with_limit("user=a", 30, Unit::Day);
        assert_eq!(bench.room_for(&daily).await, 4);
        let hourly = with_limit("user=a", 30, Unit::Hour);
        assert_eq!(bench.room_for(&hourly).await, 30);
        bench.set("user=a", "50").await;
        assert_eq!(bench.room_for(&daily).await, 4);
    }
}

#[tokio::test]
async fn places_in_flight_can_be_resized_and_an_exempt_client_still_releases() {
    let rule = "lease_key: request, rate_limits: \
        [{in_flight: 1}, {unit: second, requests_per_unit: 100}]";
    let bench = Bench::new(rule, "");
    let take = async |name: &str| {
        let take = request(&format!("user=a,request={name}"));
        !bench.limiter.decide(&take).await.unwrap().is_over_limit()
    };
    assert!(bench.refusal("user=a", "2").await.contains("2/in_flight"));
    bench.set("user=a", "200/second").await;
    assert_eq!([take("1").await, take("2").await], [true, false]);
    bench.set("user=a", "2/in_flight").await;
    assert_eq!([take("3").await, take("4").await], [true, false]);

    bench.set("user=a", "").await;
    assert!(take("5").await);
    let first: Descriptor = "user=a,request=1".parse().unwrap();
    let release = Request::new("d", [first.refund(1)]);
    bench.limiter.decide(&release).await.unwrap();
    bench.set("user=a", "0").await;
    assert!(!take("6").await);
    bench.set("user=a", "2/in_flight").await;
    assert_eq!([take("7").await, take("8").await], [true, false]);
}

#[tokio::test]
async fn a_block_outlasts_a_raise_but_not_an_exemption() {
    let rule =
        "rate_limit: {unit: day, requests_per_unit: 2, time_zone: Asia/Tokyo, block_for: 1m}";
    let bench = Bench::new(rule, "");
    assert_eq!(bench.room("user=a").await, 2);
    bench.set("user=a", "").await;
    assert_eq!(bench.room("user=a").await, 50);
    bench.set("user=a", "10").await;
    assert_eq!(bench.room("user=a").await, 0);
    bench.clock.advance(61 * SECOND);
    assert_eq!(bench.room("user=a").await, 7);
}

#[test]
fn the_stored_form_stays_readable() {
    let stored = concat!(
        r#"{"domain":"d","entries":[["user","a"]],"sizes":["5/day","0/10seconds"],"#,
        r#""shared":false,"note":null,"set_at":1,"expires_at":2}"#,
    );
    let exception: Exception = serde_json::from_str(stored).unwrap();
    assert_eq!(serde_json::to_string(&exception).unwrap(), stored);
}

#[tokio::test]
async fn a_secret_is_followed_to_whichever_rule_takes_it() {
    let beside = |value: &str| format!("{TWO_A_DAY}}}, {{key: user, value: '{value}', {TWO_A_DAY}");
    let secret = "user: {secret: true}";
    for edited in ["live*", "test-*", "live-a", "test-a"] {
        let bench = Bench::new(&beside("live-*"), secret);
        bench.set("user=live-a", "0").await;
        bench.set("user=test-a", "5").await;
        bench.limiter.set_rules(rules(&beside(edited), secret));
        assert_eq!(bench.room("user=live-a").await, 0, "{edited}");
        assert_eq!(bench.room("user=test-a").await, 5, "{edited}");
        assert_eq!(bench.room("user=live-b").await, 2, "{edited}");
        assert!(bench.list().await.iter().all(|it| it.problem.is_none()));

        bench.set("user=test-a", "6").await;
        bench
            .registry
            .remove(&request("user=live-a"))
            .await
            .unwrap();
        assert_eq!(bench.list().await.len(), 1, "{edited}");
    }
}

#[tokio::test]
async fn a_hash_that_an_edit_may_have_outdated_is_a_problem() {
    let range = |range: &str| format!("value: {range}, match: cidr, {TWO_A_DAY}");
    let prefix = "secret: true, ipv4_prefix: 24";
    for (options, edited) in [
        ("secret: true, ipv4_prefix: 16", "10.0.0.0/8"),
        ("ipv4_prefix: 24", "10.0.0.0/8"),
        (prefix, "10.0.0.0/9"),
    ] {
        let bench = Bench::new(&range("10.0.0.0/8"), &format!("user: {{{prefix}}}"));
        assert!(bench.set("user=10.1.1.1", "0").await.problem.is_none());
        let keys = format!("user: {{{options}}}");
        bench.limiter.set_rules(rules(&range(edited), &keys));
        let listed = bench.list().await.remove(0);
        assert!(listed.problem.unwrap().contains("set it again"));
        let removal = request(&listed.descriptor);
        bench.registry.remove(&removal).await.unwrap();
    }
}

#[tokio::test]
async fn a_shared_secret_is_listed_by_a_name_that_the_commands_take() {
    let rule = format!("value: 10.0.0.0/8, match: cidr, share_threshold: true, {TWO_A_DAY}");
    let bench = Bench::new(&rule, "user: {secret: true}");
    let listed = bench.set("user=10.1.1.1", "9").await;
    bench.set(&listed.descriptor, "4").await;
    assert_eq!(bench.room("user=10.2.2.2").await, 4);
    assert_eq!(bench.list().await.len(), 1);
}

#[tokio::test]
async fn a_network_wider_than_its_counters_is_refused() {
    let bench = Bench::new(TWO_A_DAY, "user: {ipv4_prefix: 32, ipv6_prefix: 64}");
    for network in ["user=2001:db8::/48", "user=10.1.2.0/24"] {
        assert!(bench.refusal(network, "0").await.contains("match: cidr"));
    }
    bench.set("user=2001:db8::/64", "0").await;
    assert_eq!(bench.room("user=2001:db8::1").await, 0);
}

#[tokio::test]
async fn a_ban_refuses_the_takes_of_an_unlimited_rule() {
    let bench = Bench::new("lease_key: request, rate_limit: {unlimited: true}", "");
    bench.set("user=a", "0").await;
    assert_eq!(bench.room("user=a,request=1").await, 0);
    assert_eq!(bench.room("user=b,request=1").await, 50);
}

#[tokio::test]
async fn usage_leaves_the_rate_that_a_request_has_set() {
    for (rule, sent) in [(6_000, 6), (6, 24)] {
        let limit = format!("unit: minute, requests_per_unit: {rule}, algorithm: gcra");
        let bench = Bench::new(&format!("resizable: true, rate_limit: {{{limit}}}"), "");
        let call = with_limit("user=a", sent, Unit::Minute);
        assert_eq!(bench.room_for(&call).await, sent as usize);

        let deadline = tokio::time::Instant::now() + Duration::from_secs(1);
        let asked = request("user=a");
        let usage = usage(&bench.limiter, &asked, CounterAction::Read, deadline);
        assert_eq!(usage.await.unwrap()[0].limits[0].used, u64::from(sent));

        bench.clock.advance(30 * SECOND);
        assert_eq!(bench.room_for(&call).await, sent as usize / 2);
    }
}

#[tokio::test]
async fn a_limit_on_an_unlimited_rule_gives_reservations_back() {
    let bench = Bench::new("lease_key: request, rate_limit: {unlimited: true}", "");
    bench.set("user=a", "5/day").await;
    let lease: Descriptor = "user=a,request=1".parse().unwrap();
    for step in [lease.clone().hits(4), lease.refund(1)] {
        bench
            .limiter
            .decide(&Request::new("d", [step]))
            .await
            .unwrap();
    }
    assert_eq!(bench.room("user=a").await, 5);
}

#[tokio::test]
async fn a_secret_is_followed_beside_a_network_or_a_path() {
    let keys = "user: {secret: true}, ip: {ipv6_prefix: 64}";
    let below = format!(
        "descriptors: [{{key: ip, {TWO_A_DAY}}}, {{key: path, value: /a, {TWO_A_DAY}}}, \
         {{key: path, value: '/{{page}}', match: path, {TWO_A_DAY}}}]"
    );
    let under = |pattern: &str| format!("{below}}}, {{key: user, value: '{pattern}', {below}");
    for (before, after) in [("x-*", "sk-*"), ("sk-*", "sk*"), ("sk-*", "x-*")] {
        let bench = Bench::new(&under(before), keys);
        bench.set("user=sk-1,ip=2001:db8::1", "0").await;
        bench.set("user=sk-1,path=/a", "0").await;
        bench.limiter.set_rules(rules(&under(after), keys));
        assert_eq!(bench.room("user=sk-1,ip=2001:db8::2").await, 0);
        assert_eq!(bench.room("user=sk-1,ip=2001:db9::2").await, 2);
        assert_eq!(bench.room("user=sk-1,path=/a").await, 0);
        assert_eq!(bench.room("user=sk-1,path=/a?b").await, 2);

        bench.set("user=sk-1,ip=2001:db8::3", "").await;
        assert_eq!(bench.list().await.len(), 2);
    }
}

#[tokio::test]
async fn a_secret_that_has_come_to_share_a_counter_can_be_removed() {
    let secret = "user: {secret: true}";
    let bench = Bench::new(TWO_A_DAY, secret);
    bench.set("user=sk-1", "9").await;
    let shared = format!("value: 'sk-*', share_threshold: true, {TWO_A_DAY}");
    bench.limiter.set_rules(rules(&shared, secret));
    assert_eq!(bench.room("user=sk-1").await, 2);
    bench.registry.remove(&request("user=sk-1")).await.unwrap();
}

#[tokio::test]
async fn usage_leaves_the_rate_of_a_client_that_is_exempt() {
    let rule = "rate_limit: {unit: minute, requests_per_unit: 2, algorithm: gcra}";
    let bench = Bench::new(rule, "");
    bench.set("user=a", "20").await;
    assert_eq!(bench.room("user=a").await, 20);
    bench.set("user=a", "").await;

    let deadline = tokio::time::Instant::now() + Duration::from_secs(1);
    let asked = request("user=a");
    let usage = usage(&bench.limiter, &asked, CounterAction::Read, deadline);
    usage.await.unwrap();

    bench.clock.advance(30 * SECOND);
    bench.set("user=a", "20").await;
    assert_eq!(bench.room("user=a").await, 10);
}

#[tokio::test]
async fn an_edit_that_may_change_whom_it_covers_is_a_problem_until_it_is_set_again() {
    let shared = |pattern| format!("value: '{pattern}', share_threshold: true, {TWO_A_DAY}");
    let (narrow, wide) = (shared("a-*"), shared("a*"));
    let apart = format!("value: 'a-*', {TWO_A_DAY}");
    let shadow = format!("shadow_mode: true, {TWO_A_DAY}");
    let prefix = |length| format!("user: {{ipv6_prefix: {length}}}");
    let plain = (TWO_A_DAY, "");
    for (before, client, after, problem) in [
        (
            (TWO_A_DAY, &*prefix(48)),
            "2001:db8:1::5",
            (TWO_A_DAY, &*prefix(64)),
            "its /48 network",
        ),
        (
            (TWO_A_DAY, &*prefix(64)),
            "2001:db8:1::/64",
            (TWO_A_DAY, &*prefix(48)),
            "its /48 network",
        ),
        (
            (TWO_A_DAY, &*prefix(64)),
            "2001:db8:1::5",
            plain,
            "its very text",
        ),
        (
            plain,
            "ann",
            (TWO_A_DAY, "user: {lowercase: true}"),
            "`lowercase`",
        ),
        ((&narrow, ""), "a-1", (&wide, ""), "another pattern"),
        ((&narrow, ""), "a-1", (&apart, ""), "now for one client"),
        (plain, "ann", (&shadow, ""), "`shadow_mode`"),
    ] {
        let (bench, client) = (Bench::new(before.0, before.1), format!("user={client}"));
        assert_eq!(bench.set(&client, "0").await.problem, None);
        bench.limiter.set_rules(rules(after.0, after.1));
        let found = bench.list().await.remove(0).problem.unwrap();
        assert!(found.contains(problem), "{found}");
        bench.set(&client, "0").await;
        assert!(matches!(&bench.list().await[..], [only] if only.problem.is_none()));
    }
}

#[tokio::test]
async fn an_edit_that_ends_it_is_a_problem_and_one_that_leaves_it_alone_is_none() {
    let beside =
        format!("rate_limit: {{unit: day, requests_per_unit: 7}}}}, {{key: b, {TWO_A_DAY}");
    for (edited, keys, problem) in [
        (
            &*format!("value: other, {TWO_A_DAY}"),
            "",
            Some("reaches no rule"),
        ),
        (
            TWO_A_DAY,
            "user: {ipv4_prefix: 32}",
            Some("a counter for each /32"),
        ),
        (TWO_A_DAY, "user: {ipv4_prefix: 24, ipv6_prefix: 64}", None),
        (TWO_A_DAY, "user: {ipv4_prefix: 24, secret: true}", None),
        (&beside, "user: {ipv4_prefix: 24}", None),
    ] {
        let bench = Bench::new(TWO_A_DAY, "user: {ipv4_prefix: 24}");
        bench.set("user=10.1.2.0/24", "0").await;
        bench.limiter.set_rules(rules(edited, keys));
        match (bench.list().await.remove(0).problem, problem) {
            (Some(found), Some(problem)) => assert!(found.contains(problem), "{found}"),
            (found, problem) => assert_eq!(found.as_deref(), problem),
        }
    }
}

#[tokio::test]
async fn those_of_version_2_are_watched_from_when_they_are_read() {
    let bench = Bench::new(TWO_A_DAY, "");
    let stored = |(user, set_at): (&str, u64)| {
        let entries = vec![("user".into(), user.into())];
        let exception = Exception {
            domain: "d".into(),
            entries,
            set_at,
            ..Exception::default()
        };
        (user.into(), Arc::new(exception))
    };
    bench
        .limiter
        .set_exceptions([("Ann", 1), ("ann", 2)].map(stored).into_iter().collect());
    assert!(bench.list().await.iter().all(|it| it.problem.is_none()));

    bench
        .limiter
        .set_rules(rules(TWO_A_DAY, "user: {lowercase: true}"));
    let mut problems = Vec::from_iter(bench.list().await.into_iter().flat_map(|it| it.problem));
    problems.sort();
    assert!(problems[0].contains("`lowercase`") && problems[1].contains("a newer exception"));
}

/// Each route has the given rules, as Envoy Gateway names them.
fn gateway_rules(routes: &[&str], sizes: &[u64]) -> Rules {
    let rule = |(number, size)| {
        format!(
            "{{key: rule-{number}-match-0, rate_limit: {{unit: day, requests_per_unit: {size}}}}}"
        )
    };
    let below = Vec::from_iter(sizes.iter().enumerate().map(rule)).join(", ");
    let route = |name: &&str| format!("{{key: {name}, value: {name}, descriptors: [{below}]}}");
    let routes = Vec::from_iter(routes.iter().map(route)).join(", ");
    Rules::from_yaml(&format!("{{domain: d, descriptors: [{routes}]}}")).unwrap()
}

#[tokio::test]
async fn renumbering_leaves_it_in_force_with_a_problem() {
    const OWN: &str = "shop/api/rule/0/match/0/example_com";
    let client = format!("{OWN}={OWN},rule-0-match-0=k");
    for (routes, sizes, is_in_doubt) in [
        (&[OWN][..], &[3, 3, 5][..], true),
        (&[OWN], &[5, 3], true),
        (&[OWN, "shop/api/rule/1/match/0/example_com"], &[3, 5], true),
        (&[OWN, "shop/api/rule/0/match/1/example_com"], &[3, 5], true),
        (
            &["shop/api/rule/0/match/0/example_org", OWN],
            &[3, 5],
            false,
        ),
        (
            &["shop/web/rule/1/match/0/example_com", OWN],
            &[3, 5],
            false,
        ),
    ] {
        let bench = Bench::new(TWO_A_DAY, "");
        bench.limiter.set_rules(gateway_rules(&[OWN], &[3, 5]));
        bench.set(&client, "0").await;
        bench.limiter.set_rules(gateway_rules(routes, sizes));
        assert_eq!(bench.room(&client).await, 0);
        assert_eq!(
            bench.list().await[0].problem.is_some(),
            is_in_doubt,
            "{routes:?} {sizes:?}"
        );
        assert_eq!(bench.set(&client, "0").await.problem, None);
    }
}

/// A later version must find the same origin under the same rules, or all would be in doubt.
#[test]
fn an_origin_is_pinned() {
    let route = "shop/api/rule/0/match/0/example_com";
    let numbered = gateway_rules(&[route], &[3, 5]);
    let grouped = rules(
        &format!("shadow_mode: true, {TWO_A_DAY}"),
        "user: {ipv4_prefix: 24, lowercase: true}",
    );
    for (rules, client, stored) in [
        (
            numbered,
            &*format!("{route}={route},rule-0-match-0=k"),
            r#"{"has_rule":true,"numbering":3017967192}"#,
        ),
        (
            grouped,
            "user=10.1.2.3",
            r#"{"has_rule":true,"shadow_mode":true,"grouping":[{"prefix":24,"lowercase":true}]}"#,
        ),
    ] {
        let resolved = order("0").resolve(&rules, "d", &client.parse().unwrap(), 0);
        let origin = &resolved.unwrap().exception.origin;
        assert_eq!(serde_json::to_string(origin).unwrap(), stored);
    }
}

#[tokio::test]
async fn setting_one_says_what_it_replaces_and_whether_the_client_is_still_refused() {
    let bench = Bench::new(TWO_A_DAY, "");
    let spend = Request::new("d", [Descriptor::new([("user", "a")]).hits(13)]);
    bench.limiter.decide(&spend).await.unwrap();
    bench.set("user=a", "500").await;
    let timed = Order {
        lifetime: Some(Duration::from_secs(60)),
        ..order("8")
    };
    let mut granted = bench
        .registry
        .set(&request("user=a"), &timed)
        .await
        .unwrap();
    add_counts(&bench.limiter, &request("user=a"), &mut granted).await;
    assert_eq!(
        (&*granted[0].replaced[0].limit, granted[0].limits[0].used),
        ("500/day", 13)
    );
    let warnings = &granted[0].warnings;
    assert!(warnings[0].contains("not the 500/day") && warnings[1].contains("13 are counted"));
}

#[tokio::test]
async fn a_value_that_looks_like_a_pattern_is_a_warning_unless_it_names_a_counter() {
    let shared = format!("value: 'team-*', share_threshold: true, {TWO_A_DAY}");
    for (rule, keys, value, is_warned) in [
        (TWO_A_DAY, "", "team-*", true),
        (TWO_A_DAY, "user: {secret: true}", "team-*", true),
        (TWO_A_DAY, "", "10.1.0.0/16", true),
        (TWO_A_DAY, "", "/orders/{id}", true),
        (TWO_A_DAY, "", "^bot-.*", true),
        (TWO_A_DAY, "user: {ipv4_prefix: 16}", "10.1.0.0/16", false),
        (&shared, "", "team-*", false),
        (TWO_A_DAY, "", "ann@example.com", false),
    ] {
        let (bench, client) = (Bench::new(rule, keys), request(&format!("user={value}")));
        let warnings = bench
            .registry
            .set(&client, &order("0"))
            .await
            .unwrap()
            .remove(0)
            .warnings;
        assert_eq!(warnings.len(), usize::from(is_warned), "{value}");
        let deadline = tokio::time::Instant::now() + Duration::from_secs(1);
        let usages = usage(&bench.limiter, &client, CounterAction::Read, deadline).await;
        assert_eq!(usages.unwrap()[0].warnings, warnings);
    }
}

#[test]
fn a_size_with_a_sign_is_refused_with_the_reason() {
    for size in ["+10000/month", "+5", "-5", " +5"] {
        let error = size.parse::<Size>().unwrap_err().to_string();
        assert!(error.contains("write the new total"), "{error}");
    }
}
