/** The version of what this package stores in Redis. docs/storage.md describes it. */
export const FORMAT = 3;
