// The view model of a turn, shared by the cards, the list and the map, and the bar that confirms a selection.
import { createElement, createName, getElement } from "./dom.js";
import { createFixedFormatter, findMax, formatNumber, formatPercent, formatSigned } from "./numbers.js";

const MAX_FEATURE_COUNT = 8;

// Each choice has `index`, `name` and `featureValues`, and if they apply, `coverage`, `stakes` and `payoff`.
export function buildTurn(state, sites) {
  // Without sites, feature values are expectations, which would reveal the hidden expected payoff.
  const showsPayoffTable = state.hide_expected && state.theta && !state.has_sites;
  const buildChoices = sites ? buildSiteChoices : showsPayoffTable ? buildPayoffTableChoices : buildActionChoices;
  const { choices, labels } = buildChoices(state, sites);
  const features = getNonzeroFeatures(labels, choices);
  const commonScale = findMax(features.map((feature) => feature.scale));
  return {
    choices,
    // A payoff table is shown in full, on one scale.
    features: showsPayoffTable ? features.map((feature) => ({ ...feature, scale: commonScale })) : features,
    maxFeatureCount: showsPayoffTable ? Infinity : MAX_FEATURE_COUNT,
    formatFeature: showsPayoffTable ? formatSigned : formatNumber,
    featureCaption: state.has_sites ? "If you get away" : showsPayoffTable ? "If the leader draws" : "On average",
    hasSites: state.has_sites,
    hasStakes: state.has_sites && Boolean(state.theta),
    // Null if expected payoffs are hidden. `decimals` is enough to distinguish the best choice from the others.
    formatExpected: state.decimals === null ? null : createFixedFormatter(state.decimals),
    lastDraw: state.drawn,
  };
}

function buildActionChoices({ choices, features }) {
  return {
    labels: features,
    choices: choices.map((choice) => ({ ...choice, featureValues: choice.prize ?? choice.features })),
  };
}

function buildPayoffTableChoices({ choices, commit: { strategy }, leader_actions: actionNames }) {
  const support = [...strategy.keys()].filter((action) => strategy[action] > 0);
  support.sort((first, second) => strategy[second] - strategy[first]);
  return {
    labels: support.map((action) => `${actionNames[action]} (${formatPercent(strategy[action])})`),
    choices: choices.map((choice) => ({ ...choice, featureValues: support.map((action) => choice.stakes[action]) })),
  };
}

// In a coverage game, the choices are computed from the static site data and the coverage vector.
function buildSiteChoices(state, sites) {
  const [uncovered, covered] = state.type_utilities ?? sites.utilities ?? [];
  const choices = state.commit.strategy.map((coverage, index) => ({
    index,
    name: sites.names[index],
    coverage,
    featureValues: sites.prizes[index],
    stakes: uncovered ? [uncovered[index], covered[index]] : null,
    payoff: uncovered ? (1 - coverage) * uncovered[index] + coverage * covered[index] : null,
  }));
  return { labels: state.features, choices };
}

// `scale` is the feature's largest magnitude over the choices.
function getNonzeroFeatures(labels, choices) {
  return labels
    .map((label, index) => ({
      label,
      index,
      scale: findMax(choices.map((choice) => Math.abs(choice.featureValues[index]))),
      hasNegative: choices.some((choice) => choice.featureValues[index] < 0),
    }))
    .filter((feature) => feature.scale > 0);
}

// Uses aria-disabled, because a `disabled` button loses keyboard focus.
export function markChoiceButton(button, turn, choice) {
  button.classList.add("choice");
  button.setAttribute("aria-disabled", !turn.isOpen);
  button.setAttribute("aria-pressed", turn.highlightedAction === choice.index);
  return button;
}

function describeChoice(turn, choice) {
  const details = [
    turn.hasSites && `Patrolled ${formatPercent(choice.coverage)}`,
    turn.formatExpected && `Expected ${turn.formatExpected(choice.payoff)}`,
    turn.hasStakes && `If not caught ${formatSigned(choice.stakes[0])}`,
    turn.hasStakes && `If caught ${formatSigned(choice.stakes[1])}`,
  ];
  return details.filter(Boolean).map((text) => createElement("span", "", text));
}

export function renderConfirmBar(turn) {
  const choice = turn.choices.find(({ index }) => index === turn.highlightedAction);
  const prompt = turn.isOpen ? `Pick ${turn.hasSites ? "a site" : "an action"}, then confirm it here.` : "";
  getElement("selection-name").replaceChildren(choice ? createName(choice.name) : "");
  getElement("selection-details").replaceChildren(...(choice ? describeChoice(turn, choice) : [prompt]));
  getElement("confirm").textContent = turn.hasSites ? "Attack" : "Confirm";
  getElement("confirm").setAttribute("aria-disabled", !(choice && turn.isOpen));
}

export function renderPayoffWeights({ theta, features }) {
  const weights = theta?.length <= MAX_FEATURE_COUNT ? theta : [];
  getElement("payoff-weights").replaceChildren(
    ...weights.flatMap((weight, index) => [
      index ? ", " : "Your payoff weighs ",
      createName(features[index]),
      `\u00a0${formatSigned(weight)}`,
    ]),
  );
}
