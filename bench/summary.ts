export interface Summary {
  median: number;
  min: number;
  max: number;
}

export type Summaries<T> = Record<keyof T, Summary>;

export function summarise(values: readonly number[]): Summary {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2;
  return { median, min: sorted[0]!, max: sorted.at(-1)! };
}

export function summariseEach<T extends Record<keyof T, number>>(runs: readonly T[]) {
  const figures = Object.keys(runs[0]!) as (keyof T)[];
  return Object.fromEntries(figures.map((name) => [name, summarise(runs.map((run) => run[name]))])) as Summaries<T>;
}

/** As text, in multiples of `unit`: the median, then the least and the most. */
export function spread({ median, min, max }: Summary, digits: number, unit = 1) {
  const [middle, least, most] = [median, min, max].map((value) => (value / unit).toFixed(digits));
  return least === most ? middle! : `${middle} (${least}–${most})`;
}

export const count = (value: number) => Math.round(value).toLocaleString('en-US');
export const times = (ratio: number) => `${ratio.toFixed(2)}×`;
