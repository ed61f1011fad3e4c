// The monitor: polls the room's state, renders it, and sends the teacher's commands. Requires dom.js.
const POLL_INTERVAL_MS = 1000;
const ERROR_DURATION_MS = 6000;
const TIE_TOLERANCE = 1e-9;

// A projector shows the address bar, so the secret path moves from the URL to session storage.
if (!location.pathname.endsWith("/projector")) {
  sessionStorage.setItem("monitor", location.pathname);
  history.replaceState(null, "", "../../projector");
}
const apiPath = sessionStorage.getItem("monitor");
const sortButtons = document.querySelectorAll("[data-sort-key]");

let room = null;
let commandError = "";

// View settings are in session storage, so that they persist across a reload.
const isAnonymous = () => sessionStorage.getItem("anonymous") === "true";
const getSortKey = () => sessionStorage.getItem("sortKey") ?? "skill";
const getDisplayName = (player) => (isAnonymous() ? `Player ${player.player}` : player.name);
const formatProgress = (player) => `${player.steps} of ${room.turns}`;

// Sends a POST if there is a `body`, and otherwise a GET. Throws the response's text if the status is not 2xx.
async function sendRequest(route, body) {
  const response = await fetch(apiPath + route, body && { method: "POST", body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const fetchResults = (route) => sendRequest(route + (isAnonymous() ? "?anonymous" : ""));
const sendCommand = (route, body) => sendRequest(route, body).then(refreshState, showCommandError);

function showError(message) {
  getElement("error").textContent = message;
  getElement("error").hidden = !message;
}

function showCommandError(error) {
  commandError = error.message;
  showError(commandError);
  setTimeout(() => (commandError = ""), ERROR_DURATION_MS);
}

// Resolves to whether the user confirmed.
function requestConfirmation(question, confirmLabel) {
  const dialog = getElement("confirmation");
  const { promise, resolve } = Promise.withResolvers();
  setChildren(getElement("confirmation-text"), question);
  getElement("yes").textContent = confirmLabel;
  dialog.returnValue = "";
  dialog.onclose = () => resolve(dialog.returnValue === "yes");
  dialog.showModal();
  return promise;
}

const createTruncatedName = (player) => createHtml("bdi", { class: "truncated" }, getDisplayName(player));

// Names can be equal, invisible or truncated to the same prefix, so the style sheet appends the seat number.
function createPlayerLabel(player) {
  const attributes = isAnonymous() ? {} : { "data-number": player.player };
  return createHtml("span", { class: "player", ...attributes }, createTruncatedName(player));
}

function renderInvitation() {
  const [, origin, secret] = room.join.replace("http://", "").match(/(.*\/)([^/]+)\/$/);
  const countPlayers = (status) => room.players.filter((player) => player.status === status).length;
  const closedHeading = room.ended ? "The session has ended" : "The doors are closed";
  getElement("heading").textContent = room.doors_open ? "Scan to play" : closedHeading;
  getElement("invitation").classList.toggle("closed", !room.doors_open);
  if (getElement("qr").getAttribute("src") !== room.qr) {
    getElement("qr").src = room.qr;
    setChildren(getElement("link"), createHtml("span", {}, origin), createHtml("span", {}, secret));
  }
  getElement("loopback-note").hidden = !room.local_only || !room.doors_open;
  getElement("joined").textContent = room.players.length;
  getElement("playing").textContent = countPlayers("playing");
  getElement("finished").textContent = countPlayers("finished");
}

// Skill from a few turns is mostly noise, so a player needs half the median number of scored turns to be ranked.
function rankPlayers(sortKey) {
  const scoredPlayers = room.players.filter((player) => player.scored > 0 && player[sortKey] !== null);
  const turnCounts = scoredPlayers.map((player) => player.scored).toSorted((a, b) => a - b);
  const medianTurnCount = turnCounts[Math.floor(turnCounts.length / 2)];
  const comparePlayers = (a, b) =>
    Math.abs(b[sortKey] - a[sortKey]) < TIE_TOLERANCE ? b.scored - a.scored : b[sortKey] - a[sortKey];
  return scoredPlayers.filter((player) => 2 * player.scored >= medianTurnCount).toSorted(comparePlayers);
}

// As in the debrief, 100% is reserved for perfect play.
function formatSkill(skill) {
  if (skill === null) return "–";
  if (skill >= 0.995 && skill < 1 - TIE_TOLERANCE) return ">99%";
  return `${Math.round(100 * skill)}%`.replace("-", "−");
}

// Returns a formatter with a fixed number of decimals, which gives the largest of `payoffs` three significant digits.
function createPayoffFormatter(payoffs) {
  const maxMagnitude = Math.max(...payoffs.map(Math.abs), 1e-9);
  const decimalCount = Math.min(Math.max(2 - Math.floor(Math.log10(maxMagnitude)), 0), 8);
  const options = { minimumFractionDigits: decimalCount, maximumFractionDigits: decimalCount, signDisplay: "exceptZero" };
  return (payoff) => payoff.toLocaleString("en", options).replace("-", "−");
}

function renderScoreboard() {
  const sortKey = getSortKey();
  const rankedPlayers = rankPlayers(sortKey);
  const maxRowCount = room.players.length > 80 ? 5 : 8; // A large class needs the space for its tiles.
  const topPlayers = rankedPlayers.slice(0, maxRowCount);
  const formatPayoff = createPayoffFormatter(topPlayers.flatMap(({ score, luck }) => [score, luck]));
  const createCell = (className, content) => createHtml("td", { class: className }, content);
  const rows = topPlayers.map((player) => {
    const rank = 1 + topPlayers.findIndex((other) => other[sortKey] - player[sortKey] < TIE_TOLERANCE);
    return createHtml(
      "tr",
      {},
      createCell("", rank),
      createCell("", createPlayerLabel(player)),
      createCell("number", formatSkill(player.skill)),
      createCell("", createHtml("span", { class: "bar", style: `width: ${100 * Math.max(player.skill, 0)}%` })),
      createCell(`number ${player.luck < 0 ? "negative" : "positive"}`, formatPayoff(player.luck)),
      createCell("number", formatPayoff(player.score)),
      createCell("number muted", formatProgress(player)),
    );
  });
  const unrankedCount = room.players.length - rankedPlayers.length;
  getElement("scoreboard").hidden = !room.players.some((player) => player.scored);
  setChildren(getElement("scoreboard-rows"), rows);
  setChildren(
    getElement("scoreboard-note"),
    rows.length < room.players.length && `The top ${rows.length} of ${room.players.length} players.`,
    unrankedCount > 0 && ` Not ranked: ${unrankedCount}, with too few choices that mattered.`,
  );
  for (const button of sortButtons) button.setAttribute("aria-pressed", button.dataset.sortKey === sortKey);
}

async function confirmRemoval(player) {
  const details = ` (#${player.player}, ${player.status}, ${formatProgress(player)} turns)`;
  const question = ["Remove ", createTruncatedName(player), details, "? Their game ends, and is left out of the results."];
  if (await requestConfirmation(question, "Remove")) sendCommand("remove", { player: player.player });
}

// Tiles are updated in place, since replacing a node between pointerdown and pointerup drops the click.
function renderPlayerTiles() {
  const container = getElement("players");
  while (container.children.length > room.players.length) container.lastChild.remove();
  room.players.forEach((player, index) => {
    const tile = container.children[index] ?? container.appendChild(createHtml("button", {}));
    const label = createPlayerLabel(player);
    if (!label.isEqualNode(tile.firstChild)) setChildren(tile, label);
    tile.className = player.status;
    tile.title = `${getDisplayName(player)}\n#${player.player}, ${player.status}, ${formatProgress(player)} turns`;
    tile.style.setProperty("--progress", `${(100 * player.steps) / room.turns}%`);
    tile.onclick = () => confirmRemoval(player);
  });
  getElement("empty-state").hidden = room.players.length > 0;
  for (let fontSize = 1; fontSize > 0.35; fontSize *= 0.9) {
    container.style.setProperty("--tile-font-size", `${fontSize}rem`);
    if (getElement("class").scrollHeight <= getElement("class").clientHeight) break;
  }
}

function renderRoom() {
  const groupSizes = Object.values(room.treatments);
  getElement("room").hidden = false;
  getElement("treatments").textContent = groupSizes.length > 1 ? `Treatments: ${groupSizes.join(" + ")} players.` : "";
  getElement("doors").textContent = room.doors_open ? "Close the doors" : "Open the doors";
  getElement("doors").disabled = room.ended;
  getElement("end").disabled = room.ended;
  getElement("debrief").disabled = !room.players.some((player) => player.steps);
  getElement("anonymous").checked = isAnonymous();
  renderInvitation();
  renderScoreboard();
  renderPlayerTiles();
}

async function refreshState() {
  try {
    room = await (await sendRequest("state")).json();
  } catch {
    showError("The room is not answering. If it has stopped, start it again with --resume.");
    return;
  }
  showError(commandError);
  renderRoom();
}

async function pollState() {
  await refreshState();
  setTimeout(pollState, POLL_INTERVAL_MS);
}

// The download has a blob URL, which does not reveal the secret path.
async function downloadChoices({ target: button }) {
  const label = button.textContent;
  Object.assign(button, { disabled: true, textContent: "Preparing…" });
  try {
    const csv = await (await fetchResults("choices")).blob();
    const file = new Blob(["\ufeff", csv], { type: "text/csv;charset=utf-8" }); // Excel needs the BOM to decode UTF-8.
    createHtml("a", { href: URL.createObjectURL(file), download: "choices.csv" }).click();
  } catch (error) {
    showCommandError(error);
  } finally {
    Object.assign(button, { disabled: false, textContent: label });
  }
}

// The debrief replaces this document at `?debrief`, a URL that can be reloaded and that omits the secret path.
async function loadDebrief() {
  getElement("loading").hidden = false;
  try {
    const markup = await (await fetchResults("debrief")).text();
    document.documentElement.replaceWith(new DOMParser().parseFromString(markup, "text/html").documentElement);
  } catch (error) {
    getElement("loading").hidden = true;
    showError(`There is no debrief: ${error.message}`);
  }
}

function saveSetting(key, value) {
  sessionStorage.setItem(key, value);
  renderRoom();
}

getElement("doors").onclick = () => sendCommand("doors", { open: !room.doors_open });
getElement("end").onclick = async () => {
  if (await requestConfirmation("End every game now? This cannot be undone.", "End the session")) sendCommand("end", {});
};
getElement("debrief").onclick = () => location.assign("?debrief");
getElement("choices").onclick = downloadChoices;
getElement("anonymous").onchange = ({ target }) => saveSetting("anonymous", target.checked);
for (const button of sortButtons) button.onclick = () => saveSetting("sortKey", button.dataset.sortKey);

if (!apiPath) showError("Open the monitor's link, which dsg room printed.");
else if (location.search === "?debrief") loadDebrief();
else pollState();
