//! Finds a policy's exports, and checks their types.

use wasmtime::Store;
use wasmtime::component::{ComponentNamedList, Func, Instance, Lift, Lower, TypedFunc};

use crate::context::Context;
use crate::fault::printable;
use crate::wit::{self, State};
use crate::{Family, Pool, Rejection, Role, Settings};

/// The parameters of both `select` and `ttl`: the service, the family, the number of picks wanted
/// (for `ttl`, the first pick), the time, and a random number.
type DecideParameters = (u32, Family, u32, u64, u64);

/// The exports of one role. `configure` and `update` borrow their arguments, so their types
/// carry a lifetime and are looked up again for each call.
pub(crate) struct Exports {
    pub(crate) configure: Func,
    pub(crate) update: Func,
    pub(crate) decide: TypedFunc<DecideParameters, (u32,)>,
    pub(crate) state: Option<StateExports>,
}

/// The optional exports through which a policy passes its state to its successor.
pub(crate) struct StateExports {
    pub(crate) save: TypedFunc<(u32, Family), (Option<State>,)>,
    pub(crate) restore: TypedFunc<(u32, Family, State), ()>,
}

impl Exports {
    /// Returns `None` if the instance does not export the role's interface.
    pub(crate) fn find(
        store: &mut Store<Context>,
        instance: Instance,
        role: Role,
    ) -> Result<Option<Self>, Rejection> {
        let state = match Interface::find(store, instance, &format!("{}-state", role.interface())) {
            Some(mut interface) => Some(StateExports {
                save: interface.typed("save")?,
                restore: interface.typed("restore")?,
            }),
            None => None,
        };

        let Some(mut main) = Interface::find(store, instance, role.interface()) else {
            return Ok(None);
        };
        Ok(Some(Self {
            configure: *main.typed::<(u32, &Settings), (Result<(), String>,)>("configure")?.func(),
            update: *main.typed::<(u32, Family, &Pool), ()>("update")?.func(),
            decide: main.typed(role.key())?,
            state,
        }))
    }
}

/// An interface that an instance exports.
struct Interface<'a> {
    store: &'a mut Store<Context>,
    instance: Instance,
    name: String,
    index: wasmtime::component::ComponentExportIndex,
}

impl<'a> Interface<'a> {
    /// Finds the interface at any compatible version.
    fn find(store: &'a mut Store<Context>, instance: Instance, name: &str) -> Option<Self> {
        let index =
            instance.get_export_index(&mut *store, None, &wit::full_name(name, wit::VERSION))?;
        Some(Self { store, instance, name: name.into(), index })
    }

    /// Finds a function, and checks its type.
    fn typed<A: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
        &mut self,
        function: &str,
    ) -> Result<TypedFunc<A, R>, Rejection> {
        let Self { store, instance, name, index } = self;
        let export = instance.get_export_index(&mut **store, Some(index), function);
        let func = export
            .and_then(|export| instance.get_func(&mut **store, export))
            .ok_or_else(|| Rejection::Interface(format!("`{name}` lacks `{function}`")))?;

        func.typed(&**store).map_err(|error| {
            let cause = printable(&format!("{error:#}"));
            Rejection::Interface(format!("`{name}.{function}` has the wrong type: {cause}"))
        })
    }
}
