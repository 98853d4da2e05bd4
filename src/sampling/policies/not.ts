import { type Compile, ruleOver } from './policy.js';

export const not: Compile = (settings, { compileSubPolicy }) => {
  const key = 'not_sub_policy';
  const rule = compileSubPolicy(settings.only(key).get(key), [...settings.path, key]);
  return ruleOver([rule], (trace, questions) => {
    const answer = rule.test(trace, questions);
    return typeof answer === 'boolean' ? !answer : answer;
  });
};
