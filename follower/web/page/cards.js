// Renders a small number of choices as cards.
import { markChoiceButton } from "./choices.js";
import {
  createBar,
  createBarChart,
  createElement,
  createLabeledValue,
  createName,
  getElement,
  replaceKeepingFocus,
} from "./dom.js";
import { formatPercent, formatSigned } from "./numbers.js";

export const MAX_CARD_COUNT = 9;
const MAX_COLUMN_COUNT = 5;

// If there are too many features, shows the choice's largest ones relative to their scales.
function createFeatureChart(turn, choice) {
  const getFraction = ({ index, scale }) => choice.featureValues[index] / scale;
  const compareMagnitudes = (first, second) => Math.abs(getFraction(second)) - Math.abs(getFraction(first));
  const variant = turn.features.some((feature) => feature.hasNegative) ? "signed" : "";
  const exceedsLimit = turn.features.length > turn.maxFeatureCount;
  const features = exceedsLimit ? turn.features.filter(getFraction).sort(compareMagnitudes) : turn.features;
  const rows = features
    .slice(0, turn.maxFeatureCount)
    .map((feature) => [
      feature.label,
      createBar(getFraction(feature), variant),
      turn.formatFeature(choice.featureValues[feature.index]),
    ]);
  const omittedCount = features.length - rows.length;
  const footnote = omittedCount ? createElement("span", "muted small", `and ${omittedCount} smaller`) : null;
  return [createBarChart(rows), footnote];
}

export function createCard(tag, turn, choice, shortcutKey = null) {
  const shortcut = shortcutKey && createElement("kbd", "", shortcutKey);
  return createElement(
    tag,
    "card",
    createElement("span", "line title", createName(choice.name), shortcut),
    turn.hasSites ? createLabeledValue("Patrolled", formatPercent(choice.coverage), "probability") : null,
    turn.hasSites ? createBar(choice.coverage, "coverage") : null,
    turn.hasStakes
      ? createLabeledValue("If not caught", formatSigned(choice.stakes[0]), "payoff")
      : createElement("span", "muted", turn.featureCaption),
    ...createFeatureChart(turn, choice),
    turn.hasStakes ? createLabeledValue("If caught", formatSigned(choice.stakes[1]), "payoff") : null,
    turn.formatExpected && createLabeledValue("Expected", turn.formatExpected(choice.payoff), "expected"),
  );
}

export function renderCards(turn) {
  const rowCount = Math.ceil(turn.choices.length / MAX_COLUMN_COUNT);
  const buttons = turn.choices.map((choice) => {
    const button = createCard("button", turn, choice, `${choice.index + 1}`);
    button.onclick = () => turn.selectAction(choice.index);
    return markChoiceButton(button, turn, choice);
  });
  getElement("choices").style.setProperty("--column-count", Math.ceil(turn.choices.length / rowCount));
  replaceKeepingFocus(getElement("choices"), buttons);
}
