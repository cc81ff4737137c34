// The keys of each model and controller, as [label, hint]. A key that is not listed is still kept and shown.

const gain = ["Gain", "pv per unit of output"];
const delay = ["Dead time", "s"];

export const TYPES = {
  controller: {
    aimc: ["Algorithmic IMC", {
      filter_time: ["Filter time", "s; shorter is faster"],
      estimator_time: ["Estimator time", "s; empty: the filter time"],
    }],
    imc: ["IMC", { filter_time: ["Filter time", "s; 0 is deadbeat"], filter_order: ["Filter order", "1 to 8"] }],
    pimc: ["P-IMC", {
      gain: ["Controller gain", "K; higher is faster"],
      model_gain: ["Model gain", gain[1]],
      model_delay: ["Model dead time", "s"],
      settling_time: ["Settling time", "s, with the dead time"],
      feedback_gain: ["Feedback gain", "0 for a stable plant"],
      alpha: ["Alpha", "0 to 1"],
      gamma: ["Gamma", "0 to 1"],
      settling_band: ["Settling band", "%"],
      order: ["Order", "1 or 2"],
      prefilter_time: ["Prefilter time", "s"],
    }],
    pid: ["PID", {
      kc: ["Kc", "ideal form"],
      ti: ["Ti", "s; empty: no integral"],
      td: ["Td", "s"],
      filter_time: ["Filter time", "s; in place of Kc, Ti, Td"],
      derivative_filter_time: ["Derivative filter", "s"],
      setpoint_weight: ["Set-point weight", "0 to 1"],
      derivative_weight: ["Derivative weight", "0 to 1"],
    }],
  },
  model: {
    "": ["No model", {}],
    fopdt: ["First order", { gain, lag: ["Lag", "s; negative is unstable"], delay }],
    sopdt: ["Second order", { gain, lag: ["Lag", "s"], lag2: ["Second lag", "s"], delay }],
    integrator: ["Integrator", { gain: ["Gain", "pv a second per unit"], lag: ["Lag", "s"], delay }],
    tf: ["Transfer function", {
      num: ["Numerator", "[…], highest power first"], den: ["Denominator", "[…], highest power first"], delay,
    }],
    ss: ["State space", { a: ["A", "[[…], […]]"], b: ["B", "[…]"], c: ["C", "[…]"], delay }],
    ode: ["Equations", {
      derivatives: ["Derivatives", '{"state": "expression"}'],
      output: ["PV expression", "of the states"],
      initial: ["Initial states", '{"state": value}'],
      parameters: ["Parameters", '{"name": value}'],
      delay,
    }],
  },
};

export const JSON_KEYS = new Set(["num", "den", "a", "b", "c", "derivatives", "initial", "parameters"]);
export const TEXT_KEYS = new Set(["output"]);
export const PARTS = ["controller", "model", "feedforward", "schedule"];

/** A tuning alone, from a revision or a loop's config. */
export const tuningOf = (record) =>
  Object.fromEntries(PARTS.filter((part) => record[part]).map((part) => [part, record[part]]));
