// Renders the end of a game: the completion code, the score against its baselines, and the learner's estimate.
import { isRoom } from "./api.js";
import { createBar, createBarChart, createElement, createName, getElement } from "./dom.js";
import { findMax, formatCount, formatSigned } from "./numbers.js";

const MAX_WEIGHT_COUNT = 12;
// Matches the parenthesized probabilities and fitted parameters in a conclusion, such as " (rationality 3.2)".
const STATISTIC_PATTERN = / \([^()]*\d[^()]*\)/g;

export function renderResults(state, isServerReachable) {
  const { ending, end } = state;
  const canRestart = Boolean(ending.can_restart) && state.connected && isServerReachable;
  renderCompletion(ending.completion);
  renderBaselines(ending);
  getElement("score-summary").hidden = isRoom && !(ending.has_moves && ending.verdict);
  getElement("restart").hidden = !canRestart;
  getElement("restart-help").hidden = isRoom || canRestart;
  getElement("estimate").hidden = !end.reveal;
  if (end.reveal) renderEstimate(state);
}

function renderCompletion(completion) {
  const isLink = /^https?:\/\//i.test(completion);
  getElement("completion").hidden = !completion;
  getElement("completion-text").hidden = isLink;
  getElement("completion-link").hidden = !isLink;
  if (isLink) getElement("completion-link").href = completion;
  else getElement("completion-code").textContent = completion;
}

function renderBaselines({ baselines, verdict }) {
  const scale = findMax(baselines.map(([, total]) => Math.abs(total))) || 1;
  const variant = baselines.some(([, total]) => total < 0) ? "signed" : "";
  const rows = baselines.map(([label, total]) => [label, createBar(total / scale, variant), formatSigned(total)]);
  getElement("baselines").replaceChildren(createBarChart(rows));
  getElement("baselines-legend").textContent = verdict;
}

// Multiplies each weight by its feature's range and normalizes, so the result is independent of the features' units.
function standardizeWeights(weights, featureRanges) {
  const scaledWeights = weights.map((weight, index) => weight * featureRanges[index]);
  const norm = Math.hypot(...scaledWeights) || 1;
  return scaledWeights.map((weight) => weight / norm);
}

function renderEstimate(state) {
  const { theta, predicted, predictions, conclusion } = state.end.reveal;
  const accuracyText = predictions ? `It saw ${predicted} of your ${formatCount(predictions, "move")} coming. ` : "";
  getElement("conclusion-section").hidden = !conclusion;
  getElement("conclusion").textContent = conclusion?.replace(STATISTIC_PATTERN, "") ?? "";
  if (!theta) {
    const noEstimateText = conclusion ? "" : "This leader keeps no estimate of what you want.";
    getElement("estimate-summary").textContent = accuracyText + noEstimateText;
    return;
  }

  const estimatedWeights = standardizeWeights(theta, state.feature_ranges);
  const trueWeights = state.theta && standardizeWeights(state.theta, state.feature_ranges);
  const ranking = [...estimatedWeights.keys()];
  ranking.sort((first, second) => Math.abs(estimatedWeights[second]) - Math.abs(estimatedWeights[first]));
  getElement("estimate-summary").replaceChildren(
    accuracyText,
    "Its best guess is that ",
    createName(state.features[ranking[0]]),
    estimatedWeights[ranking[0]] < 0 ? " matters most to you, and that you avoid it." : " matters most to you.",
  );
  const rows = ranking.slice(0, MAX_WEIGHT_COUNT).map((index) => {
    const bar = createBar(estimatedWeights[index], "signed");
    if (trueWeights) bar.appendChild(createElement("span", "marker")).style.left = `${50 + 50 * trueWeights[index]}%`;
    return [state.features[index], bar, formatSigned(estimatedWeights[index])];
  });
  getElement("weights").replaceChildren(createBarChart(rows));
  getElement("weights-legend").textContent =
    "The bars show how much the leader thinks each thing sways you, from −1 to 1." +
    (trueWeights ? " The\u00a0◆ shows how much it really counted in your score." : "") +
    (ranking.length > MAX_WEIGHT_COUNT ? ` These are the ${MAX_WEIGHT_COUNT} largest of ${ranking.length}.` : "");
}
