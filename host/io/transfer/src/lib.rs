//! Fetches a zone from its primary over TCP (RFC 5936).

#![forbid(unsafe_code)]

mod connection;
mod copy;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use windrose_dns::{CLASS_IN, Name, Record, RecordType, Section};
use windrose_model::TsigKey;
use windrose_zone::{Timers, limits};

use self::connection::Exchange;
pub use self::copy::{file_name, is_readable};

const LONGEST: Duration = Duration::from_secs(3600);

pub struct Primary<'a> {
    pub address: SocketAddr,
    pub zone: &'a Name,
    pub key: Option<&'a TsigKey>,
}

impl Primary<'_> {
    pub async fn timers(&self) -> Result<Timers> {
        let reply = Exchange::begin(self, RecordType::SOA).await?.next().await?;
        let timers = reply.section(Section::Answer).find_map(|it| self.timers_in(it));
        timers.filter(|_| reply.is_authoritative()).context("it does not serve the zone")
    }

    /// The whole zone, as the text of its copy.
    pub async fn transfer(&self) -> Result<String> {
        let transfer = tokio::time::timeout(LONGEST, self.receive());
        transfer.await.context("the transfer has not ended within an hour")?
    }

    async fn receive(&self) -> Result<String> {
        let mut exchange = Exchange::begin(self, RecordType::AXFR).await?;
        let (mut text, mut first) = (copy::HEAD.to_owned(), None);
        loop {
            let message = exchange.next().await?;
            let mut records = message.section(Section::Answer);
            while let Some(record) = records.next() {
                ensure!(record.class == CLASS_IN, "it has sent a record of another class");
                match (first, self.timers_in(record)) {
                    (None, None) => bail!("the transfer does not begin with the zone's SOA"),
                    (None, timers) => first = timers,
                    (Some(_), None) => {}
                    (Some(_), last) => {
                        ensure!(
                            last == first && records.next().is_none(),
                            "the transfer does not end with the SOA that it began with"
                        );
                        ensure!(exchange.is_settled(), "the end of the transfer is not signed");
                        return Ok(text);
                    }
                }
                copy::append(&mut text, record);
            }
            ensure!(
                text.len() <= limits::FILE_BYTES,
                "the zone is larger than {} MiB",
                limits::FILE_BYTES >> 20
            );
        }
    }

    fn timers_in(&self, record: &Record) -> Option<Timers> {
        Timers::of(&record.data)
            .filter(|_| record.record_type == RecordType::SOA && record.owner == *self.zone)
    }
}
