//! `Builder::redis`. The black-box tests of the axum example cover the other topologies, and TLS.

use std::{
    os::unix::net::UnixListener,
    time::{Duration, Instant},
};

use headgate::{Error, FailureMode, Limiter, RedisConfig, RedisConfigError};

use crate::support::{FakeClock, LONGEST_WAIT, Redis, alice, hit, request, rules};

const TEN_AN_HOUR: &str = "unit: hour, requests_per_unit: 10";

fn error_of(config: RedisConfig) -> RedisConfigError {
    let builder = Limiter::builder(rules(TEN_AN_HOUR));
    builder.redis(config).err().unwrap()
}

#[tokio::test]
async fn two_limiters_share_each_algorithm_and_follow_the_test_clock() {
    for algorithm in ["fixed_window", "sliding_log", "sliding_window", "gcra"] {
        let redis = Redis::start(&[]);
        let clock = FakeClock::new();
        let limit = format!("{TEN_AN_HOUR}, algorithm: {algorithm}");
        let first = redis.builder(&limit).clock(clock.reader()).build();
        let second = redis.builder(&limit).clock(clock.reader()).build();

        assert_eq!(hit(&first, 6).await, Some(4), "{algorithm}");
        assert_eq!(hit(&second, 4).await, Some(0), "{algorithm}");
        assert_eq!(hit(&first, 1).await, None, "{algorithm}");
        clock.advance(Duration::from_secs(2 * 3_600));
        assert_eq!(hit(&second, 1).await, Some(9), "{algorithm}");
    }
}

#[tokio::test]
async fn a_key_is_the_servers_under_the_prefix() {
    let redis = Redis::start(&[]);
    let builder = redis.builder(TEN_AN_HOUR).key_prefix("staging:");
    let limiter = builder.clock(FakeClock::new().reader()).build();

    hit(&limiter, 3).await;

    let key = "staging:shop_user_alice_1767225600";
    assert_eq!(redis.query::<u64>(&["GET", key]), 3);
}

#[tokio::test]
async fn a_flush_sends_the_hits_of_a_synced_rule() {
    let redis = Redis::start(&[]);
    let clock = FakeClock::new();
    let synced = format!("{TEN_AN_HOUR}, sync_interval: 10s");
    let limiter = redis.builder(&synced).clock(clock.reader()).build();
    for remaining in [9, 8, 7] {
        assert_eq!(hit(&limiter, 1).await, Some(remaining));
    }

    limiter.flush().await;

    let key = "shop_user_alice_1767225600";
    assert_eq!(redis.query::<u64>(&["GET", key]), 3);
}

#[tokio::test]
async fn the_local_cache_refuses_without_redis() {
    let redis = Redis::start(&[]);
    let builder = redis.builder(TEN_AN_HOUR).local_cache(1 << 20);
    let limiter = builder.clock(FakeClock::new().reader()).build();
    assert_eq!(hit(&limiter, 11).await, None);

    drop(redis);

    assert_eq!(hit(&limiter, 1).await, None);
}

#[tokio::test]
async fn a_user_logs_in_and_a_wrong_password_is_an_error_that_hides_it() {
    let user = ["--user", "app", "on", ">p:w@d", "~*", "+@all"];
    let redis = Redis::start(&[&["--requirepass", "other"], &user[..]].concat());
    let limiter_with = |password| {
        let config = redis.config().username("app").password(password);
        let builder = Limiter::builder(rules(TEN_AN_HOUR));
        builder.redis(config).unwrap().build()
    };

    assert_eq!(hit(&limiter_with("p:w@d"), 1).await, Some(9));
    let refused = limiter_with("hunter2").decide(&request(alice())).await;
    let cause = refused.unwrap_err().to_string();
    assert!(cause.contains("password"), "{cause}");
    assert!(!cause.contains("hunter2"), "{cause}");
}

#[tokio::test(start_paused = true)]
async fn the_failure_mode_decides_at_the_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let _silent = UnixListener::bind(&socket).unwrap();
    let timeout = Duration::from_millis(20);
    let decide_under = async |mode| {
        let config = RedisConfig::single(socket.to_str().unwrap()).timeout(timeout);
        let builder = Limiter::builder(rules(TEN_AN_HOUR)).failure_mode(mode);
        let limiter = builder.redis(config).unwrap().build();
        let started = tokio::time::Instant::now();
        let decided = limiter.decide(&request(alice().hits(6))).await;
        assert_eq!(started.elapsed(), timeout);
        decided.map(|decision| decision.is_over_limit())
    };

    let failed = decide_under(FailureMode::Error).await;
    assert!(matches!(failed, Err(Error::Store(_))), "{failed:?}");
    for (mode, is_refused) in [
        (FailureMode::Allow, false),
        (FailureMode::Deny, true),
        (FailureMode::Local { share: 1.0 }, false),
        (FailureMode::Local { share: 0.5 }, true),
    ] {
        assert_eq!(decide_under(mode).await, Ok(is_refused), "{mode:?}");
    }
}

#[tokio::test]
async fn a_dropped_limiter_closes_its_connection() {
    let redis = Redis::start(&[]);
    let limiter = redis.builder(TEN_AN_HOUR).build();
    hit(&limiter, 1).await;
    let clients = || redis.query::<String>(&["CLIENT", "LIST"]).lines().count();
    assert!(clients() > 1);

    drop(limiter);

    let started = Instant::now();
    while clients() > 1 {
        assert!(started.elapsed() < LONGEST_WAIT, "it is still open");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn bad_input_names_its_cause_and_no_password() {
    let single = || RedisConfig::single("redis:6379");
    let folder = tempfile::tempdir().unwrap();
    let missing = folder.path().join("missing.pem");
    for (config, cause) in [
        (RedisConfig::single(""), "expected host:port"),
        (RedisConfig::single("redis://:hunter2@a/x"), "[hidden]@a/x"),
        (RedisConfig::single("hunter2@a:1"), "[hidden]@a:1"),
        (RedisConfig::single("a:1,b:1"), "RedisConfig::cluster"),
        (RedisConfig::cluster("a:1,b:port"), "the cluster's nodes"),
        (RedisConfig::sentinel("a:1,b:1"), "the master's name"),
        (RedisConfig::sentinel("counters"), "the master's name"),
        (single().tls_ca(&missing), "missing.pem\" cannot be read"),
        (single().tls_identity(&missing, &missing), "tls_identity"),
        (single().tls_server_name("a b"), "tls_server_name=\"a b\""),
        (single().timeout(Duration::ZERO), "timeout is zero"),
    ] {
        let shown = format!("{config:?} {}", error_of(config.clone()));
        assert!(shown.contains(cause), "{shown}");
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn without_a_runtime_there_is_an_error_and_no_panic() {
    let error = error_of(RedisConfig::single("redis:6379"));
    assert_eq!(error, RedisConfigError::NoRuntime);
}
