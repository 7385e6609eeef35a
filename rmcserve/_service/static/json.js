// JSON with exact seeds. A seed has 64 bits and a JavaScript number 53, so a long one is held as a BigInt.

// Inside a JSON string every quote is escaped, so these can only match a key.
const LONG_SEED = /([{,]\s*"seed"\s*:\s*)(\d{16,})(?=\s*[,}])/g;
const QUOTED_SEED = /("seed": ?)"(\d{16,})"/g;

export function parseJson(text) {
  const value = JSON.parse(text.replace(LONG_SEED, '$1"$2"'));
  for (const owner of [value, value?.problem, value?.result]) {
    if (typeof owner?.seed === "string") owner.seed = BigInt(owner.seed);
  }
  return value;
}

export function writeJson(value) {
  return JSON.stringify(value, (_, item) => (typeof item === "bigint" ? String(item) : item)).replace(
    QUOTED_SEED,
    "$1$2",
  );
}
