//! The host functions that a policy can import.

use wasmtime::component::{Linker, WasmStr};
use wasmtime::{Result, StoreContextMut};
use windrose_clients::{ClientLookup, DemandEstimate};

use crate::context::Context;
use crate::fault::{Violation, printable};
use crate::wit::{GroupDemand, RoundTrip, full_name};
use crate::{Fact, Level, Location};

type Caller<'a> = StoreContextMut<'a, Context>;

/// Defines the imports at `version` of the interface. A policy built for any earlier version with
/// the same major number links to them.
pub(crate) fn link(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    link_client(linker, version)?;
    link_reply(linker, version)?;
    link_log(linker, version)
}

fn link_client(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    let location = |lookup: &mut ClientLookup, ()| {
        let [latitude, longitude] = lookup.location()?;
        Some(Location { latitude, longitude })
    };
    let country = |lookup: &mut ClientLookup, ()| lookup.country().map(u16::from_be_bytes);
    let continent = |lookup: &mut ClientLookup, ()| lookup.continent().map(u16::from_be_bytes);
    let latency = |lookup: &mut ClientLookup, (site,): (u32,)| {
        let windrose_clients::ClientRtt { milliseconds, age, partial, confidence, .. } =
            lookup.latency(site)?;
        Some(RoundTrip { milliseconds, age, partial, confidence })
    };
    let demand = |lookup: &mut ClientLookup, ()| {
        let DemandEstimate { rate, peak, total, groups, rank } = lookup.demand()?;
        Some(GroupDemand { rate, peak, total, groups, rank })
    };

    let mut client = linker.instance(&full_name("client", version))?;
    client.func_wrap("group", fact_reader(Fact::Group, |lookup, ()| lookup.group()))?;
    client.func_wrap(
        "previous",
        fact_reader(Fact::Previous, |lookup, ()| lookup.previous_endpoint()),
    )?;
    client.func_wrap("location", fact_reader(Fact::Location, location))?;
    client.func_wrap("country", fact_reader(Fact::Country, country))?;
    client.func_wrap("continent", fact_reader(Fact::Continent, continent))?;
    client.func_wrap("asn", fact_reader(Fact::Asn, |lookup, ()| lookup.asn()))?;
    client.func_wrap("latency", fact_reader(Fact::Latency, latency))?;
    client.func_wrap("demand", fact_reader(Fact::Demand, demand))
}

fn link_reply(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    let mut reply = linker.instance(&full_name("reply", version))?;
    reply.func_wrap("add-pick", |mut caller: Caller, (position,): (u32,)| {
        let Context { added_picks, max_added_picks, .. } = caller.data_mut();
        if added_picks.len() >= *max_added_picks || added_picks.try_push(position).is_err() {
            return Err(Violation::TooManyPicks.into());
        }
        Ok(())
    })?;
    reply.func_wrap("previous-ttl", |caller: Caller, ()| Ok((caller.data().previous_ttl,)))
}

fn link_log(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    // A `WasmStr` is copied out of the guest only if the message is kept.
    let write = |mut caller: Caller, (level, message): (Level, WasmStr)| {
        if caller.data_mut().take_log_token() {
            let message = printable(&message.to_str(&caller)?);
            caller.data_mut().messages.push((level, message));
        } else if level == Level::Error {
            caller.data_mut().suppressed_error = Some(message);
        }
        Ok(())
    };
    linker.instance(&full_name("log", version))?.func_wrap("write", write)
}

/// Wraps `read` in a host function that also records that `fact` was read.
fn fact_reader<A, T>(
    fact: Fact,
    read: impl Fn(&mut ClientLookup, A) -> T,
) -> impl Fn(Caller, A) -> Result<(T,)> {
    move |mut caller, arguments| {
        let context = caller.data_mut();
        context.facts_read.insert(fact);
        Ok((read(&mut context.lookup, arguments),))
    }
}
