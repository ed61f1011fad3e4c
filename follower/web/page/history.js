// Renders the leader's commitment, the last turn's outcome and the table of past turns.
import { createBar, createBarChart, createElement, createName, getElement } from "./dom.js";
import { formatInteger, formatPercent, formatSigned } from "./numbers.js";

const MAX_BAR_COUNT = 12;

export function renderCommitment({ commit, leader_actions: actionNames }) {
  let actions = commit.strategy.map((probability, index) => ({ label: actionNames[index], probability }));
  if (actions.length > MAX_BAR_COUNT) {
    actions = actions.filter(({ probability }) => probability > 0);
    actions.sort((first, second) => second.probability - first.probability);
  }
  const omittedActions = actions.splice(MAX_BAR_COUNT);
  if (omittedActions.length) {
    const probability = omittedActions.reduce((sum, action) => sum + action.probability, 0);
    actions.push({ label: `${formatInteger(omittedActions.length)} more`, probability });
  }
  const rows = actions.map(({ label, probability }) => [
    label,
    createBar(probability, "coverage"),
    formatPercent(probability),
  ]);
  getElement("commitment-chart").replaceChildren(createBarChart(rows));
}

function describeOutcome(turn) {
  if (turn.missed) return [`You were too late for turn ${formatInteger(turn.seq)}, so it does not count.`];
  const captureText = turn.caught === null ? "" : turn.caught ? "✗ Caught. " : "✓ Got away. ";
  const payoffText = turn.payoff === null ? "" : `You get ${formatSigned(turn.payoff)}. `;
  return [
    createElement("b", turn.caught ? "caught" : "", captureText, payoffText),
    "You chose ",
    createName(turn.response),
    createElement("span", "leader-draw", " and the leader drew ", createName(turn.leader_action)),
    ".",
  ];
}

function createHistoryRow(turn) {
  const captureSymbol = turn.caught === null ? "" : turn.caught ? "✗\u00a0" : "✓\u00a0";
  const cells = turn.missed
    ? ["too late", "", "", ""]
    : [
        createElement("span", "", captureSymbol, createName(turn.response)),
        createName(turn.leader_action),
        turn.payoff === null ? "–" : formatSigned(turn.payoff),
        formatSigned(turn.reward),
      ];
  return createElement("tr", "", ...[`${turn.seq}`, ...cells].map((cell) => createElement("td", "", cell)));
}

export function renderHistory({ turns, end, has_sites: hasSites }) {
  const lastTurn = getElement("last-turn");
  lastTurn.dataset.placeholder = hasSites
    ? "You see the chance that each site is patrolled, but not where the patrols go."
    : "You see the odds of the leader's actions, but not which one is drawn.";
  lastTurn.hidden = Boolean(end) && !turns.length;
  lastTurn.replaceChildren(...(turns.length ? describeOutcome(turns.at(-1)) : []));
  getElement("history").hidden = !turns.length;
  getElement("history-rows").replaceChildren(...turns.map(createHistoryRow).reverse());
}
