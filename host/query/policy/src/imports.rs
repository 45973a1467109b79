//! The functions that a policy may import.

use wasmtime::component::{Linker, WasmStr};
use wasmtime::{Result, StoreContextMut};
use windrose_clients::{Demand, Inquiry};

use crate::context::Context;
use crate::fault::{Violation, printable};
use crate::wit::{GroupDemand, RoundTrip, full_name};
use crate::{Fact, Level, Location};

type Caller<'a> = StoreContextMut<'a, Context>;

/// Offers the imports as `version` of the interface. A policy of any earlier version with the same
/// major number links to them.
pub(crate) fn link(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    let mut client = linker.instance(&full_name("client", version))?;
    client.func_wrap("group", fact(Fact::Group, |it, ()| it.group()))?;
    client.func_wrap("previous", fact(Fact::Previous, |it, ()| it.previous()))?;
    let location = |[latitude, longitude]: [f64; 2]| Location { latitude, longitude };
    client
        .func_wrap("location", fact(Fact::Location, move |it, ()| it.location().map(location)))?;
    client
        .func_wrap("country", fact(Fact::Country, |it, ()| it.country().map(u16::from_be_bytes)))?;
    client.func_wrap(
        "continent",
        fact(Fact::Continent, |it, ()| it.continent().map(u16::from_be_bytes)),
    )?;
    client.func_wrap("asn", fact(Fact::Asn, |it, ()| it.asn()))?;
    let latency = |inquiry: &mut Inquiry, (site,): (u32,)| {
        let windrose_clients::RoundTrip { milliseconds, age, partial, confidence, .. } =
            inquiry.latency(site)?;
        Some(RoundTrip { milliseconds, age, partial, confidence })
    };
    client.func_wrap("latency", fact(Fact::Latency, latency))?;
    let demand = |Demand { rate, peak, total, groups, rank }| GroupDemand {
        rate,
        peak,
        total,
        groups,
        rank,
    };
    client.func_wrap("demand", fact(Fact::Demand, move |it, ()| it.demand().map(demand)))?;

    let mut reply = linker.instance(&full_name("reply", version))?;
    reply.func_wrap("add-pick", |mut caller: Caller, (position,): (u32,)| {
        let Context { added_picks, room, .. } = caller.data_mut();
        if added_picks.len() >= *room || added_picks.try_push(position).is_err() {
            return Err(Violation::SurplusPick.into());
        }
        Ok(())
    })?;
    reply.func_wrap("previous-ttl", |caller: Caller, ()| Ok((caller.data().previous_ttl,)))?;

    // A `WasmStr` is not copied unless the message is kept.
    let write = |mut caller: Caller, (level, message): (Level, WasmStr)| {
        if caller.data_mut().may_log() {
            let message = printable(&message.to_str(&caller)?);
            caller.data_mut().messages.push((level, message));
        } else if level == Level::Error {
            caller.data_mut().last_words = Some(message);
        }
        Ok(())
    };
    linker.instance(&full_name("log", version))?.func_wrap("write", write)
}

fn fact<A, T>(
    fact: Fact,
    read: impl Fn(&mut Inquiry, A) -> T,
) -> impl Fn(Caller, A) -> Result<(T,)> {
    move |mut caller, arguments| {
        let context = caller.data_mut();
        context.read.insert(fact);
        Ok((read(&mut context.inquiry, arguments),))
    }
}
