// Entry point: polls the server's state, holds the selection, submits moves and calls the renderers.
import { getWithRetry, isRetryable, isRoom, sendRequest, session, updateSession, waitBeforeRetry } from "./api.js";
import { MAX_CARD_COUNT, renderCards } from "./cards.js";
import { buildTurn, renderConfirmBar, renderPayoffWeights } from "./choices.js";
import { getElement, showScreen, waitForClick } from "./dom.js";
import { renderHeader, renderStatus, SERVER_UNREACHABLE_TEXT } from "./header.js";
import { renderCommitment, renderHistory } from "./history.js";
import { getListedAction, renderList } from "./list.js";
import { joinRoom, showRules, waitForGameEnd } from "./lobby.js";
import { renderMap } from "./map.js";
import { renderResults } from "./results.js";

const MISSED_ACTION = -1;
// After a missed turn, input is ignored briefly, so that a late tap cannot apply to the next turn.
const MAX_INPUT_LOCK_MS = 1500;
const MAX_INPUT_LOCK_FRACTION = 0.25; // of the next turn's time limit
const TIMER_INTERVAL_MS = 100;

let state = null; // the latest response from /state
let sites = null; // the response from /sites, in a coverage game
let selectedAction = null; // selected in the open turn, and not yet confirmed
let submission = null; // { action, hasFailed } for the confirmed move of the open turn
let deadlineTime = Infinity; // Date.now() at which the open turn expires
let inputUnlockTime = 0;
let isPractice = false;
let isServerReachable = true;
let pollController = new AbortController();

function getPhase() {
  if (state.end) return state.ending ? "finished" : "restarting";
  if (!isServerReachable || !state.connected) return "disconnected";
  const lastTurn = state.turns.at(-1);
  const wasMissed = state.chosen === MISSED_ACTION || (state.seq === null && lastTurn?.missed && !submission);
  if (wasMissed || Date.now() < inputUnlockTime) return "late";
  if (state.seq === null) return "waiting";
  if (submission) return submission.hasFailed ? "retrying" : "waiting";
  return Date.now() < deadlineTime ? "turn" : "late";
}

function renderChoices(phase) {
  const isOpen = phase === "turn";
  const highlightedAction = submission?.action ?? (isOpen ? selectedAction : null);
  const turn = { ...buildTurn(state, sites), isOpen, highlightedAction, selectAction };
  const usesList = Boolean(sites?.map) || turn.choices.length > MAX_CARD_COUNT;
  getElement("map-view").hidden = !sites?.map;
  getElement("list").hidden = !usesList;
  if (sites?.map) renderMap(turn, sites);
  (usesList ? renderList : renderCards)(turn);
  renderConfirmBar(turn);
  renderPayoffWeights(state);
}

function renderPage() {
  if (!state) return;
  const phase = getPhase();
  const isPracticeDone = isPractice && state.turns.length > 0;
  const isPlaying = Boolean(state.commit) && !state.end;
  renderHeader(state, isPractice);
  renderStatus(state, { phase, isServerReachable, deadlineTime });
  renderHistory(state);
  getElement("start").hidden = !isPracticeDone;
  getElement("status").hidden = isPracticeDone;
  getElement("confirm-bar").hidden = isPracticeDone || !isPlaying;
  getElement("play").hidden = !isPlaying;
  getElement("commitment").hidden = !isPlaying || Boolean(sites);
  getElement("results").hidden = !state.ending;
  if (isPlaying) renderChoices(phase);
  if (isPlaying && !sites) renderCommitment(state);
  if (state.ending) renderResults(state, isServerReachable);
}

function updateTimer() {
  if (!state) return;
  const phase = getPhase();
  if (phase === getElement("status").dataset.phase) renderStatus(state, { phase, isServerReachable, deadlineTime });
  else renderPage();
}

const isTurnOpen = () => state !== null && !getElement("game").hidden && getPhase() === "turn";

// Cards, list rows, the map and the digit keys only select. A move is sent only by confirmSelection.
function selectAction(action, { focusConfirm = false } = {}) {
  if (!isTurnOpen()) return;
  if (!(sites ? action < sites.names.length : state.choices.some(({ index }) => index === action))) return;
  selectedAction = action;
  renderPage();
  if (focusConfirm) getElement("confirm").focus({ preventScroll: true });
}

// Retries until the server accepts or rejects the move, or the turn ends. The server ignores duplicates.
async function confirmSelection() {
  if (!isTurnOpen() || selectedAction === null) return;
  const body = { seq: state.seq, action: selectedAction };
  const attempt = { action: selectedAction, hasFailed: false };
  submission = attempt;
  selectedAction = null;
  renderPage();
  while (submission === attempt) {
    try {
      const result = await sendRequest(isPractice ? "practice" : "move", { body });
      attempt.hasFailed = false;
      if (isPractice) Object.assign(state, result);
      break;
    } catch (error) {
      attempt.hasFailed = true;
      if (!isRetryable(error) && submission === attempt) submission = null;
      restartPoll();
      renderPage();
      await waitBeforeRetry();
    }
  }
  renderPage();
}

// Requests the state immediately, after a failed move or a suspension that may have dropped the connection.
function restartPoll() {
  if (state) state.version = -1;
  pollController.abort("restart");
}

function setState(newState) {
  const remainingMs = 1000 * (newState?.seconds_left ?? Infinity);
  if (newState?.commit?.seq !== state?.commit?.seq || newState?.end) {
    selectedAction = null;
    submission = null;
    const lockMs = Math.min(MAX_INPUT_LOCK_MS, MAX_INPUT_LOCK_FRACTION * remainingMs);
    if (state && newState?.turns.at(-1)?.missed) inputUnlockTime = Date.now() + lockMs;
  }
  if (newState?.end && !state?.end) scrollTo(0, 0);
  deadlineTime = Date.now() + remainingMs;
  state = newState;
}

async function pollState() {
  const seen = state && isServerReachable ? state.version : -1;
  pollController = new AbortController();
  try {
    const newState = await sendRequest("state", { parameters: { seen }, controller: pollController });
    if (state && newState.run !== state.run) return location.reload();
    if (newState.teams) sites ??= await sendRequest("sites");
    if (newState.version === seen) return;
    setState(newState);
    isServerReachable = true;
  } catch {
    if (pollController.signal.reason === "restart") return;
    isServerReachable = false;
  }
  if (!state) getElement("status").textContent = SERVER_UNREACHABLE_TEXT;
  renderPage();
}

async function runTutorial(lobby, practiceState) {
  await showRules(lobby, practiceState);
  isPractice = true;
  setState(practiceState);
  showScreen("game");
  renderPage();
  await waitForClick("start");
}

async function enterRoom() {
  const lobby = await getWithRetry("lobby");
  if (!session.seat) await joinRoom(lobby);
  const practiceState = await getWithRetry("practice");
  if (practiceState.teams) sites = await getWithRetry("sites");
  const tutorialController = new AbortController();
  await Promise.race([runTutorial(lobby, practiceState), waitForGameEnd(tutorialController.signal)]);
  tutorialController.abort();
  updateSession({ practised: true });
  isPractice = false;
  setState(null);
}

function handleKeyDown(event) {
  // A held Enter key must not both select and confirm.
  if (event.key === "Enter" && event.repeat) event.preventDefault();
  if (event.target.matches("input") || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  if (/^[1-9]$/.test(event.key)) {
    const index = event.key - 1;
    selectAction(getElement("list").hidden ? index : getListedAction(index), { focusConfirm: true });
  } else if (event.key === "Enter" && event.target.matches('body, #map, .choice[aria-pressed="true"]')) {
    event.preventDefault();
    confirmSelection();
  }
}

async function restartGame() {
  if (!(await sendRequest("again", { body: {} }).catch(() => null))) return;
  state.ending = null;
  renderPage();
}

const waitForVisibilityChange = () =>
  new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));

addEventListener("keydown", handleKeyDown);
addEventListener("resize", renderPage);
addEventListener("online", restartPoll);
document.addEventListener("visibilitychange", restartPoll);
matchMedia("(prefers-color-scheme: dark)").onchange = renderPage;
setInterval(updateTimer, TIMER_INTERVAL_MS);
getElement("confirm").onclick = confirmSelection;
getElement("restart").onclick = restartGame;

if (isRoom && !session.practised) await enterRoom();
showScreen("game");
// Polling continues after the game until the server exits, because `dsg play` offers a restart only to an open page.
while (!state?.ending || (isServerReachable && state.connected)) {
  // In a room, requesting a step starts its timer.
  while (isRoom && document.hidden) await waitForVisibilityChange();
  await pollState();
  if (!isServerReachable) await waitBeforeRetry();
}
