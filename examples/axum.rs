//! An axum service that allows each user three requests an hour. Copies of it share that limit.
//!
//!     REDIS_URL=localhost:6379 cargo run --example axum 3001 &
//!     REDIS_URL=localhost:6379 cargo run --example axum 3002 &
//!     for port in 3001 3002 3001 3002; do curl -i -H 'x-user: alice' localhost:$port; done

use std::{env, error::Error, net::Ipv4Addr, sync::Arc, time::Duration};

use axum::{Router, routing::get};
use headgate::{Descriptor, Limiter, RateLimitLayer, RedisConfig, Rules};
use tokio::{net::TcpListener, signal::ctrl_c};

const RULES: &str = "
domain: shop
descriptors:
  - key: user
    rate_limit: {unit: hour, requests_per_unit: 3, algorithm: gcra}
";

fn redis_config() -> Result<RedisConfig, Box<dyn Error>> {
    let url = env::var("REDIS_URL").map_err(|_| "set REDIS_URL, as in localhost:6379")?;
    let mut config = match env::var("REDIS_TYPE").as_deref() {
        Ok("single") | Err(_) => RedisConfig::single(url),
        Ok("cluster") => RedisConfig::cluster(url),
        Ok("sentinel") => RedisConfig::sentinel(url),
        Ok(_) => return Err("REDIS_TYPE is single, cluster or sentinel".into()),
    };
    if let Ok(password) = env::var("REDIS_PASSWORD") {
        config = config.password(password);
    }
    if let Ok(path) = env::var("REDIS_TLS_CACERT") {
        config = config.tls_ca(path);
    }
    if let Ok(certificate) = env::var("REDIS_TLS_CLIENT_CERT") {
        let key = env::var("REDIS_TLS_CLIENT_KEY").map_err(|_| "set REDIS_TLS_CLIENT_KEY too")?;
        config = config.tls_identity(certificate, key);
    }
    if let Ok(name) = env::var("REDIS_TLS_SERVER_NAME") {
        config = config.tls_server_name(name);
    }
    Ok(config.timeout(Duration::from_secs(5)))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = env::args().nth(1).ok_or("name a port")?.parse()?;
    let builder = Limiter::builder(Rules::from_yaml(RULES)?).redis(redis_config()?)?;
    let limiter = Arc::new(builder.build());

    // A real service would take the user from its authentication, which a client cannot choose.
    let layer = RateLimitLayer::new(limiter.clone(), "shop", |request| {
        let user = request
            .headers
            .get("x-user")
            .and_then(|it| it.to_str().ok());
        [Descriptor::new([("user", user.unwrap_or("anonymous"))])]
    });
    let app = Router::new()
        .route("/", get(async || "Hello\n"))
        .layer(layer);

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    let interrupted = async {
        ctrl_c().await.ok();
    };
    axum::serve(listener, app)
        .with_graceful_shutdown(interrupted)
        .await?;
    limiter.flush().await;
    Ok(())
}
