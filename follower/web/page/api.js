// HTTP client. `dsg play` authenticates with a token in the query, and a room with a bearer token for each player.
const query = new URLSearchParams(location.search);
const REQUEST_TIMEOUT_MS = 60_000;
const RETRY_DELAY_MS = 1000;

export const isRoom = location.pathname !== "/";
export const participantLabel = query.get("label") ?? "";

// Each label has its own session in localStorage, so that participants can share a computer.
const storageKey = `dsg ${location.pathname} ${participantLabel}`;

function loadSession() {
  try {
    return JSON.parse(localStorage.getItem(storageKey)) ?? {};
  } catch {
    return {};
  }
}

// `seat` is the bearer token, `requestId` identifies the join request, and `practised` marks the tutorial as done.
export const session = loadSession();

export function updateSession(changes) {
  Object.assign(session, changes);
  try {
    localStorage.setItem(storageKey, JSON.stringify(session));
  } catch {
    // localStorage is disabled, so the session ends when the page unloads.
  }
}

// A 4xx response. `message` is its body.
export class ClientError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const isRetryable = (error) => !(error instanceof ClientError) || error.status === 429;

// Sends a GET, or a POST if there is a `body`, and returns the decoded JSON response.
export async function sendRequest(path, { body, parameters = {}, controller = new AbortController() } = {}) {
  const search = new URLSearchParams(isRoom ? parameters : { token: query.get("token"), ...parameters });
  const timer = setTimeout(() => controller.abort(), REQUEST_TIMEOUT_MS);
  try {
    const response = await fetch(`${path}?${search}`, {
      ...(body ? { method: "POST", body: JSON.stringify(body) } : {}),
      headers: session.seat ? { Authorization: `Bearer ${session.seat}` } : {},
      signal: controller.signal,
    });
    if (response.status === 401 && session.seat) {
      updateSession({ seat: null, requestId: null, practised: false });
      location.reload();
    }
    if (response.ok) return await response.json();
    const message = await response.text();
    throw response.status < 500 ? new ClientError(message, response.status) : new Error(message);
  } finally {
    clearTimeout(timer);
  }
}

export const waitBeforeRetry = () => new Promise((resolve) => setTimeout(resolve, RETRY_DELAY_MS));

export async function getWithRetry(path) {
  for (;;) {
    try {
      return await sendRequest(path);
    } catch {
      await waitBeforeRetry();
    }
  }
}
