// What the browser keeps. Storage may be switched off or full, and the page must work then too.

function store(area) {
  const unsaved = new Map();
  return {
    get(key, otherwise = null) {
      try {
        return unsaved.has(key) ? unsaved.get(key) : (JSON.parse(window[area].getItem(`rmcserve.${key}`)) ?? otherwise);
      } catch {
        return otherwise;
      }
    },
    set(key, value) {
      try {
        window[area].setItem(`rmcserve.${key}`, JSON.stringify(value));
        unsaved.delete(key);
      } catch {
        unsaved.set(key, value);
      }
    },
    isSaved: (key) => !unsaved.has(key),
  };
}

export const browserStore = store("localStorage");
export const tabStore = store("sessionStorage");

// `crypto.randomUUID` is missing from pages served by plain HTTP beyond loopback.
export const randomId = () => Array.from(crypto.getRandomValues(new Uint32Array(4)), (n) => n.toString(36)).join("");
