//! Transfers a zone from its primary with AXFR (RFC 5936).

#![forbid(unsafe_code)]

mod connection;
mod copy;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use windrose_dns::{CLASS_IN, Name, Record, RecordType, Section};
use windrose_model::TsigKey;
use windrose_zone::{SoaTimers, limits};

use self::connection::Connection;
pub use self::copy::{file_name, has_supported_format};

const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3600);

/// One primary server of one zone. Error messages refer to the server as "it".
pub struct Primary<'a> {
    pub address: SocketAddr,
    pub zone: &'a Name,
    pub key: Option<&'a TsigKey>,
}

impl Primary<'_> {
    /// Queries the zone's SOA record.
    pub async fn query_soa(&self) -> Result<SoaTimers> {
        let mut connection = Connection::request(self, RecordType::SOA).await?;
        let reply = connection.next_reply().await?;

        let soa = reply.section(Section::Answer).find_map(|record| self.as_zone_soa(record));
        soa.filter(|_| reply.is_authoritative()).context("it is not authoritative for the zone")
    }

    /// Transfers the whole zone, and returns the text of its stored copy.
    pub async fn transfer(&self) -> Result<String> {
        let transfer = tokio::time::timeout(TRANSFER_TIMEOUT, self.axfr());
        transfer.await.context("the transfer did not finish within an hour")?
    }

    async fn axfr(&self) -> Result<String> {
        let mut connection = Connection::request(self, RecordType::AXFR).await?;
        let mut text = copy::HEADER.to_owned();
        let mut first_soa = None;

        loop {
            let message = connection.next_reply().await?;
            let mut records = message.section(Section::Answer);
            while let Some(record) = records.next() {
                ensure!(record.class == CLASS_IN, "it sent a record whose class is not IN");

                let soa = self.as_zone_soa(record);
                if first_soa.is_none() {
                    ensure!(soa.is_some(), "the transfer does not begin with the zone's SOA");
                    first_soa = soa;
                } else if soa.is_some() {
                    ensure!(
                        soa == first_soa && records.next().is_none(),
                        "the transfer does not end with the SOA that it began with"
                    );
                    ensure!(connection.is_authenticated(), "the end of the transfer is not signed");
                    return Ok(text);
                }
                copy::append_record(&mut text, record);
            }

            ensure!(
                text.len() <= limits::MAX_FILE_BYTES,
                "the zone is larger than {} MiB",
                limits::MAX_FILE_BYTES >> 20
            );
        }
    }

    /// Returns the serial and timers of `record`, if it is the zone's SOA.
    fn as_zone_soa(&self, record: &Record) -> Option<SoaTimers> {
        if record.record_type != RecordType::SOA || record.owner != *self.zone {
            return None;
        }
        SoaTimers::from_rdata(&record.rdata)
    }
}
