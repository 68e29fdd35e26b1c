// What the browser keeps over a reload. Where it keeps nothing, the page still works until it is closed.

const fallback = new Map();

export function recall(key, otherwise = null) {
  try {
    return JSON.parse(fallback.get(key) ?? localStorage.getItem(`labrig:${key}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

/** The keys that begin so. */
export function keysFrom(start) {
  const keys = [...fallback.keys()];
  try {
    keys.push(...Object.keys(localStorage).map((key) => key.replace(/^labrig:/, "")));
  } catch {} // the browser keeps nothing
  return [...new Set(keys)].filter((key) => key.startsWith(start));
}

export function keep(key, value) {
  try {
    if (value === null) localStorage.removeItem(`labrig:${key}`);
    else localStorage.setItem(`labrig:${key}`, JSON.stringify(value));
    fallback.delete(key);
  } catch {
    fallback.set(key, JSON.stringify(value));
  }
}
