import { Fields, isMap } from '../config/fields.js';
import { budgetRule } from './limiting.js';
import { type Compile, optionalList, ruleOver } from './policy.js';

/** The first sub-policy that a trace meets decides: the trace is kept if it fits in that one's share of the second. */
export interface CompositeSettings<SubPolicy> {
  /** Without it, nothing is kept. */
  max_total_spans_per_second?: number;
  composite_sub_policy: readonly SubPolicy[];
  /** Shares by a sub-policy's name. One that is not listed, or has 0, gets the total divided by their number. */
  rate_allocation?: readonly { policy: string; percent: number }[];
  /** Has no effect, as in the Collector. */
  policy_order?: readonly string[];
}

export const composite: Compile = (settings, { id, compileSubPolicy }) => {
  settings.only('max_total_spans_per_second', 'composite_sub_policy', 'rate_allocation', 'policy_order');
  const total = settings.count('max_total_spans_per_second', 0);
  const percents = readPercents(settings);
  const listed = settings.list('composite_sub_policy', (policy, path) => ({
    rule: compileSubPolicy(policy, path),
    name: isMap(policy) ? new Fields(policy, path).text('name', '') : (policy as () => unknown).name,
  }));
  const subPolicies = listed.map(({ rule, name }, index) => {
    const percent = percents.get(name);
    const share = Math.min(Math.floor(percent ? (percent / 100) * total : total / listed.length), total);
    const budget = { name: `${id}${index}`, perSecond: share, capacity: share, fillsEachSecond: true };
    return { rule, name, share: budgetRule(budget, 'spans') };
  });

  return {
    ...ruleOver(
      subPolicies.flatMap(({ rule, share }) => [rule, share]),
      (trace, questions) => {
        for (const { rule, share } of subPolicies) {
          const answer = rule.test(trace, questions);
          if (answer !== false) return answer === true ? share.test(trace, questions) : answer;
        }
        return false;
      },
    ),
    subPolicyMet: (trace, questions) => subPolicies.find(({ rule }) => rule.test(trace, questions) === true)?.name,
  };
};

function readPercents(settings: Fields): Map<string, number> {
  return new Map(
    optionalList(settings, 'rate_allocation', (allocation, path) => {
      const fields = new Fields(allocation, path).only('policy', 'percent');
      return [fields.text('policy', ''), fields.amount('percent', 0)] as const;
    }),
  );
}
