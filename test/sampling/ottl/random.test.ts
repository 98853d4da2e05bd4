import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CONVERTERS } from '../../../src/sampling/ottl/call.js';
import { compileCondition, ConditionError, Failure } from '../../../src/sampling/ottl/condition.js';
import { MAX_CONDITION_LENGTH } from '../../../src/sampling/ottl/parser.js';
import { skipWithoutCollector } from '../../support/collector.js';
import { query } from './random.js';
import { answerOf, answersOfCollector, detailsOf } from './support.js';

const seed = Number(process.env.SEED ?? 1);

describe('random conditions', () => {
  it("get the Collector's answers", async (context) => {
    skipWithoutCollector(context);
    const queries = fc.sample(query, { seed, numRuns: 1500 });
    const theirs = await answersOfCollector(queries);
    const differences = queries.flatMap((one, index) => {
      const ours = answerOf(one, index);
      return ours === theirs[index]
        ? []
        : `${ours}, not ${theirs[index]}: ${one.condition} of ${JSON.stringify(one.span)}`;
    });
    expect(differences).toEqual([]);
    for (const answer of [true, false, 'fails'])
      expect(theirs.filter((one) => one === answer).length).toBeGreaterThan(200);
  }, 60_000);
});

describe('damaged conditions', () => {
  const piece = fc.oneof(
    fc.constantFrom(
      ...'()[]{}",.:=<!+-*/\\ \n0',
      'not ',
      ' and ',
      '0x',
      '1e',
      '.5e999',
      'nil',
      '__proto__',
      'a=',
      '=>',
    ),
    fc.constantFrom(...CONVERTERS.keys()).map((name) => `${name}(`),
    fc.string({ unit: 'binary', maxLength: 3 }),
  );
  const edit = fc.tuple(fc.nat(), fc.nat(4), piece, fc.constantFrom(1, 1, 1, 0, 40, MAX_CONDITION_LENGTH / 2));
  const damage = (text: string, [at, cut, inserted, times]: [number, number, string, number]) =>
    text.slice(0, at % (text.length + 1)) + inserted.repeat(times) + text.slice((at % (text.length + 1)) + cut);

  // The test's time limit is the bound. Some pieces are repeated thousands of times, to find what grows faster than its text.
  it('get a clear error or an answer, in bounded time', () => {
    const outcomes = { refused: 0, answered: 0 };
    const property = fc.property(query, fc.array(edit, { maxLength: 3 }), ({ condition, context, span }, edits) => {
      try {
        const answer = compileCondition(edits.reduce(damage, condition), context)(detailsOf(span), 0);
        expect(typeof answer === 'boolean' || answer instanceof Failure).toBe(true);
        outcomes.answered++;
      } catch (error) {
        if (!(error instanceof ConditionError)) throw error;
        expect(error.message).toMatch(/^At character \d+: \P{Cc}{10,1000}\.$/u);
        outcomes.refused++;
      }
    });
    fc.assert(property, { seed, numRuns: 5000 });
    expect(Math.min(outcomes.refused, outcomes.answered)).toBeGreaterThan(1000);
  }, 60_000);
});
