// Requests to the server.

const STOPPED = "the node has stopped";

/** @type {string | null} */
let knownProof = null;

/**
 * @param {object} action
 * @returns {Promise<any>}
 */
export function act(action) {
  return post("api/act", JSON.stringify(action), () => {});
}

/**
 * The browser reads the files from disk as it sends them.
 * @param {Entry[]} entries
 * @param {{ keeps_times?: boolean } & Record<string, unknown>} terms
 * @param {(share: number) => void} onProgress
 */
export function upload(entries, { keeps_times, ...terms }, onProgress) {
  const listed = entries.map(({ path, content }) => ({
    path,
    size: content && content.size,
    modified: keeps_times && content instanceof File ? Math.max(0, content.lastModified) : null,
  }));
  const listing = JSON.stringify({ ...terms, entries: listed }) + "\n";
  const contents = entries.map(({ content }) => content || "");
  return post("api/send", new Blob([listing, ...contents]), onProgress);
}

/**
 * @param {Blob} pixels
 * @returns {Promise<string>}
 */
export function scan(pixels) {
  return post("api/scan", pixels, () => {});
}

/**
 * `fetch` tells nothing of an upload's progress.
 * @param {string} path
 * @param {string | Blob} body
 * @param {(share: number) => void} onProgress
 * @returns {Promise<any>}
 */
function post(path, body, onProgress) {
  const request = new XMLHttpRequest();
  request.responseType = "json";
  request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
  request.open("POST", path);
  request.send(body);
  return new Promise((resolve, reject) => {
    request.onloadend = () => {
      const proof = request.getResponseHeader("x-proof");
      knownProof = knownProof || proof;
      if (!request.response || proof !== knownProof) {
        reject(new Error(body instanceof Blob ? `a file could not be read, or ${STOPPED}` : STOPPED));
      } else if (request.response.error) {
        reject(Object.assign(new Error(), request.response.error));
      } else {
        resolve(request.response.done);
      }
    };
  });
}

/** @param {number} milliseconds */
export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
