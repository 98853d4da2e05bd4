const REPEAT_MS = 10_000;

/** In an outage every request fails alike, and a line for each would flood the log. */
export function logFailures(log: (line: string) => void): (error: Error) => void {
  const recent = new Set<string>();
  return ({ message }) => {
    if (recent.has(message)) return;
    recent.add(message);
    setTimeout(() => recent.delete(message), REPEAT_MS).unref();
    log(message);
  };
}
