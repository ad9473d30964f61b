// The agent's HTTP routes, as openapi.json describes them.

/**
 * @typedef {Record<"published" | "delivered" | "duplicates" | "gaps" | "bytes_sent" | "bytes_received", number>} Counters
 * @typedef {{name: string, version: string, uptime_seconds: number, joined: boolean, clients: number,
 *   waiting_for: string | null, disagreements: string[], warnings: string[], counters: Counters,
 *   store: {ready: boolean, keys: number}}} Status
 * @typedef {{name: string, addr: string, status: string, zone: string | null, tags: Record<string, string>}} Member
 * @typedef {{name: string, neighbors: string[], parents: Record<string, string>}} OverlayNode
 * @typedef {{key?: string, key_base64?: string, value?: string, value_base64?: string, ttl_ms?: number}} Entry
 * @typedef {{topic: string, origin: string, payload?: string, payload_base64?: string}} Message
 */

const ANSWER_MS = 5000;

/** The agent wants a password, or another one. */
export class Unauthorized extends Error {}

/** The Authorization header. It is kept in memory only, so the password is gone with the page. */
let authorization = "";

/** @param {string} password */
export function signIn(password) {
  // The agent expects UTF-8, and fetch sends each character of a header as one byte.
  authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(password))}`;
}

/**
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<Response>}
 */
async function request(path, signal) {
  const response = await fetch(path, { signal, headers: authorization ? { authorization } : {} });
  if (response.status === 401) throw new Unauthorized();
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
export async function get(path) {
  return (await request(path, AbortSignal.timeout(ANSWER_MS))).json();
}

/**
 * Yields batches of server-sent events as [name, data]. EventSource is no use, as it cannot send a password.
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<[string, string][]>}
 */
export async function* events(path, signal) {
  const { body } = await request(path, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read = await reader?.read(); read?.value; read = await reader?.read()) {
    const blocks = (unfinished + read.value).split("\n\n");
    unfinished = blocks.pop() ?? "";
    const found = blocks.map((block) => /event: (\w+)\ndata: (.*)/s.exec(block));
    yield found.flatMap((match) => (match ? [[match[1], match[2]]] : []));
  }
}
