import { type Compile, type Questions, type Rule, ruleOver } from './policy.js';

export const and: Compile = (settings, { compileSubPolicy }) =>
  allOf(settings.only('and_sub_policy').list('and_sub_policy', compileSubPolicy));

/** Stops at the first rule that fails, so that a budget after it is left alone. */
export function allOf(rules: readonly Rule[]): Rule {
  const all = ruleOver(rules, (trace, questions) => {
    for (const rule of rules) {
      const answer = rule.test(trace, questions);
      if (answer !== true) return answer;
    }
    return true;
  });
  const thresholdsOf = (questions: Questions): bigint[] => rules.map((rule) => rule.threshold?.(questions) ?? 0n);
  return { ...all, threshold: (questions) => thresholdsOf(questions).reduce((a, b) => (a > b ? a : b), 0n) };
}
