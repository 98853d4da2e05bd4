import type { PolicyFunction, Rule } from './policy.js';

export function functionRule(policy: PolicyFunction): Rule {
  return { isCustom: true, test: (_, questions) => questions.call(policy) };
}
