// The screens before a room's game: the join form with its consent text, and the rules.
import { ClientError, participantLabel, sendRequest, session, updateSession, waitBeforeRetry } from "./api.js";
import { createElement, createName, getElement, showScreen, waitForClick } from "./dom.js";
import { formatCount } from "./numbers.js";

// crypto.randomUUID requires a secure context, and a classroom may use plain HTTP.
const generateRequestId = () => crypto.getRandomValues(new Uint32Array(4)).join("-").padStart(16, "0");

function renderJoinForm(lobby) {
  const timeLimitText = lobby.deadline ? `with ${formatCount(lobby.deadline, "second")} for each` : "at your own pace";
  const summary = ` · ${formatCount(lobby.turns, "turn")}, ${timeLimitText}`;
  getElement("game-summary").replaceChildren(createName(lobby.game), summary);
  getElement("consent").hidden = !lobby.consent;
  getElement("consent-text").textContent = lobby.consent ?? "";
  getElement("agree").required = Boolean(lobby.consent);
  getElement("name").maxLength = lobby.longest_name;
  getElement("name").required = !participantLabel;
  getElement("name-optional").hidden = !participantLabel;
  getElement("join-error").textContent = lobby.refusal ?? "";
}

// The request ID is stored before the first attempt, so a retry, a reload or a second tab gets the same token.
export async function joinRoom(lobby) {
  updateSession({ requestId: session.requestId ?? generateRequestId() });
  renderJoinForm(lobby);
  getElement("join-form").onsubmit = (event) => event.preventDefault();
  showScreen("join-form");
  while (!session.seat) {
    await new Promise((resolve) => getElement("join-form").addEventListener("submit", resolve, { once: true }));
    const body = { name: getElement("name").value, label: participantLabel, request_id: session.requestId };
    getElement("join").disabled = true;
    getElement("join-error").textContent = "";
    try {
      updateSession(await sendRequest("seat", { body }));
      getElement("join").textContent = "Joining…";
    } catch (error) {
      const isRejected = error instanceof ClientError;
      getElement("join-error").textContent = isRejected ? error.message : "The room is not answering. Try again.";
      getElement("join").disabled = false;
    }
  }
}

export async function showRules(lobby, state) {
  const rules = [
    state.rules,
    state.theta && state.has_sites && "Each site shows what you get if you get away, and if you are caught.",
    state.has_payoffs && !state.hide_expected && "“Expected” is what a choice pays on average.",
    state.state_meaning,
    "You have a leader of your own, which may learn from your choices. The other players do not affect your game.",
    `The game has ${formatCount(lobby.turns, "turn")}. In each, make your pick and then confirm it. ` +
      (lobby.deadline
        ? `You have ${formatCount(lobby.deadline, "second")} for each, and a turn that you miss does not count.`
        : "Take the time that you need."),
  ];
  getElement("rules-title").textContent = state.role;
  getElement("rules-list").replaceChildren(...rules.filter(Boolean).map((rule) => createElement("li", "", rule)));
  showScreen("rules-screen");
  await waitForClick("practice");
}

// Resolves when the player is removed or the session ends, or when `signal` aborts. It starts no turn's timer.
export async function waitForGameEnd(signal) {
  while (!signal.aborted) {
    const controller = new AbortController();
    signal.onabort = () => controller.abort();
    const response = await sendRequest("end", { controller }).catch(waitBeforeRetry);
    if (response?.finished) return;
  }
}
