//! Enough of an HTTP/1.1 client for `/json` and Envoy, whose replies all state their length.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::generator::{DOMAIN, Reply};

pub fn json_request(names: &[String], value: &str) -> Bytes {
    let descriptors: Vec<_> = names
        .iter()
        .map(|name| json!({"entries": [{"key": name, "value": value}]}))
        .collect();
    let body = json!({"domain": DOMAIN, "descriptors": descriptors}).to_string();
    let headers = format!(
        "host: localhost\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    format!("POST /json HTTP/1.1\r\n{headers}\r\n\r\n{body}").into()
}

pub fn envoy_request(names: &[String], value: &str) -> Bytes {
    let headers: String = names
        .iter()
        .map(|name| format!("x-{name}: {value}\r\n"))
        .collect();
    format!("GET / HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n").into()
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Code {
    Ok,
    OverLimit,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonReply {
    overall_code: Code,
    statuses: Vec<JsonStatus>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonStatus {
    code: Code,
    #[serde(default)]
    limit_remaining: u32,
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn new(socket: TcpStream) -> Self {
        Self(BufReader::new(socket))
    }

    pub async fn call_json(&mut self, request: &[u8]) -> Option<Reply> {
        let (admitted, body) = self.exchange(request).await?;
        let reply: JsonReply = serde_json::from_slice(&body).ok()?;
        let statuses = reply
            .statuses
            .iter()
            .map(|status| (status.code == Code::Ok, status.limit_remaining))
            .collect();
        (admitted == (reply.overall_code == Code::Ok)).then_some(Reply { admitted, statuses })
    }

    pub async fn call_envoy(&mut self, request: &[u8]) -> Option<Reply> {
        let (admitted, _) = self.exchange(request).await?;
        Some(Reply {
            admitted,
            statuses: Vec::new(),
        })
    }

    /// Whether the answer is 200 rather than 429, and its body.
    async fn exchange(&mut self, request: &[u8]) -> Option<(bool, Vec<u8>)> {
        self.0.write_all(request).await.ok()?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            self.0
                .read_line(&mut head)
                .await
                .ok()
                .filter(|read| *read > 0)?;
        }
        let mut headers = head.lines().filter_map(|line| line.split_once(": "));
        let (_, length) = headers.find(|(name, _)| name.eq_ignore_ascii_case("content-length"))?;
        let mut body = vec![0; length.parse().ok()?];
        self.0.read_exact(&mut body).await.ok()?;
        match head.split(' ').nth(1)? {
            "200" => Some((true, body)),
            "429" => Some((false, body)),
            _ => None,
        }
    }
}
