//! Where replicas leave their summaries for each other.
//!
//! Each summary is a key of its own, which Redis expires. One hash lists them, so that reading needs
//! no SCAN and works behind a proxy.

use std::time::Duration;

use super::{
    Redis,
    admin_client::{AdminClient, TableError},
};
use crate::store::node::Fault;

const LIST_KEY: &str = "headgate_replicas";
/// The summaries are spread over a cluster's masters.
const MOST_CONNECTIONS: usize = 16;
pub(crate) const MOST_REPLICAS: usize = 500;

pub(crate) struct SummaryTable {
    client: AdminClient,
    list_key: String,
}

/// A replica, and when it last wrote, in Unix seconds by its own clock.
struct Member {
    id: String,
    wrote_at: u64,
}

#[derive(Default)]
pub(crate) struct Summaries {
    /// Each with what is left of its lifetime, if it looks overdue.
    pub texts: Vec<(Vec<u8>, Option<Duration>)>,
    /// There are more than [`MOST_REPLICAS`].
    pub is_cut: bool,
}

impl Redis {
    pub fn summary_table(&self) -> SummaryTable {
        SummaryTable {
            client: AdminClient::new(self.main.clone(), MOST_CONNECTIONS),
            list_key: format!("{}{LIST_KEY}", self.main.shared.key_prefix),
        }
    }
}

impl SummaryTable {
    /// `now` is in Unix seconds.
    pub async fn write(
        &mut self,
        id: &str,
        text: &str,
        now: u64,
        lifetime: Duration,
    ) -> Result<(), TableError> {
        let (key, list) = (self.key_of(id), &self.list_key);
        let (now, seconds) = (now.to_string(), lifetime.as_secs().to_string());
        let client = &mut self.client;
        client
            .call_or_redial(&key, "SET", &[&key, text, "EX", &seconds])
            .await?;
        client
            .call_or_redial(list, "HSET", &[list, id, &now])
            .await?;
        client.call(list, "EXPIRE", &[list, &seconds]).await?;
        Ok(())
    }

    /// A summary looks overdue if it was written before that second. Only Redis's clock can tell.
    pub async fn read(&mut self, overdue: u64) -> Result<Summaries, TableError> {
        let mut summaries = Summaries::default();
        let mut members = self.members().await?;
        // Those that have gone come last.
        members.sort_by_key(|member| std::cmp::Reverse(member.wrote_at));
        summaries.is_cut = members.len() > MOST_REPLICAS;
        for member in members.iter().take(MOST_REPLICAS) {
            let Some(text) = self.summary_of(&member.id).await? else {
                continue;
            };
            let mut left = None;
            if member.wrote_at < overdue {
                let key = self.key_of(&member.id);
                let millis = self.client.call(&key, "PTTL", &[&key]).await?.number();
                left = millis.map(|it| Duration::from_millis(it.try_into().unwrap_or(0)));
            }
            summaries.texts.push((text, left));
        }
        Ok(summaries)
    }

    pub async fn remove(&mut self, id: &str) -> Result<(), TableError> {
        let (key, list) = (self.key_of(id), &self.list_key);
        self.client
            .call_or_redial(list, "HDEL", &[list, id])
            .await?;
        self.client.call(&key, "EXPIRE", &[&key, "0"]).await?;
        Ok(())
    }

    /// Strikes dead replicas from the list. One whose clock is only behind still has its summary.
    pub async fn remove_silent_since(&mut self, second: u64) -> Result<(), TableError> {
        for member in self.members().await? {
            if member.wrote_at < second && self.summary_of(&member.id).await?.is_none() {
                self.remove(&member.id).await?;
            }
        }
        Ok(())
    }

    fn key_of(&self, id: &str) -> String {
        format!("{}:{id}", self.list_key)
    }

    async fn summary_of(&mut self, id: &str) -> Result<Option<Vec<u8>>, Fault> {
        let key = self.key_of(id);
        let reply = self.client.call_or_redial(&key, "GET", &[&key]).await?;
        Ok(reply.bytes().map(<[u8]>::to_vec))
    }

    async fn members(&mut self) -> Result<Vec<Member>, Fault> {
        let list = &self.list_key;
        let reply = self.client.call_or_redial(list, "HGETALL", &[list]).await?;
        let (fields, _) = reply.items().as_chunks();
        let members = fields.iter().filter_map(|[id, wrote_at]| {
            Some(Member {
                id: id.text()?.to_owned(),
                wrote_at: wrote_at.text()?.parse().ok()?,
            })
        });
        Ok(members.collect())
    }
}
