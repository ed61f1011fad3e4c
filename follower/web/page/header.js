// Renders the header (progress and scores) and the status line.
import { createName, getElement } from "./dom.js";
import { formatInteger, formatSigned } from "./numbers.js";

export const SERVER_UNREACHABLE_TEXT = "Disconnected: dsg is not answering. Trying again…";
const END_REASON_TEXTS = {
  ended: "Your host has ended the session.",
  removed: "Your host has removed you from this room.",
  failed: "Sorry, something went wrong with your leader, and this game cannot go on.",
};

function formatProgress({ commit, end, episodes, horizon }) {
  if (!commit || end) return "";
  const formatPosition = (index, total) => formatInteger(index) + (total ? ` of ${formatInteger(total)}` : "");
  const episodeText = horizon > 1 ? ` · episode ${formatPosition(commit.episode, episodes)}` : "";
  return ` · turn ${formatPosition(commit.seq, episodes * horizon)}${episodeText}`;
}

export function renderHeader(state, isPractice) {
  const { commit, end } = state;
  const progress = [createName(state.name ?? state.game), formatProgress(state)];
  document.title = `${state.role} · dsg`;
  document.body.dataset.seq = isPractice ? "practice" : (commit?.seq ?? 0);
  getElement("role").textContent = `${state.role}.`;
  getElement("rules").textContent = state.rules;
  getElement("instructions").hidden = Boolean(end);
  getElement("progress").replaceChildren(...(isPractice ? ["A practice turn, which does not count"] : progress));
  getElement("state").textContent = end ? "Game over" : (commit?.state ?? "Getting ready");
  getElement("state-description").hidden = Boolean(end);
  getElement("state-description").textContent = state.state_meaning;
  getElement("player-score").hidden = !state.has_payoffs;
  getElement("payoff").textContent = formatSigned(state.score.payoff);
  getElement("reward").textContent = formatSigned(state.score.reward);
}

function describeEnd({ end, ending }) {
  if (!ending) return "";
  const reasonText = END_REASON_TEXTS[end.reason] ?? "That was the last turn.";
  if (end.reason === "removed" || end.reason === "failed") return reasonText;
  const closingText = ending.has_moves ? "Thank you for playing!" : "You made no move, so this game does not count.";
  return `${reasonText} ${closingText}`;
}

export function renderStatus(state, { phase, isServerReachable, deadlineTime }) {
  const remainingSeconds = Math.max(0, Math.ceil((deadlineTime - Date.now()) / 1000));
  const timerText = Number.isFinite(deadlineTime) ? ` ${remainingSeconds} s left.` : "";
  const leaderOfflineText = "Disconnected: the leader is away. The game goes on when it returns.";
  const text = {
    finished: describeEnd(state),
    restarting: "Starting a new game…",
    disconnected: isServerReachable ? leaderOfflineText : SERVER_UNREACHABLE_TEXT,
    late: "Too late: time ran out.",
    retrying: "Sending your move again…",
    turn: `Your turn: pick ${state.has_sites ? "a site" : "an action"}.${timerText}`,
    waiting: "Waiting for the leader…",
  }[phase];
  const status = getElement("status");
  status.dataset.phase = phase;
  // Screen readers announce every assignment to a live region.
  if (status.textContent !== text) status.textContent = text;
}
