//! Replaces a service's policy in the running server.

use std::sync::Arc;

use data_encoding::BASE64;
use windrose_config::{PolicyChoice, Rule, limits, parse_ttl, resolve};
use windrose_policy::{Digest, Role};
use windrose_source::read_bytes;
use windrose_steer::Policies;

use crate::api::{Done, LoadPolicy};
use crate::binder::Binder;
use crate::control::Current;
use crate::saved::{Loaded, Saved};
use crate::{Control, Refusal};

const NAME_BYTES: usize = 255;

impl Control {
    pub(crate) async fn load_policy(
        self: &Arc<Self>,
        request: LoadPolicy,
    ) -> Result<Done, Refusal> {
        let _turn = self.slow_change.lock().await;
        let (before, service, role) =
            (self.current().await?, request.service.clone(), request.role);
        let (policies, tried, rule) =
            self.blocking(move |control| control.try_policy(&before, request)).await??;

        let _saving = self.saving.lock().await;
        let before = self.current().await?;
        // Drains may have changed meanwhile, but no policy can have.
        let mut saved = (*before.saved).clone();
        saved.policies = tried.policies;
        let watched = before.service(&service)?;
        self.commit(&before, saved, |saved| self.publish(watched, saved, Some(policies))).await?;

        let message = format!("{} now has {} = {rule}", watched.name, role.key());
        tracing::info!("{message}");
        Ok(Done { message, warnings: Vec::new() })
    }

    /// Compiles and tries the policy, and stores its module if it is fit.
    fn try_policy(
        &self,
        current: &Current,
        request: LoadPolicy,
    ) -> Result<(Policies, Saved, Rule), Refusal> {
        let watched = current.service(&request.service)?;
        let (config, role) = (&watched.service.config, request.role);
        let (choice, wasm) = read_request(request).map_err(Refusal::Invalid)?;
        let replaces = config.rules[role as usize].clone();
        let constant = parse_ttl(&choice.name).filter(|_| role == Role::Ttl && wasm.is_none());
        let rule = constant.map_or(Rule::Policy(choice.clone()), Rule::Constant);
        if constant.is_some() && rule != replaces {
            let message = format!(
                "a constant TTL is set in the file, which has {replaces}; load that, or edit it"
            );
            return Err(Refusal::Invalid(message));
        }

        let mut saved = (*current.saved).clone();
        let roles = saved.policies.entry(watched.name.clone()).or_default();
        let is_files_own = constant.is_some() || self.is_same(&replaces, &choice, wasm.as_deref());
        if is_files_own {
            roles.remove(&role);
        } else {
            roles.insert(
                role,
                Loaded { choice, module: wasm.as_deref().map(Digest::of), replaces, unfit: false },
            );
        }
        saved.policies.retain(|_, roles| !roles.is_empty());

        let running = watched.service.policies();
        let mut binder = Binder::new(&self.modules, &self.config_path, Some(&self.store));
        let others = Role::ALL.into_iter().filter(|&other| other != role);
        others.filter_map(|other| running.binding(other)).for_each(|it| binder.keep(it, &saved));
        let wasm = wasm.filter(|_| !is_files_own);
        wasm.iter().for_each(|wasm| binder.offer(wasm));
        let policies = binder.bind(config, &saved, Some(&running)).map_err(|unfit| {
            tracing::warn!("policy rejected, the old one keeps serving: {}", unfit.message);
            Refusal::Invalid(format!("{}; {}", unfit.message, unfit.fix))
        })?;
        wasm.iter().try_for_each(|wasm| self.store.write_module(wasm))?;
        Ok((policies, saved, rule))
    }

    /// Whether a request is for what the file has: a module counts by its content, not its name.
    fn is_same(&self, rule: &Rule, choice: &PolicyChoice, wasm: Option<&[u8]>) -> bool {
        let Rule::Policy(own) = rule else { return false };
        let same_module = match wasm {
            None => own.name == choice.name,
            Some(wasm) => {
                PolicyChoice::is_path(&own.name)
                    && read_bytes(&resolve(&self.config_path, &own.name), wasm.len())
                        .is_ok_and(|it| it == wasm)
            }
        };
        same_module
            && (&own.parameters, own.min, own.max) == (&choice.parameters, choice.min, choice.max)
    }
}

fn read_request(request: LoadPolicy) -> Result<(PolicyChoice, Option<Vec<u8>>), String> {
    let LoadPolicy { role, policy, parameters, wasm, .. } = request;
    if policy.is_empty() || policy.len() > NAME_BYTES || policy.contains(char::is_control) {
        return Err(format!("a policy's name has 1 to {NAME_BYTES} printable characters"));
    }
    // The server reads no file on a client's word.
    if wasm.is_none() && PolicyChoice::is_path(&policy) {
        return Err(format!("{policy} is not bundled; send its content as `wasm`"));
    }
    if serde_json::Value::from(parameters.clone()).to_string().len() > limits::PARAMETER_BYTES {
        return Err(format!("the parameters take more than {} KiB", limits::PARAMETER_BYTES >> 10));
    }
    let mut choice = PolicyChoice { parameters, ..PolicyChoice::named(&policy) };
    if role == Role::Ttl {
        choice.take_bounds()?;
    }
    let wasm = wasm.map(|text| BASE64.decode(text.as_bytes())).transpose();
    Ok((choice, wasm.map_err(|error| format!("`wasm` is not base64: {error}"))?))
}
