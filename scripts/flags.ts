import { InvalidArgumentError, Option } from 'commander';

/** A flag that takes some of `choices`, separated by commas. By default it has them all. */
export function listFlag(flags: string, description: string, choices: readonly string[]) {
  return new Option(flags, description).default([...choices], choices.join(',')).argParser((text) => {
    const names = [...new Set(text.split(','))];
    if (names.every((name) => choices.includes(name))) return names;
    throw new InvalidArgumentError(`Choose from ${choices.join(', ')}.`);
  });
}

export function wholeNumberFlag(flags: string, description: string, byDefault: number, least = 1) {
  return new Option(flags, description).default(byDefault).argParser((text) => {
    if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`Give a whole number of at least ${least}, with at most 9 digits.`);
  });
}
