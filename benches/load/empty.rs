//! What answering costs when nothing is decided: stock tonic for gRPC, and stock axum for HTTP.

use std::{error::Error, net::Ipv4Addr};

use axum::{Json, Router, routing::post};
use envoy_types::pb::envoy::service::ratelimit::v3::{
    RateLimitRequest, RateLimitResponse,
    rate_limit_response::{Code, DescriptorStatus, RateLimit, rate_limit::Unit},
    rate_limit_service_server::{RateLimitService, RateLimitServiceServer},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};
use tokio::net::TcpListener;

#[derive(clap::Args)]
pub struct Ports {
    #[arg(long)]
    grpc_port: u16,
    /// Serves /json, and stands in for Envoy's backend on every other path.
    #[arg(long)]
    http_port: u16,
}

struct Empty;

#[tonic::async_trait]
impl RateLimitService for Empty {
    async fn should_rate_limit(
        &self,
        request: tonic::Request<RateLimitRequest>,
    ) -> Result<tonic::Response<RateLimitResponse>, tonic::Status> {
        let status = DescriptorStatus {
            code: Code::Ok.into(),
            current_limit: Some(RateLimit {
                requests_per_unit: 1000,
                unit: Unit::Day.into(),
                ..Default::default()
            }),
            limit_remaining: 999,
            ..Default::default()
        };
        let statuses = vec![status; request.get_ref().descriptors.len()];
        Ok(tonic::Response::new(RateLimitResponse {
            overall_code: Code::Ok.into(),
            statuses,
            ..Default::default()
        }))
    }
}

#[derive(Deserialize)]
struct JsonRequest {
    descriptors: Vec<IgnoredAny>,
}

async fn answer_json(Json(request): Json<JsonRequest>) -> Json<Value> {
    let status = json!({"code": "OK", "limitRemaining": 999});
    Json(json!({"overallCode": "OK", "statuses": vec![status; request.descriptors.len()]}))
}

pub async fn serve(ports: Ports) -> Result<(), Box<dyn Error>> {
    let http = TcpListener::bind((Ipv4Addr::LOCALHOST, ports.http_port)).await?;
    let routes = Router::new()
        .route("/json", post(answer_json))
        .fallback(async || "backend\n");
    tokio::spawn(axum::serve(http, routes).into_future());
    let mut grpc = tonic::transport::Server::builder();
    Ok(grpc
        .add_service(RateLimitServiceServer::new(Empty))
        .serve((Ipv4Addr::LOCALHOST, ports.grpc_port).into())
        .await?)
}
