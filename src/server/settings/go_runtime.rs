//! The variables that Go itself reads in the reference, and that Headgate leaves out.

use super::env::Env;

pub(super) fn ignore(env: &mut Env) {
    env.ignore_shared(&["GOMAXPROCS"], "WORKER_THREADS sets the number of threads");
    env.ignore_shared(
        &["GOGC", "GOMEMLIMIT", "GODEBUG", "GOTRACEBACK"],
        "Headgate has no Go runtime",
    );
    env.ignore_shared(
        &[
            "GRPC_GO_LOG_SEVERITY_LEVEL",
            "GRPC_GO_LOG_VERBOSITY_LEVEL",
            "GRPC_GO_LOG_FORMATTER",
            "GRPC_BINARY_LOG_FILTER",
        ],
        "LOG_LEVEL and LOG_FORMAT set all logging",
    );
    env.ignore_shared(
        &["GRPC_ENFORCE_ALPN_ENABLED"],
        "a TLS peer without ALPN is always accepted",
    );
}

/// For a feature whose connections Go would make through a proxy.
pub(super) fn ignore_proxies(env: &mut Env) {
    env.ignore_shared(
        &["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"],
        "xDS servers and trace collectors are dialled directly",
    );
}
