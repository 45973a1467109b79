// A service's policies: what is live, what is on trial, and the controls to change them.

import { post, useApi } from "../api.js";
import { changeButton, confirm } from "../confirm.js";
import { number, percent, timestamp } from "../format.js";
import { badge, card, code, field, form, loaded, quiet, table } from "../widgets.js";
import { serviceHeading } from "./service.js";
import { services } from "./services.js";

const { h } = preact;
const { useState } = preactHooks;
const UPLOAD = "(upload)";
const CONSTANT = "(constant)";
const ROLES = { select: "Selection", ttl: "TTL" };

/** @param {{ query: Record<string, string> }} properties */
export function Policies({ query: { name } }) {
  const [listing, setListing] = useState({ filter: "", skip: 0 });
  const overview = useApi(name ? null : "overview", listing, 5);
  const list = useApi(name ? "policies" : null, { service: name }, 2);
  if (!name)
    return [h("h1", null, "Policies"), loaded(overview, (data) => services(data, listing, setListing, "policies"))];
  return [
    serviceHeading(name, "policies"),
    loaded(list, ({ services: [service], bundled, history }) => [
      h(
        "div",
        { class: "columns even" },
        rule(name, "select", service.select, history),
        rule(name, "ttl", service.ttl, history),
      ),
      card("Load a policy", null, h(Load, { service: name, bundled })),
      card(
        "History",
        null,
        table(
          ["Time", "Role", "Action", "Policy", "By", "Note"],
          history
            .toReversed()
            .map((entry) => [
              timestamp(Date.parse(entry.time)),
              entry.role,
              entry.action,
              code(entry.policy),
              entry.by,
              entry.note,
            ]),
          "Its policies have not been changed.",
        ),
      ),
    ]),
  ];
}

/**
 * @param {string} service
 * @param {Api["Role"]} role
 * @param {Api["RuleStatus"]} status
 * @param {Api["HistoryEntry"][]} history
 */
function rule(service, role, status, history) {
  const { running, file, trial, rolled_back: failed } = status;
  const step = (
    /** @type {"promote" | "rollback"} */ route,
    /** @type {string} */ verb,
    /** @type {string} */ effect,
  ) =>
    changeButton({
      verb,
      question: `${verb} ${role} of ${service}?`,
      effect,
      act: () => post(`policies/${route}`, { service, role }),
    });
  const steps = [
    trial && step("promote", "Promote", `${trial.candidate.running} will answer all clients, in place of ${running}.`),
    history.some((entry) => entry.role === role) &&
      step(
        "rollback",
        "Roll back",
        trial ? `The trial will end, and ${running} stays.` : `The version before ${running} will answer again.`,
      ),
  ];
  return card(
    `${ROLES[role]} policy`,
    h("div", { class: "tools" }, steps),
    h("p", null, status.resting ? badge("bad", "suspended") : badge("good", "live"), " ", code(running)),
    file && quiet(`Loaded in place of the file's ${file}.`),
    status.last_fault && quiet(`Faults: ${status.faults}. The last: ${status.last_fault}`),
    failed && h("p", { class: "notice warn" }, `The candidate ${failed.policy} was rolled back: ${failed.note}`),
    trial && comparison(trial, status.faults, role),
  );
}

/**
 * @param {Api["TrialStatus"]} trial
 * @param {number} liveFaults
 * @param {Api["Role"]} role
 */
function comparison({ canary, candidate, agreement, max_faults, live_score, candidate_score }, liveFaults, role) {
  const both = (/** @type {(score: Api["ScoreStatus"]) => string} */ format) =>
    [live_score, candidate_score].map(format);
  const byEndpoint = live_score.endpoints.map(({ address }, index) => [
    address,
    ...both(({ endpoints }) =>
      role === "ttl" ? `${number(endpoints[index].mean_ttl)} s` : percent(endpoints[index].share),
    ),
  ]);
  return [
    h(
      "p",
      null,
      badge("note", canary == null ? "shadow" : `${canary}% canary`),
      " ",
      code(candidate.running),
      agreement != null && ` agrees in ${percent(agreement)} of decisions`,
    ),
    candidate.last_fault && quiet(`Its last fault: ${candidate.last_fault}`),
    table(
      ["", ">Live", ">Candidate"],
      [
        ...byEndpoint,
        ["Decisions", ...both((score) => number(score.decisions))],
        ["Mean fuel", ...both((score) => number(score.mean_fuel))],
        ["Faults", number(liveFaults), `${candidate.faults} of ${max_faults}`],
      ],
    ),
  ];
}

/** @param {{ service: string, bundled: Api["BundledPolicy"][] }} properties */
function Load({ service, bundled }) {
  const [{ role, policy, mode }, setChoices] = useState({ role: "select", policy: UPLOAD, mode: "shadow" });
  const choice = (
    /** @type {string} */ label,
    /** @type {"role" | "policy" | "mode"} */ name,
    /** @type {string[][]} */ options,
  ) => {
    const onChange = (/** @type {Event} */ event) =>
      setChoices({
        role,
        policy: name === "role" ? UPLOAD : policy,
        mode,
        [name]: /** @type {HTMLSelectElement} */ (event.target).value,
      });
    return h(
      "label",
      null,
      label,
      h(
        "select",
        { name, value: { role, policy, mode }[name], onChange },
        options.map(([value, text]) => h("option", { value }, text ?? value)),
      ),
    );
  };
  const submit = (/** @type {FormData} */ fields) => {
    const file = fields.get("file");
    const canary = mode === "canary" ? Number(fields.get("canary")) : undefined;
    const name = file instanceof File ? file.name : String(fields.get("constant") ?? policy);
    const effects = {
      shadow: "run beside the live policy, and change no answer",
      canary: `answer ${canary}% of client groups`,
    };
    const act = async () => {
      const wasm = file instanceof File ? await base64(file) : undefined;
      const parameters = readParameters(String(fields.get("parameters")));
      return post("policies", { service, role, policy: name, wasm, parameters, shadow: mode === "shadow", canary });
    };
    const effect = mode === "shadow" || mode === "canary" ? effects[mode] : "answer all clients at once";
    confirm({ verb: "Load", question: `Load ${name} for ${service}?`, effect: `It will ${effect}.`, act });
  };
  const others = [[UPLOAD, "Upload a .wasm"], ...(role === "ttl" ? [[CONSTANT, "A constant"]] : [])];
  return [
    form(
      submit,
      choice("Role", "role", Object.entries(ROLES)),
      choice("Policy", "policy", [
        ...others,
        ...bundled.filter((option) => option.role === role).map((option) => [option.name]),
      ]),
      policy === UPLOAD && field("Module", "file", { type: "file", accept: ".wasm", required: true }),
      policy === CONSTANT && field("Duration", "constant", { placeholder: "30s", required: true }),
      field("Parameters as JSON", "parameters", { placeholder: '{"key": 1}' }),
      choice("Start as", "mode", [
        ["shadow", "A shadow"],
        ["canary", "A canary"],
        ["live", "Live at once"],
      ]),
      mode === "canary" &&
        field("Percent", "canary", {
          type: "number",
          min: 0.01,
          max: 100,
          step: "any",
          defaultValue: 10,
          required: true,
        }),
      h("button", { class: "primary" }, "Load…"),
    ),
    quiet(bundled.find((option) => option.name === policy)?.summary),
  ];
}

/** @param {string} text */
function readParameters(text) {
  try {
    return JSON.parse(text.trim() || "{}");
  } catch (error) {
    throw new Error(`the parameters are not JSON: ${/** @type {Error} */ (error).message}`);
  }
}

/**
 * @param {File} file
 * @returns {Promise<string>}
 */
const base64 = (file) =>
  new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split(",")[1] ?? "");
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
