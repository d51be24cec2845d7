// What was chosen or dropped, as a flat list of entries.

/**
 * A browser's folder picker leaves out empty folders; a drop does not.
 * @param {FileList} files
 * @returns {Entry[]}
 */
export function chosenEntries(files) {
  return Array.from(files, (file) => ({ path: file.webkitRelativePath || file.name, content: file }));
}

/**
 * @param {string} text
 * @returns {Entry[]}
 */
export function noteEntries(text) {
  return [{ path: "note.txt", content: new Blob([text]) }];
}

/**
 * @param {DataTransfer} drop
 * @returns {Promise<Entry[]>}
 */
export async function droppedEntries(drop) {
  /** @type {Entry[]} */
  const entries = [];
  // The items can be read only until the first await.
  for (const root of Array.from(drop.items, (item) => item.webkitGetAsEntry())) {
    if (root) await walk(root, entries);
  }
  return entries;
}

/**
 * @param {FileSystemEntry} found
 * @param {Entry[]} entries
 */
async function walk(found, entries) {
  const path = found.fullPath.slice(1);
  if (found.isFile) {
    const file = /** @type {FileSystemFileEntry} */ (found);
    entries.push({ path, content: await new Promise((done, fail) => file.file(done, fail)) });
    return;
  }
  entries.push({ path, content: null });
  const reader = /** @type {FileSystemDirectoryEntry} */ (found).createReader();
  // Each call gives a hundred at most.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((done, fail) => reader.readEntries(done, fail));
    if (!batch.length) return;
    for (const child of batch) await walk(child, entries);
  }
}
