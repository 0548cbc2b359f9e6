//! Puts a limiter together. The server and library users both come this way.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwapOption;

#[cfg(feature = "redis")]
use super::sync::{self, LocalFirst};
use super::{
    FailureMode, Limiter,
    cache::RefusalCache,
    count::Stores,
    failure::Fallback,
    finish::{self, Finisher},
    options::Options,
    report::Reporter,
    runtime::Runtime,
    trial::{self, Trials},
};
#[cfg(feature = "redis")]
use crate::store::redis::{
    Redis, RedisOptions,
    config::{CheckedRedis, RedisConfig, RedisConfigError},
};
use crate::{
    model::Clock,
    rules::Rules,
    store::{
        Backend, Custom, Store,
        memory::{self, Memory},
    },
    telemetry::Stats,
};

impl Limiter {
    /// A limiter that counts in this process, for up to a million keys.
    pub fn new(rules: Rules) -> Self {
        Self::builder(rules).build()
    }

    /// A limiter that counts in the given store. `sync_interval` has no effect: every hit goes to
    /// the store.
    pub fn with_store(rules: Rules, store: impl Store) -> Self {
        Self::builder(rules).store(store).build()
    }

    /// Starts a limiter with other settings than those of [`Limiter::new`].
    pub fn builder(rules: Rules) -> Builder {
        Builder::new(Some(rules))
    }
}

/// Chooses a limiter's store, and how it uses that. [`Limiter::builder`] starts one.
///
/// ```
/// use headgate::{FailureMode, Limiter, Rules};
///
/// # fn main() -> Result<(), headgate::RuleError> {
/// let limiter = Limiter::builder(Rules::from_yaml("domain: shop")?)
///     .key_prefix("staging:")
///     .local_cache(1 << 20)
///     .failure_mode(FailureMode::Allow)
///     .build();
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct Builder {
    rules: Option<Rules>,
    options: Options,
    /// `None` for memory.
    backend: Option<Arc<dyn Backend>>,
    /// For a store on the network, how many of its keys may be decided in this process.
    #[cfg(feature = "redis")]
    sync_max_keys: Option<usize>,
    runtime: Option<Runtime>,
    /// Becomes the backend in `build`, when the key prefix is known.
    #[cfg(feature = "redis")]
    redis: Option<CheckedRedis>,
    timeout: Option<Duration>,
    new_memory: Box<dyn Fn() -> Arc<Memory> + Send>,
    cache_bytes: usize,
    failure_mode: FailureMode,
    clock: Clock,
    stats: Arc<Stats>,
    reporter: Reporter,
}

impl Builder {
    /// Without rules, the limiter fails every call until it is given some.
    pub(crate) fn new(rules: Option<Rules>) -> Self {
        Self {
            rules,
            options: Options {
                headers: cfg!(feature = "tower"),
                ..Options::default()
            },
            backend: None,
            #[cfg(feature = "redis")]
            sync_max_keys: None,
            runtime: None,
            #[cfg(feature = "redis")]
            redis: None,
            timeout: None,
            new_memory: Box::new(|| Arc::new(Memory::new(memory::DEFAULT_MAX_KEYS))),
            cache_bytes: 0,
            failure_mode: FailureMode::Error,
            clock: Clock::System,
            stats: Arc::default(),
            reporter: Reporter::default(),
        }
    }

    /// Counts in a store of your own. `sync_interval` has no effect: every hit goes to the store.
    /// `trial_limits` are skipped.
    pub fn store(mut self, store: impl Store) -> Self {
        self.backend = Some(Arc::new(Custom(store)));
        #[cfg(feature = "redis")]
        {
            self.redis = None;
        }
        self
    }

    /// Counts in Redis, together with every limiter and server that has the same rules and prefix.
    ///
    /// [`build`](Self::build) starts to connect, on the tokio runtime that is current now, and does
    /// not wait. While Redis is out of reach, the [failure mode](Self::failure_mode) decides.
    ///
    /// # Errors
    /// If the configuration cannot be used, or no tokio runtime is current.
    ///
    /// ```
    /// use headgate::{Descriptor, FailureMode, Limiter, RedisConfig, Request, Rules};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let url = format!("unix://{}/redis.sock", folder.path().display());
    /// let rules = "
    /// domain: shop
    /// descriptors: [{key: user, rate_limit: {unit: minute, requests_per_unit: 60}}]";
    /// let limiter = Limiter::builder(Rules::from_yaml(rules)?)
    ///     .redis(RedisConfig::single(url))?
    ///     .failure_mode(FailureMode::Local { share: 0.5 })
    ///     .build();
    ///
    /// // No Redis is there, so this process keeps half of the limit by itself.
    /// let request = Request::new("shop", [Descriptor::new([("user", "alice")])]);
    /// let decision = limiter.decide(&request).await?;
    /// assert_eq!(decision.statuses()[0].remaining(), Some(29));
    /// limiter.flush().await;
    /// # Ok(())
    /// # }
    /// ```
    #[cfg(feature = "redis")]
    pub fn redis(mut self, config: RedisConfig) -> Result<Self, RedisConfigError> {
        self.redis = Some(config.check()?);
        Ok(self)
    }

    /// Goes before every key, as the server's `CACHE_KEY_PREFIX` does.
    pub fn key_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.options.key_prefix = prefix.into();
        self
    }

    /// Answers repeated refusals in this process, from a cache of this size. The default is none.
    pub fn local_cache(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// Whether a refused request leaves its other descriptors uncharged. The default is no.
    pub fn stop_increment(mut self, enabled: bool) -> Self {
        self.options.stop_increment = enabled;
        self
    }

    /// What decides when the store fails. The default is an error.
    pub fn failure_mode(mut self, mode: FailureMode) -> Self {
        self.failure_mode = mode;
        self
    }

    /// Replaces the clock, for tests. Counters in Redis follow it too, though their keys still
    /// expire by Redis's own.
    ///
    /// ```
    /// use std::{sync::{Arc, Mutex}, time::{Duration, SystemTime}};
    ///
    /// use headgate::{Descriptor, Limiter, Request, Rules};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let rules = "
    /// domain: d
    /// descriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1}}]";
    /// let now = Arc::new(Mutex::new(SystemTime::now()));
    /// let shown = now.clone();
    /// let limiter = Limiter::builder(Rules::from_yaml(rules)?)
    ///     .clock(move || *shown.lock().unwrap())
    ///     .build();
    ///
    /// let request = Request::new("d", [Descriptor::new([("k", "v")])]);
    /// assert!(!limiter.decide(&request).await?.is_over_limit());
    /// *now.lock().unwrap() += Duration::from_secs(86_400);
    /// assert!(!limiter.decide(&request).await?.is_over_limit());
    /// # Ok(())
    /// # }
    /// ```
    pub fn clock(self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.with_clock(Clock::Other(Arc::new(now)))
    }

    pub(crate) fn with_clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    pub(crate) fn options(mut self, options: Options) -> Self {
        self.options = options;
        self
    }

    /// Makes the default store, and the one behind [`FailureMode::Local`].
    pub(crate) fn memory(mut self, new: impl Fn() -> Arc<Memory> + Send + 'static) -> Self {
        self.new_memory = Box::new(new);
        self
    }

    /// Counts in a store that its owner can scan.
    #[cfg(feature = "server")]
    pub(crate) fn in_memory(mut self, memory: Arc<Memory>) -> Self {
        self.backend = Some(memory);
        self.on_current_runtime()
    }

    /// [`build`](Self::build) then starts tasks on the current runtime.
    #[cfg(feature = "redis")]
    pub(crate) fn shared_store(mut self, store: Arc<dyn Backend>, sync_max_keys: usize) -> Self {
        self.backend = Some(store);
        self.sync_max_keys = Some(sync_max_keys);
        self.on_current_runtime()
    }

    /// Lets it wait, and finish calls in the background.
    #[cfg(feature = "redis")]
    pub(crate) fn on_current_runtime(mut self) -> Self {
        self.runtime = Some(Runtime::current());
        self
    }

    /// Starts to connect, on the current runtime. Returns the store too.
    #[cfg(feature = "redis")]
    pub(crate) fn start_redis(
        mut self,
        main: &RedisOptions,
        per_second: Option<&RedisOptions>,
        sync_max_keys: usize,
    ) -> (Self, Arc<Redis>) {
        self.options.has_per_second_store = per_second.is_some();
        let redis = Arc::new(Redis::start(main, per_second, self.options.stop_increment));
        (self.shared_store(redis.clone(), sync_max_keys), redis)
    }

    #[cfg(feature = "server")]
    pub(crate) fn reporting(mut self, stats: Arc<Stats>, reporter: Reporter) -> Self {
        self.stats = stats;
        self.reporter = reporter;
        self
    }

    /// Makes the limiter.
    #[cfg_attr(not(feature = "redis"), expect(unused_mut))]
    pub fn build(mut self) -> Limiter {
        #[cfg(feature = "redis")]
        if let Some(mut redis) = self.redis.take() {
            let _current = redis.runtime.enter();
            redis.options.key_prefix = self.options.key_prefix.clone();
            self.timeout = Some(redis.timeout);
            let (builder, _) = self.start_redis(&redis.options, None, sync::DEFAULT_MAX_KEYS);
            return builder.assemble();
        }
        self.assemble()
    }

    fn assemble(self) -> Limiter {
        // A store of the user's own is asked only while a caller waits.
        let can_count_trials = self.backend.is_none() || self.runtime.is_some();
        let backend = self.backend.unwrap_or_else(|| (self.new_memory)());
        let cache = (self.cache_bytes > 0).then(|| Arc::new(RefusalCache::new(self.cache_bytes)));
        if let Some(cache) = cache.clone() {
            self.stats.add_source(move |visit| cache.visit(visit));
        }
        let new_finisher = |cache, runtime, failure_mode, most_bytes| {
            let stores = Stores {
                #[cfg(feature = "redis")]
                local_first: self
                    .sync_max_keys
                    .map(|most| LocalFirst::start(backend.clone(), most, self.clock.clone())),
                backend: backend.clone(),
                cache,
                runtime,
                retrying: Arc::default(),
            };
            let fallback = Fallback::new(failure_mode, &self.new_memory);
            Finisher::new(stores, fallback, self.clock.clone(), most_bytes)
        };
        let trials = can_count_trials.then(|| {
            let runtime = self.runtime.as_ref().map(Runtime::apart);
            let finisher = new_finisher(None, runtime, FailureMode::Error, trial::MOST_BYTES);
            Trials::new(
                finisher,
                self.reporter.for_trials(),
                self.options.shadow_mode,
            )
        });
        let limiter = Limiter {
            finisher: new_finisher(cache, self.runtime, self.failure_mode, finish::MOST_BYTES),
            trials,
            options: self.options,
            stats: self.stats,
            reporter: self.reporter,
            clock: self.clock,
            timeout: self.timeout,
            active: ArcSwapOption::empty(),
            exceptions: Default::default(),
        };
        if let Some(rules) = self.rules {
            limiter.set_rules(rules);
        }
        limiter
    }
}
