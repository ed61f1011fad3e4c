// The live page of `dsg watch --web`. It requests the next update only after rendering one, so it skips frames.
const RETRY_DELAY_MILLISECONDS = 1000;

function renderStatus({ state, message }) {
  getElement("status").dataset.state = state;
  setContent("status", message);
}

let revision = "";
while (true) {
  const update = await fetch(`/update${location.search}&seen=${revision}`)
    .then((response) => response.json())
    .catch(() => null);
  if (update === null) {
    renderStatus({ state: "disconnected", message: "dsg watch does not answer, so this page is not being updated." });
    revision = "";
    await new Promise((resolve) => setTimeout(resolve, RETRY_DELAY_MILLISECONDS));
    continue;
  }
  revision = update.revision;
  renderStatus(update);
  if (update.run) renderReport([update.run]);
  await new Promise(requestAnimationFrame);
}
