//! Finds a policy's exports, and checks their types.

use wasmtime::Store;
use wasmtime::component::{ComponentNamedList, Func, Instance, Lift, Lower, TypedFunc};

use crate::context::Context;
use crate::fault::printable;
use crate::wit::{self, State};
use crate::{Family, Pool, Rejection, Role, Settings};

/// The exports of one role. `configure` and `update` borrow their arguments, so their types
/// carry a lifetime and are looked up again for each call.
pub(crate) struct Exports {
    pub(crate) configure: Func,
    pub(crate) update: Func,
    /// `select` and `ttl` have one signature: service, family, wanted or pick, now, random.
    pub(crate) decide: TypedFunc<(u32, Family, u32, u64, u64), (u32,)>,
    pub(crate) handover: Option<Handover>,
}

pub(crate) struct Handover {
    pub(crate) save: TypedFunc<(u32, Family), (Option<State>,)>,
    pub(crate) restore: TypedFunc<(u32, Family, State), ()>,
}

impl Exports {
    pub(crate) fn find(
        store: &mut Store<Context>,
        instance: Instance,
        role: Role,
    ) -> Result<Option<Self>, Rejection> {
        let handover = Interface::find(store, instance, &format!("{}-state", role.interface()))
            .map(|mut it| Ok(Handover { save: it.typed("save")?, restore: it.typed("restore")? }))
            .transpose()?;
        let Some(mut main) = Interface::find(store, instance, role.interface()) else {
            return Ok(None);
        };
        Ok(Some(Self {
            configure: *main.typed::<(u32, &Settings), (Result<(), String>,)>("configure")?.func(),
            update: *main.typed::<(u32, Family, &Pool), ()>("update")?.func(),
            decide: main.typed(role.key())?,
            handover,
        }))
    }
}

struct Interface<'a> {
    store: &'a mut Store<Context>,
    instance: Instance,
    name: String,
    index: wasmtime::component::ComponentExportIndex,
}

impl<'a> Interface<'a> {
    /// An export of any compatible version is found.
    fn find(store: &'a mut Store<Context>, instance: Instance, name: &str) -> Option<Self> {
        let index =
            instance.get_export_index(&mut *store, None, &wit::full_name(name, wit::VERSION))?;
        Some(Self { store, instance, name: name.into(), index })
    }

    fn typed<A: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
        &mut self,
        function: &str,
    ) -> Result<TypedFunc<A, R>, Rejection> {
        let Self { store, instance, name, index } = self;
        let found = instance.get_export_index(&mut **store, Some(index), function);
        let found = found.and_then(|index| instance.get_func(&mut **store, index));
        let found =
            found.ok_or_else(|| Rejection::Interface(format!("`{name}` lacks `{function}`")))?;
        found.typed(&**store).map_err(|error| {
            let cause = printable(&format!("{error:#}"));
            Rejection::Interface(format!("`{name}.{function}` has another type: {cause}"))
        })
    }
}
