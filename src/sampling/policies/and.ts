import { type Compile, type Rule, ruleOver } from './policy.js';

export const and: Compile = (settings, { compileSubPolicy }) =>
  allOf(settings.only('and_sub_policy').list('and_sub_policy', compileSubPolicy));

/** Stops at the first rule that fails, so that a budget after it is left alone. */
export function allOf(rules: readonly Rule[]): Rule {
  return ruleOver(rules, (trace, questions) => {
    for (const rule of rules) {
      const answer = rule.test(trace, questions);
      if (answer !== true) return answer;
    }
    return true;
  });
}
