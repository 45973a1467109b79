//! The functions that a policy may import.

use wasmtime::component::{ComponentType, Linker, Lower, WasmStr};
use wasmtime::{Result, StoreContextMut};

use crate::context::Context;
use crate::fault::{Violation, printable};
use crate::wit::{GroupDemand, RoundTrip, full_name};
use crate::{Fact, Level, Location};

type Caller<'a> = StoreContextMut<'a, Context>;

/// Offers the imports as `version` of the interface. A policy of any earlier version with the same
/// major number links to them.
pub(crate) fn link(linker: &mut Linker<Context>, version: &str) -> Result<()> {
    let mut client = linker.instance(&full_name("client", version))?;
    client.func_wrap("group", |mut caller: Caller, ()| {
        let context = caller.data_mut();
        context.read.insert(Fact::Group);
        Ok((context.group,))
    })?;
    client.func_wrap("location", unknown::<(), Location>(Fact::Location))?;
    client.func_wrap("country", unknown::<(), u16>(Fact::Country))?;
    client.func_wrap("continent", unknown::<(), u16>(Fact::Continent))?;
    client.func_wrap("asn", unknown::<(), u32>(Fact::Asn))?;
    client.func_wrap("latency", unknown::<(u32,), RoundTrip>(Fact::Latency))?;
    client.func_wrap("demand", unknown::<(), GroupDemand>(Fact::Demand))?;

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

/// The server has no source of location, latency or demand, so those facts are unknown for
/// every client alike, and reading them leaves the scope as it is.
fn unknown<A, T: ComponentType + Lower>(fact: Fact) -> impl Fn(Caller, A) -> Result<(Option<T>,)> {
    move |mut caller, _| {
        caller.data_mut().read.insert(fact);
        Ok((None,))
    }
}
